"""Each quicker route through the model gives what the plain one does."""

import numpy as np
import pytest
from helpers import cation, ks, matrices, molecule, on_surface, skip_on_old_pyscf, solve
from pyscf import dft, lib, scf

from pyscf_crop import accelerate
from pyscf_crop.mixing.rotations import rotated
from pyscf_crop.mixing.system import adjoint
from pyscf_crop.model.molecule import exchange_change, fitted, grid
from pyscf_crop.model.molecule.auxbasis import universal
from pyscf_crop.model.molecule.supermatrix import LateSupermatrix, Supermatrix
from pyscf_crop.model.molecule.three_centre import OverlappingPairs, orthonormal_fit
from pyscf_crop.model.molecule.work import model_pays
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.scf.pyscf_loop.recognise import system_of
from pyscf_crop.scf.solve import descent
from pyscf_crop.support import threads


@pytest.mark.parametrize("make", [molecule, cation])
@pytest.mark.parametrize("size", [1, -3])  # the second gives negative occupations
def test_the_exchange_of_whole_densities_is_that_of_their_difference(make, size, monkeypatch):
    mf = make().HF()
    (s, before, fock), (_, after, _) = matrices(mf, 2)
    system, wholes, of_density = system_of(s, fock, mf), [], fitted.FittedExchange.of_density
    start = system.point(fock, before)
    dm = start.dm + size * (system.blocks(after) - start.dm)
    monkeypatch.setattr(
        fitted.FittedExchange, "of_density", lambda *a: wholes.append(of_density(*a)) or wholes[-1]
    )
    quick = ResponseModel(mf, system, start).about(start.dm)(dm)
    assert wholes and (wholes[-1] is None) == (size < 0)
    monkeypatch.setattr(exchange_change, "LARGE", np.inf)
    plain = ResponseModel(mf, system, start).about(start.dm)(dm)
    assert abs(quick - plain).max() < 1e-3 * abs(plain).max()


def repeated_response(mf, times=60):
    """The model, and its first and last response to one random change of the density."""
    s, dm, fock = matrices(mf, 1)[0]
    system = system_of(s, fock, mf)
    start = system.point(fock, dm)
    real, imaginary = 0.01 * np.random.default_rng(0).normal(size=(2, *start.dm.shape))
    change = real + 1j * imaginary if np.iscomplexobj(fock) else real
    model = ResponseModel(mf, system, start)
    response, held = model.about(start.dm), model.nbytes
    first, *_, last = (response(start.dm + change + adjoint(change)) for _ in range(times))
    return model.nbytes - held, first, last


@pytest.mark.parametrize(
    ("make", "count"), [(lambda: cation().UHF(), 1), (lambda: cation().GHF().x2c1e(), 2)]
)
def test_many_steps_earn_supermatrices_which_give_the_same_exchange(make, count):
    more, first, last = repeated_response(make())
    assert more == count * Supermatrix.memory(cation().nao)
    assert abs(last - first).max() < 1e-3 * abs(first).max()


def test_no_supermatrix_is_made_for_a_short_run_or_beyond_the_memory():
    assert repeated_response(cation().UHF(), times=2)[0] == 0
    tensor, needed = np.ones((40, 10, 10), np.float32), Supermatrix.memory(10)
    for spare, least_overlap, is_made in [
        (2 * needed, 0.1, True),
        (needed - 1, 0.1, False),
        (np.inf, 1e-6, False),
    ]:
        late = LateSupermatrix(tensor, spare, least_overlap)
        assert any(late.instead_of(5, 1) for _ in range(50)) is is_made


def test_the_response_near_a_far_point_is_the_slope_of_the_surface_there():
    surface, _ = on_surface(solve(ks(cation(), "pbe0")))
    system, centre = surface.system, surface.centre
    far, onward = np.random.default_rng(0).normal(size=(2, *centre.dm.shape))
    dm = rotated(system, centre.dm, 0.02 * (far - adjoint(far)))
    up, down, near = (rotated(system, dm, step * (onward - adjoint(onward))) for step in (1e-3, -1e-3, 1e-6))
    response = surface.response_near(dm)(near)
    slope = (surface.fock(up) - surface.fock(down)) / 2e-3
    assert abs(response / 1e-6 - slope).max() < 0.02 * abs(slope).max()


def test_the_metric_may_be_applied_to_each_density_unless_the_basis_is_nearly_dependent():
    mol = molecule()
    aux, dm = universal(mol), np.random.default_rng(0).normal(size=(1, mol.nao, mol.nao))

    def made(least_overlap):
        coulomb = fitted.FittedCoulomb(mol.nao, OverlappingPairs(mol, 1e-8), aux.nao)
        coulomb.compute(aux, orthonormal_fit(aux), least_overlap)
        return coulomb

    late, early = made(0.05), made(1e-7)
    assert abs(late.tensor - early.tensor).max() > 0.1
    expected = early.potentials(early.fit(dm))
    assert late.fit(dm) == pytest.approx(early.fit(dm), abs=1e-4)
    assert late.potentials(late.fit(dm)) == pytest.approx(expected, abs=1e-4)
    orbitals = np.eye(mol.nao, 3, dtype=np.float32)
    assert late.half_transformed(orbitals) == pytest.approx(early.half_transformed(orbitals), abs=1e-4)
    assert late.potentials(late.fit(dm)) == pytest.approx(expected, abs=1e-4)


def test_a_product_on_several_threads(monkeypatch):
    monkeypatch.setattr(lib, "num_threads", lambda *_: 3)
    a, b = np.random.default_rng(0).normal(size=(2, 2, threads.THREADED + 1, threads.THREADED + 1))
    assert np.allclose(threads.product(a[:1], b, a), a[:1] @ b @ a)


@pytest.mark.parametrize(
    ("atom", "spin"), [("Ni 0 0 0; C 0 0 1.67; O 0 0.1 2.82", 0), ("Mn 0 0 0; F 0 0 1.8; F 0 0.1 -1.8", 5)]
)
@pytest.mark.slow
def test_damping_shortens_the_first_step_of_a_metal_and_keeps_its_state(atom, spin, monkeypatch):
    def run():
        mf = solve(accelerate(ks(molecule(atom, spin=spin), "pbe0")))
        return mf.e_tot, mf.diis.record[0].model_steps

    energy, steps = run()
    monkeypatch.setattr(descent, "damped_start", lambda surface, fill, plain: plain)
    plain_energy, plain_steps = run()
    assert energy == pytest.approx(plain_energy, abs=1e-7, rel=0) and steps < 0.7 * plain_steps


@pytest.mark.parametrize(("xc", "is_rapid"), [("r2scan", True), ("wb97x", True), ("b3lyp", False)])
def test_a_functional_that_varies_rapidly_gets_more_radial_points(xc, is_rapid, monkeypatch):
    def gradient_after_two_builds():
        return accelerate(molecule().RKS(xc=xc)).run(conv_tol=1e-12, max_cycle=2).diis.record.last[1]

    fine = gradient_after_two_builds()
    monkeypatch.setattr(grid, "FINE_RADIAL", 0)
    coarse = gradient_after_two_builds()
    assert fine < coarse / 1.5 if is_rapid else fine == pytest.approx(coarse, rel=0.1)


def test_a_users_functional_with_a_name_of_its_own_gets_a_model():
    skip_on_old_pyscf("itself refuses such a name")

    def evaluate(_, rho, *args, **kwargs):
        return dft.libxc.eval_xc("pbe", rho, *args, **kwargs)

    mf = molecule().RKS().define_xc_(evaluate, "GGA").set(xc="mine", nlc=False)
    assert accelerate(mf).run().converged and mf.diis.record[0].model_steps
    assert mf.e_tot == pytest.approx(molecule().RKS(xc="pbe").kernel(), abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("functions", "occupied", "fitting", "pays"),
    [(24, 5, None, False), (114, 21, None, True), (86, 15, 418, False), (240, 50, 1130, True)],
)
def test_the_model_pays_for_larger_hartree_fock_jobs(functions, occupied, fitting, pays):
    assert model_pays(functions, occupied, fitting) is pays


def test_a_small_closed_shell_gets_a_model_only_if_its_builds_are_direct():
    stored, direct = (accelerate(scf.RHF(molecule())) for _ in range(2))
    direct._is_mem_enough = lambda: False
    steps = [sum(cycle.model_steps for cycle in solve(mf).diis.record) for mf in (stored, direct)]
    assert steps[0] == 0 < steps[1]
