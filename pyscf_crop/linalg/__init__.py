"""Linear algebra on NumPy arrays, each method once."""
