"""A bare mixer ends a run as accelerate does, loses no job, and leaves the SCF object as it was."""

import copy
import pickle

import numpy as np
import pytest
from helpers import MIXERS, PAPER, ROUTES, capture_log, cation, count_builds, direct, ks, molecule, solve
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate, stability
from pyscf_crop.benchmark.studies import sweep
from pyscf_crop.scf.solve.descent import Descent

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])
SET_UPS = [*(lambda mf, cls=cls: mf.set(diis=cls()) for cls in MIXERS), lambda mf: mf.set(DIIS=CROPDIIS)]


def singlet_oxygen():
    return ks(molecule("O 0 0 0; O 0 0 1.21"), "lda")


@pytest.mark.parametrize("set_up", SET_UPS)
@pytest.mark.parametrize("conv_check", [True, False])
@pytest.mark.slow
def test_any_minimum_is_reached_and_the_object_is_as_before(set_up, conv_check, tmp_path):
    expected, mf = solve(accelerate(singlet_oxygen())), set_up(singlet_oxygen())
    mf.set(conv_check=conv_check, chkfile=str(tmp_path / "chk"))
    cls, names = type(mf), set(vars(mf))
    assert solve(mf).converged and mf.e_tot == pytest.approx(expected.e_tot, abs=1e-7, rel=0)
    assert np.allclose(mf.mo_energy, expected.mo_energy, atol=1e-4)
    assert np.array_equal(scf.chkfile.load(mf.chkfile, "scf/mo_energy"), mf.mo_energy)
    assert type(mf) is cls and set(vars(mf)) - names <= {"_t0", "_w0"}  # PySCF's clocks
    scanner = mf.as_scanner()
    assert scanner("O 0 0 0; O 0 0 1.22") < mf.e_tot and scanner.converged


def test_an_ordinary_job_takes_four_builds():
    mf = ks(molecule(), "b3lyp")
    builds, plain = count_builds(mf), solve(ks(molecule(), "b3lyp"), conv_tol=1e-12)
    assert solve(mf, CROPDIIS()).e_tot == pytest.approx(plain.e_tot, abs=1e-9, rel=0) and len(builds) == 4


@pytest.mark.parametrize(
    "hook", ["callback", "get_veff", "get_fock", "get_occ", "dump_chk", "check_convergence", "post_kernel"]
)
@pytest.mark.slow
def test_an_interrupt_in_any_call_and_a_copy_made_there_find_the_object_unchanged(hook):
    def run(fatal):
        mf, calls = direct(scf.RHF(molecule(basis="sto-3g"))).set(diis=CROPDIIS()), []
        own = getattr(mf, hook) or (lambda loop: loop["norm_gorb"] < 1e-6)

        def watched(*args, **kwargs):
            calls.append([type(mf), type(mf.copy()), type(copy.copy(mf))])
            if len(calls) == fatal:
                raise KeyboardInterrupt
            return own(*args, **kwargs)

        setattr(mf, hook, watched)
        names = set(vars(mf))
        try:
            mf.kernel()
        except KeyboardInterrupt:
            calls.append([type(mf)])  # while the traceback keeps the loop's frame
        assert {cls for found in calls for cls in found} == {scf.hf.RHF}
        assert set(vars(mf)) - names <= {"_t0", "_w0"} and vars(mf)[hook] is watched
        return len(calls), mf

    count, whole = run(None)
    for fatal in range(1, count + 1):
        assert run(fatal)[1].kernel() == pytest.approx(whole.e_tot, abs=1e-8, rel=0)


def test_a_pickle_from_each_cycle_is_a_plain_object():
    saved, mf = [], singlet_oxygen().set(diis=CROPDIIS())
    solve(mf, callback=lambda _: saved.append(pickle.dumps(mf)))
    for other in map(pickle.loads, (saved[1], saved[-1])):
        assert type(other) is type(mf) and other.kernel() == pytest.approx(mf.e_tot, abs=1e-7, rel=0)


def test_pyscfs_loop_called_as_a_function_returns_the_result():
    mf = singlet_oxygen().set(diis=CROPDIIS(), chkfile=None)
    converged, energy, _, orbitals, occupations = scf.hf.kernel(mf, conv_tol=1e-9)
    assert converged and mf.mo_coeff is None and type(mf) is type(singlet_oxygen())
    assert energy == pytest.approx(mf.energy_tot(mf.make_rdm1(orbitals, occupations)), abs=1e-9, rel=0)


def test_the_papers_algorithm_keeps_pyscfs_test_and_its_extra_cycle():
    mf, changes = ks(molecule()), []
    builds = count_builds(mf)
    solve(mf, CROPDIIS(**PAPER), callback=lambda loop: changes.append(loop["e_tot"] - loop["last_hf_e"]))
    assert mf.converged and abs(changes[-1]) < mf.conv_tol and len(builds) == mf.cycles + 2


@pytest.mark.parametrize("option", ["stable", "lowest"])
def test_the_options_of_a_mixer(option):
    def make():
        return scf.UHF(molecule("H 0 0 0; H 0 0 2.5")).set(init_guess_breaksym=False)

    mixer = CROPDIIS(**{option: True})
    mf = solve(make(), mixer)
    assert mf.e_tot < solve(make()).e_tot - 0.1 and stability(mf).stable and type(mf) is scf.uhf.UHF
    assert f"{option}=True" in repr(mixer)
    log = capture_log(mf := make().set(diis=mixer, chkfile=None), 2)
    assert scf.hf.kernel(mf)[0] and "only in mf.kernel()" in log.getvalue()


@both_routes
@pytest.mark.parametrize("make", [lambda: ks(molecule()), lambda: scf.ROHF(cation()).set(level_shift=0.2)])
@pytest.mark.slow
def test_a_run_whose_steps_stall_takes_the_path_of_diis(route, make, monkeypatch):
    advance, first = Descent.advance, []
    monkeypatch.setattr(Descent, "advance", lambda *args: (first or first.append(advance(*args)) or first)[0])
    plain, mf = solve(make(), conv_tol=1e-12), ROUTES[route](make())
    builds, log, mixer = count_builds(mf), capture_log(mf, 3), mf.diis
    seen, mf.callback = [], lambda _: seen.append(mf.diis)
    assert solve(mf, max_cycle=20, conv_tol=1e-12).converged and mf.diis is mixer
    assert seen == [mixer] * mf.cycles
    assert (
        mf.e_tot == pytest.approx(plain.e_tot, abs=1e-10, rel=0) and 20 < mf.cycles <= 20 + plain.cycles + 1
    )
    assert (
        f"converged in {len(builds)} real" in log.getvalue() and "solution of PySCF's DIIS" in log.getvalue()
    )


@both_routes
def test_a_job_that_diis_fails_too_keeps_its_own_result(route):
    mf, seen = ROUTES[route](scf.RHF(molecule(basis="sto-3g"))), []
    log = capture_log(mf, 2)
    solve(
        mf,
        max_cycle=16,
        check_convergence=lambda _: False,
        callback=lambda loop: seen.append(loop["mo_coeff"]),
    )
    assert not mf.converged and len(seen) == 32 and mf.mo_coeff is seen[15]
    assert log.getvalue().count("not converging") == 1


@both_routes
@pytest.mark.slow
def test_a_d_shell_that_turns_almost_freely(route):
    """With a Coulomb basis for the model's exchange, this crawled for 50 cycles."""
    mf = solve(ROUTES[route](sweep.draw(600594).build()))
    assert mf.converged and mf.cycles < 25 and mf.e_tot < -1374.54


@pytest.mark.slow
def test_the_real_energy_steers_where_a_meta_gga_has_a_kink():
    """The trapezoid rule had let a step that raised the energy pass as one that lowered it."""
    mf, centres = accelerate(molecule("Li", "cc-pvtz", spin=1).UKS(xc="scan")), []

    def note(_):
        if (run := mf.diis.run_of(mf)) and run.algorithm.region:
            centres.append(run.algorithm.region.centre.energy)

    assert solve(mf, callback=note).converged and np.diff(centres).max() < 1e-9


def test_one_electron_needs_no_build_and_the_log_claims_none():
    log = capture_log(mf := accelerate(scf.UHF(molecule("H", spin=1))), 3)
    assert solve(mf).converged and "pyscf-crop: converged.\n" in log.getvalue()
