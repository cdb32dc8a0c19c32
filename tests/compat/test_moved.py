"""What earlier releases pickled still loads and runs. The files in data/ are never regenerated."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import cation, solve
from pyscf import cc, scf

from pyscf_crop import RCROPDIIS, Stability
from pyscf_crop.scf.solution.memory import Memory

ENERGY = -7.8618647698


def stored(release):
    return pickle.loads((Path(__file__).parents[1] / f"data/objects-{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"])
@pytest.mark.slow
def test_objects_keep_their_results_and_run_again(release):
    objects = stored(release)
    mf, mixer = objects["accelerated"], objects["mixer"]
    assert mf.e_tot == pytest.approx(ENERGY, abs=1e-9, rel=0) and str(mf.diis.record[0])
    assert len(str(mf.diis.record).splitlines()) > len(mf.diis.record)
    assert mf.set(mo_coeff=None).kernel() == pytest.approx(ENERGY, abs=1e-9, rel=0)
    assert isinstance(mixer, RCROPDIIS) and mixer.space == 5 and np.isfinite(mixer.extrapolate()).all()
    assert solve(scf.UHF(cation()), mixer).converged
    assert solve(cc.CCSD(mf), objects["vector mixer"]).converged


def test_the_options_of_accelerate_and_a_verdict_are_kept():
    objects = stored("0.2.0")
    again = pickle.loads(pickle.dumps(objects["accelerated"]))
    assert again._crop_settings.stable and not again._crop_settings.cheap_start
    assert isinstance(objects["stability"], Stability) and objects["stability"].stable


def test_solutions_and_the_energies_of_a_record_are_kept():
    objects = stored("0.5.0")
    assert objects["solutions"][0].energy == pytest.approx(ENERGY, abs=1e-8, rel=0)
    assert objects["mixer"].record.last[0] == pytest.approx(ENERGY, abs=1e-8, rel=0)


def test_the_states_of_release_0_5_0_are_kept():
    objects = pickle.loads((Path(__file__).parents[1] / "data/states-0.5.0.pickle").read_bytes())
    assert [one.mf.kernel() for one in objects["solutions"]] == pytest.approx(
        [-1.878352, -1.866237, -1.853566], abs=1e-6
    )
    assert len(repr(objects["solutions"]).splitlines()) >= 4
    for name in ("flipped", "flipped, not run"):
        assert objects[name]._crop_settings.spins and objects[name].kernel() == pytest.approx(
            -1.853566, abs=1e-6
        )
    assert objects["lowest"].set(mo_coeff=None).kernel() == pytest.approx(-1.878352, abs=1e-6)
    assert len(Memory.of_orbitals(objects["after a scan"]).trajectory.overlaps) == 3
    during = [pickle.loads(objects[name]) for name in ("during a run", "during an accelerated run")]
    for mf in (objects["bare"], objects["under enable"], *during):
        assert mf.set(mo_coeff=None).kernel() == pytest.approx(ENERGY, abs=1e-8, rel=0) and mf.converged
