"""Counts the real response products of a Hessian, a polarizability or excited states."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from pyscf import lib


@dataclass
class Cost:
    products: int = 0
    seconds: float = 0.0


@contextmanager
def measured(mf: Any, builds_too: bool = False) -> Iterator[Cost]:
    """The time of the block, and the densities to which `mf` gives the response in it.

    MP2 takes its products from ``get_veff``, so it needs `builds_too`.
    """
    cost, plain = Cost(), type(mf)

    class Counted:
        def gen_response(self, *args: Any, **kwargs: Any) -> Any:
            response = super().gen_response(*args, **kwargs)  # type: ignore[misc]
            if hasattr(self, "with_solvent"):  # it calls the gas phase's, which has counted
                return response

            def product(dm: Any) -> Any:
                cost.products += np.size(dm) // (np.ndim(mf.mo_occ) * mf.mol.nao**2)
                return response(dm)

            return product

        def get_veff(self, *args: Any, **kwargs: Any) -> Any:
            cost.products += builds_too
            return super().get_veff(*args, **kwargs)  # type: ignore[misc]

    lib.set_class(mf, (Counted, plain))
    start = perf_counter()
    try:
        yield cost
    finally:
        cost.seconds, mf.__class__ = perf_counter() - start, plain
