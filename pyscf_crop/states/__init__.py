"""Which solution? Moves to other states, the search among them in the model, and the modes of a solution."""
