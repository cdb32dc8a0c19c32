"""Mixing on arrays alone: nothing here is given an SCF object."""
