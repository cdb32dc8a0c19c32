"""Linear problems at a converged solution."""
