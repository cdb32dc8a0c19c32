"""TDA, TDHF and TDDFT."""

import re
from itertools import product

import numpy as np
import pytest
from helpers import capture_log, cation, ks, molecule, solve
from pyscf import lib, qmmm, scf, solvent, tdscf

from pyscf_crop import accelerate
from pyscf_crop.benchmark.products import measured
from pyscf_crop.benchmark.studies import missed_roots
from pyscf_crop.model.linear import LinearModel
from pyscf_crop.response import spectrum
from pyscf_crop.response.pairs import PairModel, Pairs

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
@pytest.mark.slow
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
@pytest.mark.slow
def test_degenerate_and_dark_states(form, symmetry, count):
    td = made(scf.RHF(molecule(NITROGEN, symmetry=symmetry)), form, nstates=count)
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[0][:count], abs=1e-7) and all(
        td.converged
    )
    log = capture_log(td, 3)
    td.analyze()
    assert "Excited State" in log.getvalue() and "???" not in log.getvalue()


@pytest.mark.parametrize("seed", [0, 3, 7, 8])
@pytest.mark.slow
def test_a_slice_of_the_random_cases(seed):
    assert missed_roots.check(seed, counts=(1, 5)) == {"spectra": 2}


def assert_complete(td, turns=0):
    """The states are the lowest of the dense matrices. Returns the log."""
    expected, log = missed_roots.dense_roots(td, turns)[0][: td.nstates], capture_log(td, 3)
    assert td.kernel()[0] == pytest.approx(expected, abs=1e-6) and all(td.converged)
    return log.getvalue()


@pytest.mark.parametrize("model", ["PCM", "ddCOSMO"])
@pytest.mark.parametrize(("form", "count"), [("TDA", 6), ("TDHF", 4)])
@pytest.mark.slow
def test_a_bright_state_that_the_solvent_lowers(model, form, count):
    mf = getattr(scf.RHF(molecule("C 0 0 .601; C 0 0 -.601; H 0 0 1.663; H 0 0 -1.663")), model)()
    mf.with_solvent.lebedev_order = 11
    td = getattr(solve(accelerate(mf)), form)(equilibrium_solvation=True).set(nstates=count)
    assert_complete(td)
    assert td.oscillator_strength().max() > 1


@pytest.mark.slow
def test_a_valence_triplet_among_diffuse_levels():
    basis = {symbol: missed_roots.doubly_diffuse(symbol) for symbol in "CN"}
    mol = molecule("C 0 0 0; N 0 0 1.17", basis, charge=-1)
    assert_complete(made(scf.RHF(mol), "TDHF", singlet=False, nstates=3))


@pytest.mark.slow
def test_a_triplet_that_a_meta_gga_misplaces_in_the_model():
    mf = ks(molecule("Be 0 0 0; Be 0 0 6; O 0 0 7.33", "3-21g"), "m06l")
    mf.grids.level = 1
    assert_complete(made(mf, "TDDFT", singlet=False, nstates=4))


@pytest.mark.parametrize(
    ("atom", "spin", "xc", "turns"),
    [
        ("N 0 0 0; O 0 0 1.15", 1, None, 1),
        ("N 0 0 0; O 0 0 1.15", 1, "lda,vwn", 1),  # an empty level lies below an occupied one
        ("O 0 0 0; H 0 0 .97", 1, "b3lyp", 1),
        ("O 0 0 0; H .56 .56 .56", 1, None, 1),
        ("O 0 0 0; H 0 0 .97", 1, "pbe", 1),
        ("F", 1, None, 2),
    ],
)
@pytest.mark.slow
def test_a_free_rotation_is_left_out_and_named(atom, spin, xc, turns):
    mol = molecule(atom, spin=spin)
    mf = ks(mol, xc) if xc else scf.UHF(mol)
    td = made(mf, "TDDFT" if xc else "TDHF", nstates=3)
    with measured(mf) as cost:
        td.kernel()
    log = assert_complete(td, turns)
    assert f"Left out: {turns} root" in log and "WARN" not in log and cost.products < 30


@pytest.mark.slow
def test_casidas_form_keeps_states_under_0_86_ev():
    td = made(ks(molecule("C 0 0 0; C 0 0 1.21; H 0 0 -1.06", spin=1), "pbe"), "TDDFT", nstates=3)
    assert "WARN" not in assert_complete(td) and td.e[1] < np.sqrt(td.positive_eig_threshold)
    assert td.run(positive_eig_threshold=1e-3).e[0] > np.sqrt(1e-3)  # a user's own keeps PySCF's meaning


def test_an_energy_window_is_left_to_pyscf():
    td = made(scf.RHF(molecule()), "TDA", nstates=2, positive_eig_threshold=19.0)
    log, x0 = capture_log(td, 2), np.eye(40)[:3]
    with measured(td._scf) as cost:
        energies = td.kernel(x0)[0]
    assert energies == pytest.approx(missed_roots.dense_roots(td)[0][32:34], abs=1e-6)
    assert not log.getvalue() and cost.products < 40


def test_symmetry_for_a_molecule_without_any():
    mol = molecule("N 0 0 0; H 0 .94 .38; H .85 -.47 .33; F -1.1 -.6 .5", "sto-3g", symmetry=True)
    assert mol.groupname == "C1"
    assert_complete(made(scf.RHF(mol), "TDA"))


@pytest.mark.slow
def test_converged_holds_on_a_grid_that_couples_the_irreps():
    td = made(ks(molecule("N .1 .2 .3; N .6 .9 .98", symmetry=True), "m062x"), "TDA", nstates=4).run()
    x = np.sqrt(2) * np.array([x.ravel() for x, _ in td.xy])
    residuals = np.linalg.norm(td.gen_vind()[0](x) - td.e[:, None] * x, axis=1)
    assert all(td.converged) and residuals.max() < td.conv_tol


@pytest.mark.slow
def test_charge_transfer_and_rydberg_states():
    td = made(ks(molecule("Li 0 0 0; H 0 0 1.6; H 0 0 8; F 0 0 8.92", "6-31++g"), "pbe0"), "TDA", nstates=12)
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[0][:12], abs=1e-6)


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
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[0][:2], abs=1e-7)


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


@pytest.mark.parametrize("symmetry", [False, True])
@pytest.mark.parametrize(("form", "named"), [("TDA", r"-0\.\d+ Eh"), ("TDHF", r" 0\.\d+i Eh")])
def test_an_unstable_reference_gives_its_real_roots_and_names_the_others(form, named, symmetry):
    mol = molecule("H 0 0 0; H 0 0 2.5", "cc-pvdz", symmetry=symmetry)
    log = assert_complete(made(scf.RHF(mol), form, singlet=False, nstates=2))
    assert re.search(f"unstable toward unrestricted.*{named}", log)


def test_what_is_not_covered_runs_pyscfs_solver():
    td = solve(accelerate(scf.GHF(molecule(basis="sto-3g")))).TDA()
    log = capture_log(td, 4)
    assert len(td.kernel()[0]) == 3 and "PySCF's own solver finds the excited states" in log.getvalue()


def test_a_radical_among_point_charges_keeps_its_lowest_state():
    mf = qmmm.mm_charge(scf.UHF(molecule("O 0 0 0; H 0 0 .97", spin=1)), [[2.5, 0, 0]], [0.417])
    td = solve(accelerate(mf, stable=True), conv_tol=1e-11).TDHF()
    assert td.kernel()[0] == pytest.approx(missed_roots.dense_roots(td)[0][:3], abs=1e-6)
    assert td.e[0] == pytest.approx(0.00546, abs=1e-4)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_the_models_diagonal_is_that_of_its_matrix(name):
    mf = JOBS[name]()._scf
    pairs = Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    solvent = getattr(mf, "with_solvent", None)
    model = PairModel(mf, pairs, lib.logger.new_logger(mf), "", "triplets" in name, solvent)
    assert model.diagonal() == pytest.approx(model(np.eye(len(pairs.gaps)), None).diagonal(), abs=2e-5)
    assert model.works


@pytest.mark.slow
def test_a_charge_transfer_state_among_many_local_ones():
    sites = [site for site in product((-6, 0, 6), repeat=3) if any(site)]
    atoms = [("H", (x, y, z + s * (0.36 + 0.001 * k))) for k, (x, y, z) in enumerate(sites) for s in (1, -1)]
    mf = solve(scf.RHF(molecule([("He", (0, 0, 0)), *atoms], {"H": "sto-3g", "He": "aug-cc-pvdz"})))
    assert accelerate(mf.TDA()).kernel(nstates=1)[0] == pytest.approx([0.656], abs=1e-3)


def test_a_block_that_no_start_touches_is_reached():
    """Sixty pairs lie low on the diagonal. The lowest root is a sum of forty others that lie higher."""
    matrix = np.diag(np.concatenate([np.linspace(0.5, 0.7, 60), np.linspace(0.9, 1.1, 40)]))
    matrix[60:, 60:] -= 0.016
    operators = spectrum.Operators(
        1,
        lambda rows: [rows[0] @ matrix],
        lambda _, rows: rows @ matrix,
        matrix.diagonal(),
        lambda r: r.values > 0,
    )
    roots = spectrum.Spectrum(operators, 2, 200).solve(
        np.zeros((0, 100)), 1e-6, 20, lib.logger.Logger(None, 0)
    )
    assert roots.values[0] < 0.4 and roots.values[:2] == pytest.approx(
        np.linalg.eigvalsh(matrix)[:2], abs=1e-9
    )


def test_a_threshold_that_is_set_on_the_class(monkeypatch):
    mf = solve(ks(molecule(), "lda"))
    monkeypatch.setattr(tdscf.rhf.TDBase, "positive_eig_threshold", 0.15)
    assert accelerate(mf.TDDFT()).run(nstates=6).e[0] == pytest.approx(
        mf.TDDFT().run(nstates=6).e[0], abs=1e-6
    )


def test_a_complex_guess_a_tight_tolerance_and_a_bad_count():
    td = made(scf.RHF(molecule()), "TDA", conv_tol=1e-12)
    energies = td.kernel(x0=td.get_init_guess(td._scf, 3) * (1 + 1j))[0]
    assert all(td.converged) and energies == pytest.approx(missed_roots.dense_roots(td)[0][:3], abs=1e-10)
    with pytest.raises(ValueError, match="nstates"):
        td.kernel(nstates=-1)


def test_wfnsym_with_a_class_that_has_no_symmetry():
    td = made(scf.hf.RHF(molecule(symmetry=True)), "TDA", wfnsym="B1")
    log = capture_log(td, 2)
    expected = made(scf.RHF(molecule(symmetry=True)), "TDA", wfnsym="B1").kernel()[0]
    assert td.kernel()[0] == pytest.approx(expected, abs=1e-5) and not log.getvalue()
