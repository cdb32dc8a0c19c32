"""What accelerate adds to the mixer: the early stop, the cheap start, and predicted guesses."""

import numpy as np
import pytest
from helpers import WATER, cation, count_builds, direct, ks, molecule, solve
from pyscf import dft, scf, solvent
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.benchmark.measure import Meter, Result
from pyscf_crop.benchmark.studies import accuracy, compact, trajectories
from pyscf_crop.scf.solution.memory import Memory


def metered(mf):
    meter = Meter(Result("", ""), lambda: 0.0)
    return meter.counted(mf), meter


@pytest.mark.parametrize("name", [name for name in accuracy.JOBS if "B3LYP" not in name])
@pytest.mark.slow
def test_an_early_stop_is_as_accurate_as_diis(name):
    # The last step is the model's. Its error moves a level by up to a tenth of the gradient's tolerance.
    least = {"energy": 1e-11, "levels": 3e-6}
    for quantity, (theirs, ours) in accuracy.errors(name).items():
        assert ours <= max(2 * theirs, least.get(quantity, 1e-7)), quantity


@pytest.mark.parametrize(
    "make",
    [
        lambda: direct(scf.RHF(molecule(symmetry=True))),
        lambda: scf.ROHF(cation()),
        lambda: direct(scf.RHF(molecule())).set(level_shift=0.3),
        lambda: scf.addons.smearing(ks(molecule()), sigma=0.1),
        lambda: solvent.ddCOSMO(scf.RHF(molecule())),
    ],
)
@pytest.mark.slow
def test_an_early_stop_leaves_a_consistent_result(make, tmp_path):
    mf, usual = accelerate(make()).set(chkfile=str(tmp_path / "chk")), accelerate(make(), early_stop=False)
    builds, before = (count_builds(mf), count_builds(usual)), dict(vars(mf))
    assert solve(mf).converged and solve(usual).converged and len(builds[0]) < len(builds[1])
    assert all(vars(mf).get(name) is before.get(name) for name in ("conv_check", "check_convergence"))
    assert np.allclose(mf.mo_energy, usual.mo_energy, atol=1e-6)
    assert np.array_equal(scf.chkfile.load(mf.chkfile, "scf/mo_coeff"), mf.mo_coeff)
    assert getattr(mf, "e_free", 0) == pytest.approx(getattr(usual, "e_free", 0), abs=1e-9, rel=0)
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-9, rel=0)


def test_the_users_rule_wins():
    seen = []
    mf = accelerate(direct(scf.RHF(molecule()))).set(
        check_convergence=lambda scope: seen.append(None) or len(seen) > 6
    )
    assert solve(mf).converged and len(seen) == 8  # seven cycles and the extra one


def test_without_a_model_the_rule_is_pyscfs():
    counts = []
    for early_stop in (True, False):
        mf = accelerate(
            direct(scf.RHF(molecule())).set(diis=CROPDIIS(precondition=False)), early_stop=early_stop
        )
        builds = count_builds(mf)
        counts.append((solve(mf).e_tot, len(builds)))
    assert counts[0] == pytest.approx(counts[1], abs=1e-12, rel=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dft.RKS(molecule(), xc="pbe").set(small_rho_cutoff=0),
        lambda: direct(dft.UKS(cation(), xc="b3lyp")).set(small_rho_cutoff=0),
        lambda: direct(scf.RHF(molecule())),
    ],
)
@pytest.mark.slow
def test_a_cheap_start_leaves_the_real_calculation_alone(make):
    (mf, meter), plain = metered(make()), solve(make())
    assert solve(accelerate(mf)).e_tot == pytest.approx(plain.e_tot, abs=1e-9, rel=0)
    assert meter.result.cheap_builds == 1 and meter.builds <= 4 and mf.direct_scf_tol == plain.direct_scf_tol
    assert not hasattr(mf, "grids") or np.array_equal(mf.grids.weights, plain.grids.weights)


@pytest.mark.parametrize("given", [{"max_cycle": 0}, {"init_guess": scf.hf.init_guess_by_minao(molecule())}])
def test_no_cheap_start_for_the_users_density_or_energy(given):
    mf, meter = metered(direct(scf.RHF(molecule())))
    solve(accelerate(mf), **given)
    assert meter.builds and not meter.result.cheap_builds


def test_a_cheap_start_keeps_the_spin_pattern_of_the_guess():
    mol = molecule("H 0 0 0; H 0 0 3")
    ours, theirs = (solve(accelerate(direct(scf.UHF(mol)), cheap_start=flag)) for flag in (True, False))
    assert ours.spin_square()[0] == pytest.approx(theirs.spin_square()[0], abs=1e-4)


def at(step, **options):
    return molecule(WATER.replace("0.757", f"{0.757 + 0.01 * step}", 1), **options)


def first_residuals(scanner, molecules, **kwargs):
    return [scanner(mol, **kwargs) and scanner.diis.record[0].residual_norm for mol in molecules]


@pytest.mark.parametrize("cls", [scf.RHF, scf.UHF, scf.ROHF, scf.GHF])
@pytest.mark.slow
def test_guesses_improve_along_a_smooth_path(cls):
    path = [at(step) if cls is scf.RHF else at(step, charge=1, spin=1) for step in range(6)]
    ours, theirs = (accelerate(direct(cls(path[0])), extrapolate=flag).as_scanner() for flag in (True, False))
    assert first_residuals(ours, path)[-1] < 1e-3 * first_residuals(theirs, path)[-1]
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-9, rel=0)


@pytest.mark.slow
def test_a_cell_is_followed_too():
    def cell(step):
        atom = f"H 0 0 0; H 0 0 {0.8 + 0.01 * step}"
        return pbc_gto.M(
            atom=atom, a=2.4 * np.eye(3), basis=[[0, [1.5, 1]], [0, [0.6, 1]]], mesh=[11] * 3, verbose=0
        )

    scanner = accelerate(pbc_scf.KRHF(cell(0), cell(0).make_kpts([2, 1, 1]))).as_scanner()
    residuals = first_residuals(scanner, map(cell, range(5)))
    assert scanner.converged and residuals[-1] < 1e-2 * residuals[1]


@pytest.mark.slow
def test_irregular_steps_and_other_molecules_fall_back():
    scanner = accelerate(scf.RHF(at(0))).as_scanner()
    others = [molecule("F 0 0 0; H 0 0 0.9"), molecule(WATER.replace("O", "S"))]
    for mol in [*map(at, (0, 1, 2, 2, 2.001, 30, -5, 120, 3)), *others, at(1)]:
        assert scanner(mol) == pytest.approx(scf.RHF(mol).kernel(), abs=1e-8, rel=0) and scanner.converged


def test_an_unconverged_point_is_not_built_on():
    scanner = accelerate(scf.RHF(at(0))).as_scanner()
    first_residuals(scanner, map(at, range(3)))
    scanner.set(max_cycle=1, conv_tol=1e-14)(at(9))
    assert not scanner.converged and len(Memory.of_orbitals(scanner).trajectory.overlaps) == 3


@pytest.mark.slow
def test_an_explicit_guess_is_used_as_given():
    scanner, seen = accelerate(scf.RHF(at(0))).as_scanner(), []
    first_residuals(scanner, map(at, range(3)))
    guess = scanner.make_rdm1()
    scanner.set(callback=lambda scope: seen.append(scope["dm0"]))(at(3), dm0=guess)
    assert seen[0] is guess


@pytest.mark.slow
def test_a_scanner_stays_on_an_excited_state():
    ground = solve(scf.UHF(at(0, charge=1, spin=1)))
    occupations = np.array(ground.mo_occ)
    occupations[1, [3, 4]] = 0, 1
    guess, scanner = (
        ground.make_rdm1(ground.mo_coeff, occupations),
        accelerate(scf.UHF(ground.mol)).as_scanner(),
    )
    energies = [
        scanner(ground.mol, dm0=guess),
        *(scanner(at(step, charge=1, spin=1)) for step in range(1, 5)),
    ]
    assert min(energies) > ground.e_tot + 0.05


@pytest.mark.slow
def test_dynamics_takes_two_builds_a_step():
    mf, meter = metered(direct(scf.RHF(molecule(basis="sto-3g"))))
    ours = trajectories.dynamics(accelerate(mf), steps=12)
    assert np.allclose(
        ours, trajectories.dynamics(scf.RHF(molecule(basis="sto-3g")), steps=12), rtol=0, atol=1e-7
    )
    assert meter.builds <= 2 * 12 + 4


@pytest.mark.parametrize("name", ["early_stop", "cheap_start", "extrapolate"])
def test_options_are_checked(name):
    with pytest.raises(TypeError, match=name):
        accelerate(scf.RHF(molecule()), **{name: "no"})


def test_a_term_that_the_energy_lacks_keeps_pyscfs_rule():
    def make():
        mf = direct(scf.RHF(molecule()))
        inner, field = mf.get_fock, 0.05 * mf.mol.intor("int1e_r")[2]
        return mf.set(get_fock=lambda h1e, *args, **kwargs: inner(h1e + field, *args, **kwargs))

    mf = solve(accelerate(make()))
    assert mf.converged and mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-10, rel=0)


@pytest.mark.parametrize(("waters", "screening"), [(3, 1e-8), (4, 1e-9)])
@pytest.mark.slow
def test_the_noise_of_direct_builds_does_not_keep_a_run_going(waters, screening):
    """A loose threshold makes a small cluster's energy as noisy as a large one's."""
    mol = molecule(compact.ice(waters))
    mf = solve(accelerate(scf.RHF(mol)), direct_scf_tol=screening, _is_mem_enough=lambda: False)
    assert mf.converged and mf._eri is None and len(mf.diis.record) <= 4
    assert mf.e_tot == pytest.approx(solve(scf.RHF(mol)).e_tot, abs=50 * screening, rel=0)


@pytest.mark.slow
def test_the_hooks_are_silent_and_keywords_pass(capsys):
    mf = accelerate(dft.RKS(molecule(), xc="pbe").set(verbose=4)).run()
    assert "attributes" not in "".join(capsys.readouterr())
    dm = mf.make_rdm1()
    assert np.allclose(mf.get_veff(dm=dm), mf.get_veff(mf.mol, dm), rtol=0, atol=1e-11)
