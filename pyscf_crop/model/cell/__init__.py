"""The parts of the response model of a periodic cell."""
