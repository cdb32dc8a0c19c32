"""What a run tells the user: the line at its end, the line of each cycle, and the record."""

import gc
import pickle
import re
import sys

import numpy as np
import pytest
from helpers import ROUTES, capture_log, cation, count_builds, ks, molecule, solve
from pyscf import cc, scf

import pyscf_crop
from pyscf_crop import CROPDIIS, RCROPDIIS, Record, accelerate

BOTH = pytest.mark.parametrize("route", ["instance", "accelerate"])


def stretched_hydrogen():
    return scf.UHF(molecule("H 0 0 0; H 0 0 2.5"))


def last_line(mf, **attributes):
    log = capture_log(mf, 3)
    solve(mf, **attributes)
    (line,) = re.findall("^pyscf-crop: .*", log.getvalue(), re.MULTILINE)
    return line


@pytest.mark.parametrize(
    "set_up",
    [
        *ROUTES.values(),
        lambda mf: mf.set(DIIS=CROPDIIS),
        lambda mf: mf.set(diis=CROPDIIS(), conv_check=False),
        lambda mf: mf.set(diis=RCROPDIIS()),
        lambda mf: mf.set(diis=CROPDIIS(), max_cycle=2),
        lambda mf: accelerate(mf, stable=True),
        lambda mf: accelerate(mf, lowest=True),
    ],
)
@pytest.mark.slow
def test_one_line_gives_the_real_builds(set_up):
    mf = ks(cation())
    mf.grids.level, builds = 2, count_builds(mf)
    line = last_line(set_up(mf))
    assert f"converged in {builds.meter.builds} real Fock builds" in line
    assert ("not converged" in line, "cheap" in line) == (
        not mf.converged,
        builds.meter.result.cheap_builds > 0,
    )
    assert line.count(".") == 1 and "post_kernel" not in vars(mf)


def test_the_switch_gives_the_line_too():
    with pyscf_crop.enable():
        assert "converged in" in last_line(scf.RHF(molecule()))


@BOTH
def test_nothing_is_said_below_the_default_verbosity(route):
    log = capture_log(mf := ROUTES[route](scf.RHF(molecule())), 2)
    assert solve(mf).converged and not log.getvalue()


def test_the_line_names_a_lower_state_and_its_spin_contamination():
    mf = accelerate(stretched_hydrogen().set(init_guess_breaksym=False), stable=True)
    line = last_line(mf)
    assert "for a lower one" in line and f"<S^2> is {mf.spin_square()[0]:.2f}, far from the 0.00" in line


@BOTH
def test_the_line_names_a_contaminated_doublet_but_no_smeared_one(route):
    mf = ROUTES[route](scf.UHF(molecule("C 0 0 0; N 0 0 1.17", spin=1)))
    assert last_line(mf).endswith(
        f"<S^2> is {mf.spin_square()[0]:.2f}, far from the 0.75 of a pure spin state."
    )
    assert "S^2" not in last_line(ROUTES[route](scf.addons.smearing(stretched_hydrogen(), sigma=0.1)))


@BOTH
def test_the_line_says_why_there_was_no_model(route):
    line = last_line(ROUTES[route](ks(molecule())), max_memory=1)
    assert "had no response model: it does not fit in max_memory" in line


@BOTH
@pytest.mark.parametrize("cycles", [2, 3])
def test_a_run_that_fails_says_what_to_try(route, cycles):
    log = capture_log(mf := ROUTES[route](scf.RHF(molecule())), 2)
    assert not solve(mf, max_cycle=cycles, conv_tol=1e-30).converged
    assert log.getvalue().count("not converging") == 1 and "Raise max_cycle" in log.getvalue()


def test_a_bare_mixer_names_the_extra_cycle_that_undoes_its_convergence():
    mf = scf.RHF(molecule()).set(diis=CROPDIIS())
    mf.check_convergence = lambda loop: loop["norm_gorb"] < 1e-5 and not loop["scf_conv"]
    log = capture_log(mf, 2)
    assert not solve(mf).converged and "conv_check = False" in log.getvalue()


def test_a_bare_mixer_keeps_the_users_hook_and_leaves_nothing_after_an_interrupt():
    calls, mf = [], scf.RHF(molecule()).set(diis=CROPDIIS())
    hook = mf.post_kernel = lambda loop: calls.append(loop["e_tot"])
    assert calls == [] and solve(mf).converged and calls == [mf.e_tot] and mf.post_kernel is hook

    def interrupt(loop):
        if loop["cycle"] == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(mf, callback=interrupt, mo_coeff=None)
    gc.collect()
    assert mf.post_kernel is hook and len(calls) == 1


def test_a_copy_or_pickle_made_during_a_bare_run_runs_by_itself():
    copies, mf = [], scf.RHF(molecule()).set(diis=CROPDIIS())

    def keep(loop):
        if loop["cycle"] == 1:
            copy = mf.copy().set(callback=None)
            copies.extend([copy, pickle.loads(pickle.dumps(copy))])

    solve(mf, callback=keep)
    for copy in copies:
        assert solve(copy).e_tot == pytest.approx(mf.e_tot) and "post_kernel" not in vars(copy)


@BOTH
@pytest.mark.parametrize("make", [lambda: ks(molecule()), lambda: scf.ROHF(cation())])
def test_the_record_has_the_loops_energies_and_gradients(route, make):
    seen, mf = [], ROUTES[route](make())
    solve(mf, callback=lambda loop: seen.append((loop["e_tot"], loop["norm_gorb"])), conv_check=False)
    record = mf.diis.record
    rows = [*((cycle.energy, cycle.gradient) for cycle in record), record.last]
    assert rows[-len(seen) :] == seen and np.isfinite(rows).all()
    table = str(record).splitlines()
    assert len(table) == len(rows) + 1 and f"{seen[-1][0]:.8f}" in table[-1]
    assert "solved the SCF equations in the model" in table[1]
    assert str(pickle.loads(pickle.dumps(record))) == str(record)


def test_the_gradient_of_the_first_entry_is_on_pyscfs_scale():
    start = solve(scf.UHF(cation()), max_cycle=1)
    mf = accelerate(scf.UHF(cation())).run(start.make_rdm1())
    assert mf.diis.record[0].gradient == pytest.approx(
        np.linalg.norm(start.get_grad(start.mo_coeff, start.mo_occ))
    )


def test_each_cycle_is_logged_in_words():
    log = capture_log(mf := ROUTES["no model"](scf.RHF(molecule())), 4)
    solve(mf)
    assert re.search(r"CROPDIIS: orbital gradient \S+; mixed 3 iterates by (CROP|DIIS)", log.getvalue())


def test_the_record_plots_itself(monkeypatch):
    axes = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    record = solve(accelerate(scf.RHF(molecule()))).diis.record
    gradients, energies = record.plot(axes).lines
    assert list(gradients.get_ydata()) == [*(cycle.gradient for cycle in record), record.last[1]]
    assert energies.get_ydata()[0] == abs(record[0].energy - record.last[0])
    with pytest.raises(ValueError, match="empty"):
        Record().plot()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        record.plot()


def test_the_record_of_coupled_cluster_shows_residuals():
    record = accelerate(cc.CCSD(solve(scf.RHF(molecule(basis="sto-3g"))))).run().diis.record
    assert "residual" in str(record).splitlines()[0] and f"{record[-1].residual_norm:.1e}" in str(record)
    assert "nan" not in str(record)  # the first amplitudes have no residual yet
