"""TDA, TDHF and TDDFT."""

from contextlib import suppress

import missed_roots
import numpy as np
import pytest
from helpers import OLD_PYSCF, capture_log, cation, ks, molecule, solve
from pyscf import lib, scf, solvent, tdscf

from pyscf_crop import accelerate
from pyscf_crop.benchmark.products import measured
from pyscf_crop.model.linear import LinearModel
from pyscf_crop.response import spectrum

pytestmark = pytest.mark.skipif(OLD_PYSCF, reason="its own solver runs")
NITROGEN = "N 0 0 0; N 0 0 1.1"


def in_water(mf):
    mf = solvent.PCM(mf)
    mf.with_solvent.lebedev_order = 11
    return mf


def made(mf, form, **settings):
    return getattr(solve(accelerate(mf)), form)().set(**settings)


JOBS = {
    "CIS": lambda: made(scf.RHF(molecule()), "TDA"),
    "triplets": lambda: made(ks(molecule(), "pbe0"), "TDDFT", singlet=False),
    "Casida": lambda: made(ks(molecule(), "pbe"), "TDDFT"),
    "Casida, triplets": lambda: made(ks(molecule(), "lda,vwn"), "TDDFT", singlet=False),
    "Casida, unrestricted": lambda: made(ks(cation(), "pbe"), "TDDFT"),
    "range-separated, unrestricted": lambda: made(ks(cation(), "camb3lyp"), "TDA"),
    "TDHF, unrestricted": lambda: made(scf.UHF(cation()), "TDHF"),
    "fitted and frozen": lambda: made(scf.RHF(molecule()).density_fit(), "TDHF", frozen=[0, 12]),
    "wfnsym": lambda: made(scf.RHF(molecule(symmetry=True)), "TDHF", wfnsym="B2"),
    "wfnsym, unrestricted": lambda: made(scf.UHF(cation(symmetry=True)), "TDA", wfnsym="A1"),
    "solvent": lambda: solve(in_water(accelerate(scf.RHF(molecule())))).TDA(),
    "made another way": lambda: accelerate(tdscf.TDA(solve(scf.RHF(molecule())))),
}


@pytest.mark.parametrize("name", JOBS)
def test_pyscfs_states_in_fewer_products(name):
    td = JOBS[name]()
    plain = td.undo_accelerate()
    with measured(td._scf) as ours:
        td.kernel()
    with measured(td._scf) as theirs:
        plain.kernel()
    assert all(td.converged) and td.e == pytest.approx(plain.e, abs=1e-7)
    assert td.oscillator_strength() == pytest.approx(plain.oscillator_strength(), abs=1e-4)
    assert 0 < ours.products <= 0.7 * theirs.products


@pytest.mark.parametrize("form", ["TDA", "TDHF"])
@pytest.mark.parametrize("symmetry", [False, "D2h"])
@pytest.mark.parametrize("count", [1, 2, 4])  # some cut a degenerate level
def test_degenerate_and_dark_states(form, symmetry, count):
    td = made(scf.RHF(molecule(NITROGEN, symmetry=symmetry)), form, nstates=count)
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[:count], abs=1e-7) and all(
        td.converged
    )
    log = capture_log(td, 3)
    td.analyze()
    assert not symmetry or "???" not in log.getvalue()


@pytest.mark.parametrize("seed", range(4))
def test_a_slice_of_the_random_cases(seed):
    td = missed_roots.draw(seed)[1]
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[: td.nstates], abs=1e-6)


def test_charge_transfer_and_rydberg_states():
    td = made(ks(molecule("Li 0 0 0; H 0 0 1.6; H 0 0 8; F 0 0 8.92", "6-31++g"), "pbe0"), "TDA", nstates=12)
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[:12], abs=1e-6)


def test_a_noisy_model_does_not_stall_it(monkeypatch):
    """As single precision makes it in a diffuse basis."""
    right, noise = LinearModel.__call__, np.random.default_rng(0).normal
    monkeypatch.setattr(
        LinearModel, "__call__", lambda *a: [v + 1e-4 * noise(size=v.shape) for v in right(*a)]
    )
    td = made(scf.RHF(molecule(basis="cc-pvdz")), "TDA", conv_tol=1e-7)
    with measured(td._scf) as cost:
        assert all(td.run().converged)
    assert cost.products <= 18


def test_a_model_that_misplaces_the_states_loses_none(monkeypatch):
    right = LinearModel.__call__
    monkeypatch.setattr(LinearModel, "__call__", lambda *args: [0.8 * spin for spin in right(*args)])
    td = made(scf.RHF(molecule(NITROGEN)), "TDA", nstates=2)
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[:2], abs=1e-7)


def test_the_real_residual_meets_the_tolerance_in_little_memory(monkeypatch):
    monkeypatch.setattr(spectrum, "SPARE", 2)
    td = made(scf.RHF(molecule(basis="cc-pvdz")), "TDA", conv_tol=1e-8, max_memory=1)
    x = np.array([x.ravel() for x, _ in td.kernel()[1]]) * np.sqrt(2)
    assert np.linalg.norm(td.gen_vind()[0](x) - td.e[:, None] * x, axis=1).max() < 1e-8
    assert np.linalg.norm(x, axis=1) == pytest.approx(1)


def test_it_stays_pyscfs_object(tmp_path):
    td = made(scf.RHF(molecule()), "TDA", chkfile=str(tmp_path / "chk")).run()
    plain = td.undo_accelerate().set(chkfile=None).run()
    assert lib.chkfile.load(td.chkfile, "tddft/e") == pytest.approx(td.e)
    assert td.get_nto(2)[0] == pytest.approx(plain.get_nto(2)[0], abs=1e-5)
    assert td.nuc_grad_method().kernel() == pytest.approx(plain.nuc_grad_method().kernel(), abs=1e-5)
    moved = molecule("O 0 0 0.1; H 0 0.8 -0.5; H 0 -0.757 -0.469")
    assert td.as_scanner()(moved) == pytest.approx(plain.as_scanner()(moved), abs=1e-6)


def test_a_given_start_keeps_its_symmetry():
    td = made(scf.RHF(molecule(symmetry=True)), "TDA", nstates=2)
    x0 = td.get_init_guess(td._scf, 2, "B2")
    assert td.kernel(x0)[0] == pytest.approx(td.undo_accelerate().set(wfnsym="B2").kernel()[0], abs=1e-7)
    with pytest.raises(ValueError, match="x0"):
        td.kernel(x0[:, 1:])


def test_more_states_than_there_are_and_too_few_cycles():
    assert len(made(scf.RHF(molecule("H 0 0 0; H 0 0 .74")), "TDHF", nstates=9).kernel()[0]) == 3
    assert not all(made(scf.RHF(molecule()), "TDA", max_cycle=1).run().converged)


def test_an_unstable_reference():
    def triplets(form):
        td = made(scf.RHF(molecule("H 0 0 0; H 0 0 2.5", "cc-pvdz")), form, singlet=False, nstates=2)
        return td, capture_log(td, 2)

    td, log = triplets("TDA")
    energies = td.kernel()[0]
    assert "is unstable" in log.getvalue()
    dense = np.linalg.eigvalsh(td.gen_vind()[0](np.eye(9)))
    assert dense[0] < 0 and energies == pytest.approx(dense[1:3], abs=1e-7)
    td, log = triplets("TDHF")
    with suppress(RuntimeError):  # as PySCF's own solver may
        td.kernel()
    assert "is unstable" in log.getvalue() and "A + B" in log.getvalue()


def test_what_is_not_covered_runs_pyscfs_solver():
    td = solve(accelerate(scf.GHF(molecule(basis="sto-3g")))).TDA()
    log = capture_log(td, 4)
    assert len(td.kernel()[0]) == 3 and "PySCF's own solver finds the excited states" in log.getvalue()
