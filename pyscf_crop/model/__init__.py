"""The response model: a cheap Fock matrix for each kind of system, its SCF problem, and trust in it."""
