"""Set-ups in which the solution is not simply the minimum of E, or the loop is not the usual one."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROUTES, capture_log, cation, count_builds, direct, ks, matrices, molecule, solve
from pyscf import dft, gto, scf
from scipy.optimize import brentq

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.benchmark.studies import sweep
from pyscf_crop.model.free_energy import free_energy_path
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.scf.pyscf_loop.recognise import system_of

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])
every_route = pytest.mark.parametrize("route", ROUTES)


def smeared(mf, **options):
    return scf.addons.smearing(mf, **options)


def job(atom, basis, xc, guess, *, charge=0, spin=0, symmetry=False, smearing=None, add_on=None, **settings):
    """On the sweep's grid. A closed shell is restricted."""
    method, settings = "U" if spin else "R", settings | {"init_guess": guess}
    return sweep.RandomJob(
        atom, charge, spin, basis, symmetry, method, xc, settings, smearing, add_on
    ).build()


def split_titanium():
    """A tiny fixed field chooses among the d orbitals, rather than rounding."""
    mf = job("Ti", "3-21g", "b3lyp", "1e", spin=2, symmetry=True, smearing={"sigma": 0.003})
    field = 1e-7 * np.random.default_rng(0).normal(size=(mf.mol.nao,) * 2)
    h1e = mf.get_hcore() + field + field.T
    return mf.set(get_hcore=lambda *_: h1e)


def held_by_shift():
    ground = solve(scf.UHF(molecule()))
    occupations = np.array(ground.mo_occ)
    occupations[0, [2, 5]] = 0, 1
    guess = ground.make_rdm1(ground.mo_coeff, occupations)
    return scf.UHF(ground.mol).set(level_shift=0.7, conv_check=False, init_guess=guess)


def wrapped_get_fock():
    mf = scf.RHF(molecule("C 0 0 0; O 0 0 1.13"))
    inner = mf.get_fock
    mf.get_fock = lambda h1e=None, s1e=None, vhf=None, dm=None, cycle=-1, diis=None, **_: inner(
        h1e, s1e, vhf, dm, cycle, diis
    )
    return mf


def field_added(after_mixing):
    mf = scf.RHF(molecule())
    inner, field = mf.get_fock, 0.02 * mf.mol.intor("int1e_r")[2]
    if after_mixing:
        mf.get_fock = lambda *args, **kwargs: inner(*args, **kwargs) + field
    else:
        mf.get_fock = lambda h1e, *args, **kwargs: inner(h1e + field, *args, **kwargs)
    return mf


def constrained():
    """The Löwdin population of the oxygen atom is held by a multiplier that changes every cycle."""
    mf = ks(molecule(), "lda,vwn")
    s, inner, multiplier = mf.get_ovlp(), mf.get_fock, [0.0]
    values, vectors = np.linalg.eigh(s)
    root = vectors * values**0.5 @ vectors.T
    weight = root[:, :9] @ root[:9]

    def excess(trial, fock):
        occupied = scf.hf.eig(fock + trial * weight, s)[1][:, :5]
        return 2 * np.vdot(occupied, weight @ occupied) - 8.2

    def get_fock(h1e, s1e, vhf, dm, cycle=-1, diis=None, **more):
        if cycle >= 0:
            multiplier[0] = brentq(excess, -3, 3, (h1e + vhf,), xtol=1e-13)
        return inner(h1e + multiplier[0] * weight, s1e, vhf, dm, cycle, diis, **more)

    return mf.set(get_fock=get_fock)


def tied_to_its_grid():
    mf = ks(molecule())

    def eval_xc(xc, rho, *args, **kwargs):
        field, local = 0.01 * mf.grids.coords[:, 2], -0.74 * rho ** (1 / 3)
        return local + field, (4 / 3 * local + field, None, None, None), None, None

    return mf.set(xc="lda").define_xc_(eval_xc, "LDA")


def own_smearing():
    mf = scf.RHF(molecule("H 0 0 0; H 0 0 1.8", "sto-3g"))
    return mf.set(get_occ=lambda levels, *_: 2 / (1 + np.exp((levels + 0.2) / 0.1)))


JOBS = {
    "mu0": lambda: smeared(scf.RHF(molecule("H 0 0 0; H 0 0 .74", "sto-3g")), sigma=0.06, mu0=-0.4),
    "mu0 water": lambda: smeared(scf.RHF(molecule()), sigma=0.03, mu0=-0.4),
    "mu0 for each spin": lambda: smeared(scf.UHF(cation()), sigma=0.05, mu0=(-0.6, -0.8), fix_spin=True),
    "smearing and shift": lambda: smeared(ks(molecule()), sigma=0.1).set(level_shift=0.2, conv_check=False),
    "smearing one electron": lambda: smeared(scf.hf.RHF(molecule("H 0 0 0", spin=1)), sigma=0.1),
    "own smearing": own_smearing,
    "held by a shift": held_by_shift,
    "dynamic shift": lambda: scf.addons.dynamic_level_shift_(scf.RHF(molecule())),
    "negative spin": lambda: scf.ROHF(molecule(spin=-2, symmetry=True)).set(irrep_nelec={"A1": (2, 3)}),
    "guess of another charge": lambda: scf.UHF(molecule("Ca", charge=-1, spin=1)).set(init_guess="atom"),
    "wrapped get_fock": wrapped_get_fock,
    "field before mixing": lambda: field_added(False),
    "constrained": constrained,
    "functional tied to its grid": tied_to_its_grid,
    "rollback": lambda: scf.RHF(molecule()).set(diis_space_rollback=True),
}


@every_route
@pytest.mark.filterwarnings("ignore:remove_linear_dep")
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_same_answer_as_diis_and_no_slower(name, route):
    theirs, ours = JOBS[name](), ROUTES[route](JOBS[name]())
    builds = count_builds(theirs), count_builds(ours)
    for mf in (theirs, ours):
        assert solve(mf, max_cycle=200, conv_tol=1e-11).converged
    # With smearing or a multiplier, e_tot is not what is stationary, and errs like the gradient.
    first_order = hasattr(ours, "sigma") or name in ("own smearing", "constrained")
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-6 if first_order else 1e-9, rel=0)
    assert len(builds[1]) <= len(builds[0]) + (3 if route == "no model" else 1)


@both_routes
def test_no_model_for_a_matrix_that_is_edited_after_mixing(route):
    mf = ROUTES[route](field_added(True))
    log = capture_log(mf, 4)
    solve(mf, max_cycle=4)
    assert "does not depend on the density alone" in log.getvalue() and mf.diis.get_num_vec() == 3


@both_routes
@pytest.mark.filterwarnings("ignore:remove_linear_dep")
def test_a_basis_of_the_users_eig(route):
    def make():
        mol = molecule("H 0 0 0; H 0 0 .4; H 0 0 .8; H 0 0 1.2", {"H": gto.etbs([(0, 8, 0.02, 1.6)])})
        return scf.addons.frac_occ(scf.addons.remove_linear_dep(scf.RHF(mol), lindep=1e-6))

    mf = solve(ROUTES[route](make()), conv_tol=1e-6)  # rounding allows no more in this basis
    assert mf.converged and mf.e_tot == pytest.approx(-0.958319, abs=2e-6)


def test_an_unchanged_matrix_is_not_handed_back_under_smearing():
    """Were the same point to come in twice, its weight would be arbitrary, and the step the same."""
    mf = smeared(scf.RHF(molecule("H 0 0 0; H 0 0 .74", "sto-3g")), sigma=0.06, mu0=-0.4)
    (s, _, source), (_, dm, fock) = matrices(mf, 2)
    mixer = CROPDIIS(precondition=False)
    outputs = [source]
    for _ in range(4):
        outputs.append(mixer.update(s, dm, fock, mf, f_prev=outputs[-1]))
        unconverged = np.linalg.norm(fock - outputs[-2])
        # At the solution, the same matrix is the right one.
        assert unconverged < 1e-12 or np.linalg.norm(outputs[-1] - outputs[-2]) >= 1e-3 * unconverged


@both_routes
@pytest.mark.parametrize(("where", "error"), [("__init__", MemoryError), ("about", np.linalg.LinAlgError)])
def test_any_failure_drops_the_model(monkeypatch, route, where, error):
    def fail(*_):
        raise error("broken")

    monkeypatch.setattr(ResponseModel, where, fail)
    mf = ROUTES[route](direct(scf.RHF(molecule())))
    log = capture_log(mf, 4)
    assert solve(mf).converged and mf.e_tot == pytest.approx(
        solve(scf.RHF(molecule())).e_tot, abs=1e-8, rel=0
    )
    assert log.getvalue().count("without the response model") == 1 and "broken" in log.getvalue()


@both_routes
def test_an_unexpected_error_in_the_model_asks_for_a_report(monkeypatch, route):
    monkeypatch.setattr(ResponseModel, "about", lambda *_: {}["bug"])
    mf = ROUTES[route](direct(scf.RHF(molecule())))
    log = capture_log(mf, 2)
    with pytest.warns(RuntimeWarning, match=r"KeyError.*test_recognise\.py.*please report"):
        assert solve(mf).converged and "report" in log.getvalue()
    with pytest.raises(RuntimeWarning):  # as this test suite is set up
        solve(mf, mo_coeff=None)


@both_routes
@pytest.mark.parametrize(
    ("atom", "spin", "xc", "cls"),
    [
        ("O", 2, "pbe", dft.UKS),
        ("O", 2, "r2scan", dft.UKS),
        ("F 1 2 3", 1, "b3lyp", dft.UKS),
        ("C", 2, "pbe0", dft.ROKS),
        ("Al", 1, "tpss", dft.UKS),
        ("O 0 0 0; H 0 0 .97", 1, "pbe", dft.UKS),
        ("N 0 0 0; O 1.15 0 0", 1, "pbe0", dft.UKS),
    ],
)
@pytest.mark.slow
def test_a_partly_filled_shell_is_not_turned(route, atom, spin, xc, cls):
    mf = ROUTES[route](ks(molecule(atom, spin=spin), xc, cls))
    mf.grids.level = 1
    builds = count_builds(mf)
    assert solve(mf).converged and len(builds) <= 8


@pytest.mark.slow
def test_the_orientation_of_the_users_guess_is_kept():
    mol = molecule("F", spin=1)
    first = solve(accelerate(ks(mol, "pbe0")))
    turn = mol.ao_rotation_matrix(np.array([[1, 0, 1], [0, 2**0.5, 0], [-1, 0, 1]]) / 2**0.5)
    guess = turn @ first.make_rdm1() @ turn.T
    mf = accelerate(ks(mol, "b3lyp"))
    mf.kernel(guess)
    assert mf.converged and abs(mf.make_rdm1() - guess).max() < 0.02


@pytest.mark.slow
def test_a_lanthanide_from_a_very_poor_guess():
    mf = dft.UKS(molecule("Gd", "stuttgart_rsc", ecp="stuttgart_rsc", spin=8), xc="pbe0")
    mf.grids.level = 1
    solve(accelerate(mf), conv_tol=1e-6)
    assert mf.converged and mf.e_tot == pytest.approx(-765.31812, abs=1e-4)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_a_stall_offers_to_leave_out_the_model_if_it_was_used(route):
    mf = ROUTES[route](scf.RHF(molecule()))
    get_veff, rng = mf.get_veff, np.random.default_rng(0)

    def noisy(mol, dm, *_):
        noise = 1e-5 * rng.normal(size=dm.shape)
        return np.array(get_veff(mol, dm)) + noise + noise.T

    log = capture_log(mf, 2)
    assert not solve(mf, get_veff=noisy, conv_tol=1e-12).converged and "stalled" in log.getvalue()
    assert ("precondition=False" in log.getvalue()) == (route != "no model")


def test_a_held_state_survives_the_extra_cycle():
    mf = solve(accelerate(held_by_shift()).set(conv_check=True))
    assert mf.converged and mf.e_tot == pytest.approx(solve(held_by_shift()).e_tot, abs=1e-7, rel=0)


@pytest.mark.parametrize("seed", [10, 11, 12, 16, 17, 19])
@pytest.mark.slow
def test_a_slice_of_the_sweep(seed):
    diis, *ours = sweep.compare(seed).values()
    allowed = {"equivalent state", "not aufbau"}  # other valid solutions
    assert all(set(sweep.findings(outcome, diis)) <= allowed for outcome in ours)


@both_routes
@pytest.mark.parametrize(
    ("make", "energy"),
    [
        (lambda: job("Ni", "3-21g", "pbe", "atom", charge=1, spin=1, add_on="frac_occ"), -1500.1394),
        (
            lambda: job("C 0 0 0; N 0 0 2.574", "6-31g", "lda,vwn", "1e", charge=-1, add_on="frac_occ"),
            -91.5806,
        ),
    ],
)
@pytest.mark.slow
def test_the_energy_steers_frac_occ_from_a_poor_guess(route, make, energy):
    mf = solve(ROUTES[route](make()))
    assert mf.converged and mf.e_tot < energy + 3e-4  # what turning the shell on this grid is worth


@both_routes
@pytest.mark.parametrize(("atom", "spin"), [("O", 2), ("B", 1), ("O 0 0 0; H 0 0 .97", 1)])
def test_frac_occ_keeps_its_evenly_filled_shell(route, atom, spin):
    def make():
        return scf.addons.frac_occ(scf.UHF(molecule(atom, spin=spin)))

    assert solve(ROUTES[route](make())).e_tot == pytest.approx(solve(make()).e_tot, abs=1e-8, rel=0)


@both_routes
@pytest.mark.slow
def test_a_smeared_run_finds_the_lower_valley(route):
    """Stretched HO2, from a barely polarised guess. Rounding decides how long the last mEh takes."""
    atoms = "O 0 0 0; O 0 0 2.926; H 0 2.068 -0.528"
    mf, free = ROUTES[route](job(atoms, "def2-svp", None, "huckel", spin=1, smearing={"sigma": 0.003})), []
    guess = mf.get_init_guess(key="huckel") * np.array([1.001, 0.999])[:, None, None]
    solve(mf, init_guess=guess, max_cycle=12, callback=lambda _: free.append(mf.e_free))
    assert min(free) < -149.864


def test_minimising_the_free_energy_finds_the_solution():
    mf = smeared(scf.RHF(molecule(basis="sto-3g")), sigma=0.1)
    s, _, fock = matrices(mf, 1)[0]
    system = system_of(s, fock, mf)

    def fill(source):
        levels, orbitals = mf.eig(source[0, 0], s)
        return system.blocks(mf.make_rdm1(orbitals, mf.get_occ(levels, orbitals)))

    def evaluate(source):
        dm = fill(source)
        point = system.evaluate(system.blocks(mf.get_fock(dm=dm[0, 0])), dm)
        return replace(point, energy_offset=mf.sigma * mf.entropy)

    *_, (last, _) = free_energy_path(system, fill, evaluate, system.blocks(fock))
    found = last.dm
    assert found[0, 0] == pytest.approx(solve(mf, conv_tol=1e-11).make_rdm1(), abs=1e-4)


def test_a_smeared_shell_is_turned_to_the_grid():
    smearing = {"sigma": 0.003, "method": "gauss", "fix_spin": True}
    mf = solve(accelerate(job("O", "3-21g", "b3lyp", "atom", spin=2, smearing=smearing)))
    assert mf.converged and len(mf.diis.record) <= 6


@pytest.mark.slow
def test_a_smeared_shell_that_passes_a_saddle_point():
    """Rounding chooses when and in which direction it goes down from there, and so the number of cycles."""

    def make():
        return job("F", "3-21g", "camb3lyp", "1e", spin=1, smearing={"sigma": 0.01}, diis_damp=0.3)

    mf = solve(accelerate(make()))
    assert mf.converged and mf.e_free < solve(make()).e_free + 1e-5


@every_route
@pytest.mark.slow
def test_a_level_shift_does_not_bias_smeared_occupations(route):
    def make():
        return smeared(ks(molecule("O 0 0 0; H 0 0 .97", spin=1), "lda,vwn"), sigma=0.01, fix_spin=True)

    mf = solve(ROUTES[route](make()), level_shift=0.1)
    assert mf.converged and mf.e_free == pytest.approx(solve(make()).e_free, abs=1e-7, rel=0)


@both_routes
@pytest.mark.slow
def test_a_smeared_state_that_breaks_the_point_group(route):
    mf, diis = ROUTES[route](split_titanium()), solve(split_titanium())
    assert solve(mf).converged and mf.e_free < diis.e_free + 1e-5  # rounding chooses among its states


@both_routes
@pytest.mark.slow
def test_a_state_that_fills_a_linear_groups_shell_unevenly(route):
    def make():
        mol = molecule("C 0 0 0; O 0 0 2.486", "3-21g", charge=1, spin=1, symmetry=True)
        return scf.UHF(mol).set(level_shift=0.3)

    mf = ROUTES[route](make())
    log = capture_log(mf, 2)
    assert solve(mf).converged and mf.e_tot < solve(make()).e_tot + 1e-7
    assert mf.e_tot < solve(accelerate(make())).e_tot + 1e-7 and "not converging" not in log.getvalue()
