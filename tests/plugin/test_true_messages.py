"""With no cycles a job does what PySCF does, and nothing that a job says is false."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import ROUTES, capture_log, ks, molecule, solve
from pyscf import dft, lib, scf
from pyscf.data import nist

from pyscf_crop import accelerate, enable, solutions

STRETCHED = "H 0 0 0; H 0 0 2.5"
STARTS = {
    "guess": lambda: (scf.UHF(molecule(STRETCHED)), None),
    "saddle point": lambda: (solve(scf.RHF(molecule(STRETCHED))).to_uhf(), None),
    "smearing": lambda: (scf.addons.smearing(scf.UHF(molecule(STRETCHED)), sigma=0.01), None),
    "no occupations": lambda: (
        scf.UHF(molecule(STRETCHED)).set(mo_coeff=np.array([np.eye(4)] * 2)),
        np.array([np.eye(4) / 4] * 2),
    ),
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("options", [{}, {"stable": True}, {"lowest": True}])
@pytest.mark.parametrize("switch", [False, True])
def test_no_cycles(start, options, switch):
    (plain, dm), (mf, _) = STARTS[start](), STARTS[start]()
    plain.max_cycle = mf.max_cycle = 0
    expected = plain.kernel(dm)
    with enable(**options) if switch else nullcontext():
        found = (mf if switch else accelerate(mf, **options)).kernel(dm)
    assert found == pytest.approx(expected, abs=1e-9, rel=0) and mf.converged == plain.converged
    assert np.shape(mf.mo_occ) == np.shape(plain.mo_occ)


@pytest.mark.parametrize("spin", [0, 1])
def test_maximum_overlap_in_a_restricted_open_shell(spin):
    """As in PySCF's example, the two spins' occupations only count by their sum."""
    ground = solve(scf.ROHF(molecule()))
    wanted = np.array([ground.mo_occ / 2] * 2)
    wanted[spin, [4, 5]] = 0, 1
    guess = ground.make_rdm1(ground.mo_coeff, wanted.sum(axis=0))
    plain, mf = (scf.addons.mom_occ(scf.ROHF(ground.mol), ground.mo_coeff, wanted) for _ in range(2))
    log = capture_log(mf, 3)
    assert accelerate(mf).kernel(guess) == pytest.approx(plain.kernel(guess), abs=1e-7, rel=0)
    assert "least overlap" in log.getvalue() and "not the state" not in log.getvalue()


@pytest.mark.parametrize("route", ["instance", "accelerate"])
def test_the_gap_is_that_of_the_final_orbitals(route):
    if "gap" not in solve(scf.RHF(molecule())).scf_summary:
        pytest.skip("this PySCF notes no gap")
    mf = solve(ROUTES[route](ks(molecule("N 0 0 0; H 0 0 1.04"), "lda")))
    gap = mf.mo_energy[mf.mo_occ == 0].min() - mf.mo_energy[mf.mo_occ > 0].max()
    assert gap < 0 and mf.scf_summary["gap"] == pytest.approx(gap * nist.HARTREE2EV)


def test_a_search_that_gains_nothing_says_so():
    mf = accelerate(scf.RHF(molecule()), lowest=True)
    log = capture_log(mf, 3)
    solve(mf)
    assert "has kept the run's solution" in log.getvalue() and "left its first" not in log.getvalue()


def test_no_progress_bar_goes_into_captured_output(capsys, monkeypatch):
    for module in ("scf.solution.survey", "plugin.solutions"):
        monkeypatch.setattr(f"pyscf_crop.{module}.LONG", 0)
    assert solutions(scf.UHF(molecule(STRETCHED)), effort=0.2)
    assert capsys.readouterr().err == ""


def test_a_complex_guess_with_direct_coulomb_integrals():
    ground = solve(ks(molecule(), "lda", dft.UKS))
    wanted = np.array(ground.mo_occ)
    wanted[0, [4, 5]] = 0, 1
    energies = []
    for prepare in (lambda mf: mf, accelerate):
        mf = scf.addons.mom_occ(ks(ground.mol, "lda", dft.UKS), ground.mo_coeff, wanted)
        mf.max_memory = lib.current_memory()[0] / 2
        energies.append(prepare(mf).kernel(ground.make_rdm1(ground.mo_coeff, wanted) + 0j))
    assert energies[0] == pytest.approx(energies[1], abs=1e-6, rel=0)
