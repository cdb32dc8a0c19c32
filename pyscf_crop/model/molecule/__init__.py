"""The parts of the response model of a molecule."""
