"""The algorithms that take one step in each cycle."""
