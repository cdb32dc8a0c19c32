"""Hessians, polarizabilities and `solve_response`."""

import pickle
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import capture_log, cation, hubbard, ks, molecule, skip_on_old_pyscf, solve
from pyscf import scf, solvent
from pyscf.scf import cphf

from pyscf_crop import accelerate, solve_response
from pyscf_crop.benchmark.products import measured
from pyscf_crop.linalg.minres import minres
from pyscf_crop.model.linear import LinearModel
from pyscf_crop.model.molecule import interaction
from pyscf_crop.response.coupled import Coupled
from pyscf_crop.response.pairs import Pairs

pytestmark = pytest.mark.filterwarnings("ignore:Module .* is under testing")
HYDRIDE = "Li 0 0 0; H 0 .2 1.6"


def small(**options):
    return molecule(basis="sto-3g", **options)


def in_water(mf):
    mf = solvent.PCM(mf)
    mf.with_solvent.lebedev_order = 11
    return mf


HESSIANS = {
    "rhf with symmetry": lambda: accelerate(scf.RHF(molecule(symmetry=True))),
    "uhf": lambda: accelerate(scf.UHF(cation())),
    "range-separated": lambda: accelerate(ks(small(), "camb3lyp")),
    "unrestricted meta-GGA": lambda: accelerate(ks(small(charge=1, spin=1), "tpss")),
    "fitted afterwards": lambda: accelerate(scf.RHF(small())).density_fit("def2-universal-jkfit"),
    "solvated afterwards": lambda: in_water(accelerate(scf.RHF(small()))),
    "ecp": lambda: accelerate(scf.RHF(molecule("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"}))),
    "saddle point": lambda: accelerate(scf.UHF(molecule("H 0 0 0; H 0 0 2.5", symmetry="D2h"))),
}


@pytest.mark.parametrize("name", HESSIANS)
@pytest.mark.slow
def test_the_hessian_is_pyscfs_in_fewer_products(name):
    mf = solve(HESSIANS[name]())
    with measured(mf) as ours:
        found = mf.Hessian().kernel()
    with measured(mf) as theirs:
        expected = mf.Hessian().undo_accelerate().kernel()
    assert found == pytest.approx(expected, abs=2e-6)
    assert 0 < ours.products <= theirs.products


@pytest.mark.slow
def test_some_atoms_in_blocks(monkeypatch):
    mf = solve(scf.RHF(molecule()))
    whole, hessian = mf.Hessian().kernel(), accelerate(mf.Hessian())
    monkeypatch.setattr(Coupled, "block_size", lambda *_: 3)
    log = capture_log(hessian, 4)
    assert hessian.kernel(atmlst=[0, 2]) == pytest.approx(whole[::2, ::2], abs=1e-6)
    assert "atoms 2 to 2 of 2" in log.getvalue()


def test_the_option_turns_it_off_and_scanners_keep_it():
    plain = type(scf.RHF(small()).Hessian())
    assert type(accelerate(scf.RHF(small()), response=False).Hessian()) is plain
    # This is how geomeTRIC gets its Hessian.
    hessian = accelerate(scf.RHF(small())).nuc_grad_method().as_scanner().base.Hessian()
    assert type(hessian) is not plain and type(hessian.undo_accelerate()) is plain


@pytest.mark.parametrize("maker", ["Hessian", "TDA"])
def test_such_an_object_can_be_pickled(maker):
    method = getattr(solve(accelerate(scf.RHF(small()))), maker)().set(max_cycle=7)
    copy = pickle.loads(pickle.dumps(method))
    assert type(copy) is type(method) and copy.max_cycle == 7


def test_without_a_model_pyscfs_solver_runs(monkeypatch):
    mf = solve(accelerate(scf.RHF(small())))
    monkeypatch.setattr(LinearModel, "__init__", Mock(side_effect=MemoryError))
    hessian = mf.Hessian()
    log = capture_log(hessian, 4)
    assert hessian.kernel() == pytest.approx(hessian.undo_accelerate().kernel(), abs=1e-7)
    assert "without the response model" in log.getvalue() and "CPHF round" not in log.getvalue()


def dense_solution(mf, h1, frequency):
    """X and Y [n, i, a] of a restricted reference."""
    a, b = mf.TDHF().get_ab() if not hasattr(mf, "xc") else mf.TDDFT().get_ab()
    o, v = a.shape[:2]
    a, b, one, h = a.reshape(o * v, -1), b.reshape(o * v, -1), np.eye(o * v), mf.mo_coeff.T @ h1 @ mf.mo_coeff
    right = np.hstack([h[:, o:, :o].swapaxes(1, 2).reshape(len(h), -1), h[:, :o, o:].reshape(len(h), -1)])
    matrix = np.block([[a - frequency * one, b], [b, a + frequency * one]])
    return -np.linalg.solve(matrix, right.T).T.reshape(-1, 2, o, v).swapaxes(0, 1)


@pytest.mark.parametrize("make", [scf.RHF, lambda mol: ks(mol, "b3lyp")])
@pytest.mark.parametrize("operator", ["int1e_r", "int1e_cg_irxp", "int1e_irp"])
@pytest.mark.parametrize("frequency", [0.0, 0.1, 0.4])  # the last lies above the first excitation
@pytest.mark.slow
def test_any_perturbation_against_the_dense_equations(make, operator, frequency):
    mf = solve(make(molecule()))
    found, h1 = solve_response(mf, h1 := mf.mol.intor(operator)[:3], frequency=frequency, conv_tol=1e-9), h1
    for ours, expected in zip((found.mo1, found.mo1_bra), dense_solution(mf, h1, frequency), strict=True):
        assert ours[:, 5:].swapaxes(1, 2) == pytest.approx(expected, abs=1e-6)
    assert found.converged and found.error <= 1e-9 and found.real_products <= 30


def test_a_basis_that_moves_with_an_imaginary_perturbation():
    mf = solve(scf.RHF(molecule()))
    h1, s1 = mf.mol.intor("int1e_cg_irxp"), mf.mol.intor("int1e_igovlp")
    c, occupied, response = mf.mo_coeff, mf.mo_coeff[:, :5], mf.gen_response(hermi=2)

    def potential(u):
        dm = 2 * c @ u.reshape(-1, *occupied.shape) @ occupied.T
        return c.T @ response(dm - dm.swapaxes(1, 2)) @ occupied

    expected = cphf.solve(potential, mf.mo_energy, mf.mo_occ, c.T @ h1 @ occupied, c.T @ s1 @ occupied)
    found = solve_response(mf, h1, s1)
    assert found.mo1 == pytest.approx(expected[0], abs=1e-5) and found.mo_e1 == pytest.approx(
        expected[1], abs=1e-5
    )


def test_a_users_tolerance_is_met_in_full_and_a_failure_is_said():
    mf = solve(scf.RHF(molecule()))
    dipole = mf.mol.intor("int1e_r")
    assert solve_response(mf, dipole).real_products == 6
    assert solve_response(mf.set(conv_tol_cpscf=1e-8), dipole).real_products > 6
    with pytest.warns(RuntimeWarning, match="not converged in 1 rounds"):
        assert not solve_response(mf, dipole, max_cycle=1).converged


def test_more_rounds_make_up_for_a_wrong_model(monkeypatch):
    mf = solve(scf.RHF(molecule()))
    dipole, right = mf.mol.intor("int1e_r"), LinearModel.__call__
    expected = solve_response(mf, dipole, conv_tol=1e-10).dm1
    monkeypatch.setattr(LinearModel, "__call__", lambda *args: [-0.5 * spin for spin in right(*args)])
    found = solve_response(mf, dipole)
    assert found.converged and found.real_products > 12 and found.dm1 == pytest.approx(expected, abs=1e-4)


def test_a_model_hamiltonian_has_no_model():
    mf, field = solve(hubbard(2), conv_tol=1e-13), np.diag(np.arange(6.0))
    found, h1e = solve_response(mf, field[None]), mf.get_hcore()
    plus, minus = (
        solve(hubbard(2), get_hcore=lambda *_, f=f: h1e + f * field, conv_tol=1e-14).make_rdm1()
        for f in (1e-3, -1e-3)
    )
    assert not found.model_products and found.dm1[0] == pytest.approx((plus - minus) / 2e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "cause"),
    [
        (lambda h: [h[0]], {}, ValueError, "shape"),
        (lambda h: [1j * h], {}, ValueError, "factor i"),
        (lambda h: [np.nan * h], {}, ValueError, "h1"),
        (lambda h: [h, h], {"frequency": 0.1}, ValueError, "static"),
        (lambda h: [h], {"frequency": 1j}, ValueError, "frequency"),
        (lambda h: [h], {"conv_tol": -1}, ValueError, "conv_tol"),
    ],
)
def test_bad_input_is_named(arguments, options, error, cause):
    mf = solve(scf.RHF(small()))
    with pytest.raises(error, match=cause):
        solve_response(mf, *arguments(mf.mol.intor("int1e_r")), **options)


def test_other_references_are_refused():
    with pytest.raises(NotImplementedError, match="not RHF"):
        solve_response(solve(scf.ROHF(cation())), cation().intor("int1e_r"))
    with pytest.raises(ValueError, match="no orbitals"):
        solve_response(scf.RHF(small()), small().intor("int1e_r"))


@pytest.mark.parametrize("make", [lambda: ks(molecule(HYDRIDE), "pbe0"), lambda: scf.UHF(cation())])
@pytest.mark.slow
def test_polarizabilities_of_pyscf_properties(make):
    module = pytest.importorskip("pyscf.prop.polarizability")
    mf = solve(make())
    if mf.mol.spin:
        skip_on_old_pyscf("leaves an error of 1e-5 in the reference")
    theirs = (module.uhf if mf.mol.spin else module.rhf).Polarizability(mf)
    ours = accelerate(theirs.copy())
    for name, arguments in (("polarizability", ()), ("polarizability_with_freq", (0.03,))):
        with measured(mf) as cost:
            found = getattr(ours, name)(*arguments)
        expected = getattr(theirs, name)(*arguments)
        assert cost.products <= 9 and abs(found - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize("hypercontracted", [False, True])
@pytest.mark.parametrize("make", [lambda: ks(molecule(), "tpssh"), lambda: ks(cation(), "camb3lyp")])
@pytest.mark.slow
def test_the_models_products_are_near_the_real_ones(make, hypercontracted, monkeypatch):
    if hypercontracted:
        monkeypatch.setattr(interaction, "MANY_ELECTRONS", 0)
    mf = solve(make())
    pairs = Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    x, y = np.random.default_rng(0).normal(size=(2, 3, len(pairs.gaps))) / pairs.gaps**2
    model, dm = LinearModel(mf, pairs.occupied, pairs.others), pairs.densities(x, y)
    real = pairs.elements(np.reshape(mf.gen_response(hermi=0)(dm[0] if pairs.restricted else dm), dm.shape))
    assert ("hypercontraction" in model.description) == hypercontracted
    assert np.linalg.norm(pairs.join(model(pairs.split(x), pairs.split(y))) - real) < 0.1 * np.linalg.norm(
        real
    )


def test_minres_solves_indefinite_equations_and_a_zero_one():
    rng = np.random.default_rng(0)
    noise, diagonal = rng.normal(size=(30, 30)), np.arange(30) - 3.5
    matrix, right = (
        np.diag(diagonal) + 0.05 * (noise + noise.T),
        rng.normal(size=(3, 30)) * [[1], [0], [1e-8]],
    )
    residual = minres(lambda x: x @ matrix, right, abs(diagonal), 1e-10, 100) @ matrix - right
    assert (np.linalg.norm(residual, axis=1) <= 1e-8 * np.linalg.norm(right, axis=1)).all()
