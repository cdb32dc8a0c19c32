"""An accelerated object is an ordinary PySCF object, and a run leaves nothing behind."""

import copy
import gc
import pickle
import threading

import numpy as np
import pytest
from helpers import ROUTES, WATER, cation, direct, energies, ks, molecule, solve
from pyscf import scf, solvent
from threadpoolctl import ThreadpoolController

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.plugin.accelerate import Accelerated
from pyscf_crop.support.threads import blas_threads

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])


def coarse(mf):
    mf.grids.level = 0
    return mf


CHANGES = {
    "copy": lambda mf: mf.copy(),
    "copy.copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda mf: pickle.loads(pickle.dumps(mf)),
    "pickle after a run": lambda mf: pickle.loads(pickle.dumps(mf.run(max_cycle=1))).set(max_cycle=50),
    "density_fit": lambda mf: mf.density_fit(),
    "undo_df": lambda mf: mf.density_fit().undo_df(),
    "to_ks": lambda mf: coarse(mf.to_ks("pbe")),
    "to_ks and back": lambda mf: mf.to_ks("pbe").to_hf(),
    "to_uhf": lambda mf: mf.to_uhf(),
    "to_ghf": lambda mf: mf.to_ghf(),
    "x2c": lambda mf: mf.x2c(),
    "solvent": solvent.ddCOSMO,
    "smearing": lambda mf: scf.addons.smearing(mf, sigma=0.1),
    "scanner": lambda mf: mf.as_scanner(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("order", [1, -1], ids=["before", "after"])
@pytest.mark.slow
def test_changes_commute_with_accelerate(change, order):
    mf = scf.RHF(molecule(basis="sto-3g"))
    expected = solve(CHANGES[change](scf.RHF(mf.mol)), conv_tol=1e-13).e_tot
    for step in (accelerate, CHANGES[change])[::order]:
        mf = step(mf)
    assert isinstance(mf, Accelerated) and solve(mf).converged and mf.diis.record
    assert mf.e_tot == pytest.approx(expected, abs=1e-7, rel=0)


@pytest.mark.parametrize(
    "result",
    [
        lambda mf: mf.newton().run().e_tot,
        lambda mf: mf.run().nuc_grad_method().kernel(),
        lambda mf: mf.nuc_grad_method().as_scanner()(mf.mol)[1],
        lambda mf: mf.run().MP2().run().e_tot,
        lambda mf: mf.run().CCSD().run().e_tot,
        lambda mf: mf.run().CASSCF(2, 2).run().e_tot,
        lambda mf: mf.run().TDA().run().e,
        lambda mf: mf.run().Hessian().kernel(),
    ],
)
@pytest.mark.slow
def test_later_methods(result):
    plain, fast = (scf.RHF(molecule(basis="sto-3g")).set(conv_tol=1e-11) for _ in range(2))
    assert np.allclose(result(accelerate(fast)), result(plain), rtol=0, atol=1e-5)


def test_undo_accelerate():
    plain = accelerate(accelerate(scf.RHF(molecule()))).undo_accelerate()
    assert type(plain) is scf.hf.RHF and plain.diis is True and plain.diis_start_cycle == 1


def test_newton_is_not_accelerated_in_silence():
    with pytest.warns(UserWarning, match="no effect on a second-order"):
        assert accelerate(scf.RHF(molecule()).newton()).run().converged


@both_routes
@pytest.mark.parametrize("max_cycle", [1, 2, 50])
@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.slow
def test_the_model_is_freed(route, max_cycle, cached):
    mf, sizes = ROUTES[route](direct(scf.RHF(molecule()))), []
    if cached:
        s, h1e = mf.get_ovlp(), mf.get_hcore()
        mf.get_ovlp, mf.get_hcore = lambda *_: s, lambda *_: h1e
    gc.disable()
    try:
        solve(
            mf, max_cycle=max_cycle, diis_start_cycle=0, callback=lambda _: sizes.append(mf.diis.model_nbytes)
        )
        assert max(sizes) > 0 and mf.diis.model_nbytes == 0
    finally:
        gc.enable()


@both_routes
@pytest.mark.slow
def test_a_copy_that_runs_in_between_changes_nothing(route):
    alone = energies(ROUTES[route](ks(cation())))
    mf, found = ROUTES[route](ks(cation())), []
    other = mf.copy().set(xc="hf")
    solve(mf, callback=lambda scope: found.append(scope["e_tot"]) or other.set(mo_coeff=None).kernel())
    assert other.diis is mf.diis and other.converged
    assert np.allclose(found, alone, rtol=0, atol=1e-9)


@both_routes
def test_copies_in_threads(route):
    mf, barrier = ROUTES[route](scf.RHF(molecule())).set(max_cycle=2, chkfile=None), threading.Barrier(2)
    copies = [mf.copy().reset(molecule(WATER.replace("0.757", y))) for y in ("0.75", "0.9")]
    alone = [solve(each.copy()).e_tot for each in copies]
    threads = [threading.Thread(target=c.set(callback=lambda _: barrier.wait(30)).kernel) for c in copies]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert np.allclose([each.e_tot for each in copies], alone, rtol=0, atol=1e-10)


def test_overlapping_thread_limits_are_undone():
    pools = ThreadpoolController().select(user_api="blas")
    with pools.limit(limits=2):
        before = [pool["num_threads"] for pool in pools.info()]
        first, second = blas_threads(10), blas_threads(10)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert {pool["num_threads"] for pool in pools.info()} == {1}
        second.__exit__(None, None, None)
        assert [pool["num_threads"] for pool in pools.info()] == before


def test_the_users_partial_file_is_left_alone(tmp_path):
    (tmp_path / "a.h5.partial").write_text("mine")
    solve(scf.RHF(molecule()), CROPDIIS(filename=tmp_path / "a.h5"))
    assert (tmp_path / "a.h5.partial").read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_an_unused_restored_history_does_not_stop_a_scanner(tmp_path):
    mf = solve(scf.RHF(molecule()), CROPDIIS(filename=tmp_path / "a.h5"), conv_tol=1e-12)
    scanner = mf.set(diis=CROPDIIS().restore(tmp_path / "a.h5"), conv_tol=1e-9).as_scanner()
    scanner(molecule())
    assert not scanner.diis.record
    moved = molecule(WATER.replace("0.757", "0.8"))
    assert scanner(moved) == pytest.approx(scf.RHF(moved).kernel(), abs=1e-8, rel=0)
