"""The local solvers. Each converges to the solution next to a point, and knows nothing of other states.

Each is a function from the model's `Surface` and the present state of the run to a `Step`, and changes
neither.
"""
