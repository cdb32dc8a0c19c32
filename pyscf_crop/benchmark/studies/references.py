"""The lowest energy of each job of a suite from many starts, each converged with real Fock builds.

Usage: pyscf-crop-bench --study references SUITE [STARTS]

The first three starts are PySCF's guesses. Each further one mixes the frontier orbitals of the best solution
so far at random. PySCF's second-order solver converges each, so they make an independent reference.
"""

from typing import Any

import numpy as np

from ..cases import suite

GUESSES = ("minao", "huckel", "1e")
FILLED, EMPTY = 6, 5  # frontier orbitals of each spin: an s and a d shell


def random_start(mf: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """With a point group, occupations change places, since orbitals of different irreps may not mix."""
    occupations, orbitals, n = np.array(mf.mo_occ, float), np.array(mf.mo_coeff), np.shape(mf.mo_occ)[-1]
    spins = (
        occupations.reshape(-1, n),
        orbitals.reshape(-1, *orbitals.shape[-2:]),
        np.reshape(mf.mo_energy, (-1, n)),
    )
    for numbers, c, levels in zip(*spins, strict=True):
        count = int((numbers > 0).sum())
        window = np.lexsort((levels, -numbers))[max(count - FILLED, 0) : count + EMPTY]
        if mf.mol.symmetry:
            for _ in range(rng.integers(1, 3)):
                pair = [
                    rng.choice(window[numbers[window] > 0]),
                    rng.choice(window[numbers[window] < numbers.max()]),
                ]
                numbers[pair] = numbers[pair[::-1]]
        else:
            noise = rng.choice([0.3, 1, 3]) * rng.normal(size=(len(window),) * 2)
            c[:, window] = c[:, window] @ np.linalg.qr(np.eye(len(window)) + noise)[0]
    return orbitals, occupations


def main(name: str, starts: int = 14) -> None:
    for case in suite(name):
        rng, best, energies = np.random.default_rng(0), None, []
        for number in range(starts):
            mf = case.build().set(max_cycle=40, conv_tol=1e-8).newton()
            try:
                if number < len(GUESSES):
                    mf.run(init_guess=GUESSES[number])
                else:
                    mf.run(*random_start(best, rng))
            except RuntimeError:  # the Hückel guess can have fewer orbitals than there are electrons
                continue
            if mf.converged:
                energies.append(mf.e_tot)
            if best is None or (mf.converged and mf.e_tot < best.e_tot):
                best = mf
        print(
            f"{case.name}: {min(energies, default=np.nan):.6f}, known {case.lowest_known_energy}", flush=True
        )
