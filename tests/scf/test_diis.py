"""Options, the paper's algorithms, the record, and bad input."""

import copy
import pickle

import numpy as np
import pytest
from helpers import MIXERS, PAPER, capture_log, cation, count_builds, energies, ks, matrices, molecule, solve
from pyscf import cc, lib, scf, solvent

from pyscf_crop import CROPDIIS, RCROPDIIS, CROPAndersonDIIS, VectorCROPDIIS, accelerate

every_mixer = pytest.mark.parametrize("cls", MIXERS)


@pytest.mark.parametrize(
    "make", [lambda: ks(molecule()), lambda: scf.UHF(cation()), lambda: scf.ROHF(cation())]
)
@pytest.mark.parametrize("cls", [CROPDIIS, CROPAndersonDIIS])
@pytest.mark.parametrize("setting", [{}, {"diis_damp": 0.3}, {"level_shift": 0.2}, {"diis_start_cycle": 3}])
@pytest.mark.slow
def test_untruncated_gives_the_iterates_of_pulay(make, cls, setting):
    pulay = energies(make(), diis_space=30, max_cycle=7, **setting)
    ours = energies(make(), cls(space=30, damp=setting.get("diis_damp", 0), **PAPER), max_cycle=7, **setting)
    assert np.allclose(ours, pulay, rtol=0, atol=1e-9)


@pytest.mark.parametrize("cls", [CROPDIIS, RCROPDIIS])
@pytest.mark.parametrize("make", [lambda: scf.RHF(molecule()), lambda: ks(molecule())])
def test_truncated_algorithms_as_written(cls, make):
    mf, mixer, entries = make(), cls(space=3, **PAPER), []
    values, vectors = np.linalg.eigh(mf.get_ovlp())
    x = vectors / np.sqrt(values)
    for s, d, f in matrices(mf, 5):
        entries = [*entries[-2:], np.array([f, d, x.T @ (f @ d @ s - s @ d @ f) @ x])]
        residuals = np.array([entry[2].ravel() for entry in entries])
        weights = np.linalg.solve(residuals @ residuals.T, np.ones(len(entries)))
        entries[-1] = mixed = np.tensordot(weights / weights.sum(), entries, 1)
        if cls is RCROPDIIS:
            mixed[0] = mf.get_fock(dm=mixed[1])
            mixed[2] = x.T @ (mixed[0] @ mixed[1] @ s - s @ mixed[1] @ mixed[0]) @ x
        assert np.allclose(mixer.update(s, d, f, mf), mixed[0], rtol=0, atol=1e-9)
        assert np.linalg.norm(mixer.get_err_vec(-1)) == pytest.approx(np.linalg.norm(mixed[2]))


@every_mixer
@pytest.mark.parametrize("make", [lambda: scf.RHF(molecule()), lambda: solvent.PCM(ks(molecule()))])
@pytest.mark.slow
def test_record_accounts_for_every_fock_build(cls, make):
    mf = make()
    builds = count_builds(mf)
    cycles = len(energies(mf, cls()))
    record = mf.diis.record
    own = sum(cycle.fock_builds for cycle in record)
    extra_cycle = not any(cycle.model_steps for cycle in record)  # the model answers it
    assert len(builds) == 1 + cycles + extra_cycle + own and len(record) == cycles - 1
    assert bool(own) == (cls is RCROPDIIS and hasattr(mf, "xc"))
    assert all(cycle.weights.sum() == pytest.approx(1) for cycle in record)
    assert record[-1].control_norm <= record[-1].residual_norm and record.last[1] < 1e-3 * record[0].gradient


@every_mixer
def test_class_route_takes_pyscf_settings(cls):
    seen = []
    mf = scf.RHF(molecule()).set(DIIS=cls, diis_space=3, diis_damp=0.1)
    solve(mf, callback=lambda scope: seen.append(scope["mf_diis"]))
    assert mf.converged and isinstance(seen[0], cls) and isinstance(seen[0], scf.diis.DIIS)
    assert seen[0].damp == 0.1 and max(len(cycle.weights) for cycle in seen[0].record) == 3


def test_min_space_delays_mixing():
    mixer = solve(scf.RHF(molecule()), CROPDIIS(min_space=3, **PAPER)).diis
    assert [cycle.kind for cycle in mixer.record[:3]] == ["plain", "plain", "crop"]


def test_space_one_is_plain_iteration():
    plain = energies(scf.RHF(molecule()), diis=False)
    assert np.allclose(energies(scf.RHF(molecule()), CROPDIIS(space=1, **PAPER)), plain, rtol=0, atol=1e-10)


def test_rollback_shortens_a_full_history():
    mixer = CROPDIIS(space=4, **PAPER)
    mixer.rollback = 1
    assert [len(cycle.weights) for cycle in solve(scf.RHF(molecule()), mixer).diis.record[:6]] == [
        1,
        2,
        3,
        4,
        2,
        3,
    ]


@pytest.mark.parametrize(("verbose", "speaks"), [(3, False), (4, True)])
def test_log_follows_the_calculation(verbose, speaks, capsys):
    mf = scf.RHF(molecule())
    log = capture_log(mf, verbose)
    solve(mf, CROPDIIS())
    assert ("CROPDIIS: " in log.getvalue()) == speaks and not capsys.readouterr().out


def test_repr_rebuilds_the_mixer():
    text = repr(RCROPDIIS(space=3, precondition=False))
    assert "space=3" in text and repr(eval(text)) == text


@pytest.mark.parametrize("cls", [CROPDIIS, VectorCROPDIIS])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("space", 0),
        ("space", 2.5),
        ("space", True),
        ("min_space", -1),
        ("damp", 1),
        ("damp", np.nan),
        ("damp", "0.1"),
        ("safeguard", "no"),
        ("precondition", None),
        ("filename", 3),
        ("spcae", 4),
    ],
)
def test_bad_options_fail_at_once_by_name(cls, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        cls(**{name: value})
    mixer = cls()
    with pytest.raises((TypeError, ValueError, AttributeError), match=name):
        setattr(mixer, name, value)
    assert repr(mixer) == repr(cls())


def test_min_space_beyond_space_is_refused():
    with pytest.raises(ValueError, match="min_space"):
        CROPDIIS(space=3, min_space=4)


@every_mixer
@pytest.mark.parametrize("position", range(3))
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.slow
def test_non_finite_matrices_leave_the_history_intact(cls, position, bad):
    calls, mixer, twin = matrices(scf.RHF(molecule()), 3), cls(), cls()
    for call in calls:
        spoilt = [np.array(matrix) for matrix in call]
        spoilt[position][1, 2] = bad
        with pytest.raises(ValueError, match="NaN or infinity"):
            mixer.update(*spoilt)
        assert np.array_equal(mixer.update(*call), twin.update(*call))
    assert len(mixer.record) == mixer.get_num_vec() == 3


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match="density matrix d has shape"):
        CROPDIIS().update(np.eye(3), np.eye(2), np.eye(3))


def test_callers_arrays_are_neither_changed_nor_kept():
    mixer, twin = CROPDIIS(), CROPDIIS()
    for call in matrices(scf.RHF(molecule()), 3):
        own = [np.array(matrix) for matrix in call]
        result = mixer.update(*own)
        assert np.array_equal(result, twin.update(*call)) and np.array_equal(own, call)
        for matrix in (*own, result):
            matrix[:] = np.nan


def test_inherited_methods_work_or_say_that_they_do_not():
    mf = solve(scf.RHF(molecule()), CROPDIIS(precondition=False))
    mixer, fock = mf.diis, mf.get_fock().ravel()
    assert np.allclose(mixer.extrapolate(), fock, atol=1e-4) and np.allclose(
        mixer.get_vec(-1), fock, atol=1e-4
    )
    assert np.array_equal(mixer.extrapolate(1), mixer.get_vec(0))
    for call in (lambda: mixer.push_vec(fock), lambda: mixer.push_err_vec(fock), mixer.to_gpu):
        with pytest.raises(NotImplementedError, match="CROPDIIS"):
            call()
    with pytest.raises(RuntimeError, match="No vector"):
        CROPDIIS().extrapolate()
    public = {name for name in dir(scf.diis.DIIS) if not name.startswith("_")}
    assert not [name for name in public if getattr(CROPDIIS, name) is getattr(lib.diis.DIIS, name)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda mixer: pickle.loads(pickle.dumps(mixer))])
def test_a_used_mixer_can_be_copied(clone):
    used = solve(scf.RHF(molecule()), CROPDIIS(space=5)).diis
    twin = clone(used)
    assert repr(twin) == repr(used) and solve(scf.UHF(cation()), twin).converged


def test_the_wrong_mixer_names_the_right_one():
    with pytest.raises(TypeError, match=r"pyscf_crop\.CROPDIIS"):
        solve(scf.RHF(molecule()), VectorCROPDIIS())
    mycc = cc.CCSD(solve(scf.RHF(molecule(basis="sto-3g"))))
    with pytest.raises(TypeError, match="VectorCROPDIIS"):
        solve(mycc, CROPDIIS())
    with pytest.raises(TypeError, match="SCF or coupled-cluster"):
        accelerate(mycc.mol)


def test_accelerate_keeps_the_users_choices():
    mf = scf.RHF(molecule()).set(diis_space=4)
    assert accelerate(mf) is mf and mf.diis.space == 4 and mf.diis_start_cycle == 0
    mf.diis = mine = RCROPDIIS()
    assert accelerate(mf).diis is mine
