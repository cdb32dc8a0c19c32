"""CROP and its relatives for any root or fixed-point problem. Needs NumPy and SciPy only."""

from .driver import fixed_point, root
from .events import Status
from .stepper import Stepper

__all__ = ["Status", "Stepper", "fixed_point", "root"]
