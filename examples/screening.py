"""Screen many molecules on Dask's distributed scheduler. Needs: pip install "dask[distributed]".

Usage: python screening.py [SCHEDULER_ADDRESS]    # by default, a cluster on this machine
"""

import sys

from distributed import Client, WorkerPlugin, as_completed

MOLECULES = {
    "water": "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587",
    "hydrogen fluoride": "F 0 0 0; H 0 0 0.92",
    "a typing error": "Qq 0 0 0; H 0 0 1",
    "nitrogen": "N 0 0 0; N 0 0 1.1",
}


class Crop(WorkerPlugin):
    """The scheduler sets this up on every worker, also on one that joins or restarts later."""

    def setup(self, worker):
        import pyscf_crop

        pyscf_crop.enable()


def energy(atoms):
    from pyscf import gto

    mf = gto.M(atom=atoms, basis="6-31g", verbose=0).RHF().run(chkfile=None)
    if not mf.converged:
        raise RuntimeError("not converged")
    return f"{mf.e_tot:.6f} Eh with {mf.DIIS.__name__}"


def screen(client, molecules):
    """A row for each molecule. One that raises, or keeps killing its worker, costs only its own."""
    futures = {client.submit(energy, atoms, pure=False): name for name, atoms in molecules.items()}
    for future in as_completed(futures):
        yield futures[future], f"failed: {error!r}" if (error := future.exception()) else future.result()


if __name__ == "__main__":
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local) as client:
        client.register_plugin(Crop())
        for row in screen(client, MOLECULES):
            print(*row, sep=": ")
