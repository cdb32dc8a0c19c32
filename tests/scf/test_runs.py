"""A used mixer must take exactly the steps of a new one."""

import gc
import weakref

import numpy as np
import pytest
from helpers import (
    MIXERS,
    WATER,
    cation,
    direct,
    energies,
    hubbard,
    ks,
    matrices,
    molecule,
    set_repulsion,
    solve,
)
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate

STRETCHED = WATER.replace("0.757", "0.8")
SEQUELS = {
    "same again": lambda mf: mf.set(mo_coeff=None),
    "from the result": lambda mf: mf,
    "other functional": lambda mf: mf.set(xc="lda,vwn"),
    "other geometry": lambda mf: mf.reset(molecule(STRETCHED)),
    "other size": lambda mf: ks(molecule(basis="sto-3g")),
    "other spin": lambda mf: scf.ROHF(cation()),
}


@pytest.mark.parametrize("sequel", SEQUELS)
@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"diis_start_cycle": 0},
        {"max_cycle": 2},
        {"diis_start_cycle": 0, "max_cycle": 1},
        {"level_shift": 0.2},
    ],
)
@pytest.mark.slow
def test_second_run(sequel, setting):
    def second(mixer):
        mf = solve(ks(molecule()), CROPDIIS(), **setting)
        used = mf.diis
        mf = SEQUELS[sequel](mf).set(**setting | {"max_cycle": 4})
        return energies(mf, mixer or used), [len(cycle.weights) for cycle in mf.diis.record]

    (reused, sizes), (fresh, fresh_sizes) = second(None), second(CROPDIIS())
    assert np.allclose(reused, fresh, rtol=0, atol=1e-9)
    assert sizes == fresh_sizes or len(fresh) == 1  # a run that stops at once never calls the mixer


@pytest.mark.parametrize("cls", MIXERS)
@pytest.mark.parametrize("setting", [{}, {"diis_start_cycle": 0}, {"level_shift": 0.5}])
@pytest.mark.slow
def test_model_hamiltonian_with_the_same_matrices(cls, setting):
    mf = solve(hubbard(2), cls(), **setting)
    set_repulsion(mf, 4)
    reused, fresh = energies(mf, mo_coeff=None), energies(hubbard(4), cls(), **setting)
    assert np.allclose(reused, fresh, rtol=0, atol=1e-9)
    assert mf.converged and max(len(cycle.weights) for cycle in mf.diis.record) > 2


def test_scanner():
    ours, theirs = accelerate(scf.RHF(molecule())).as_scanner(), scf.RHF(molecule()).as_scanner()
    for atom in (WATER, STRETCHED, STRETCHED.replace("0.8", "0.8001"), "F 0 0 0; H 0 0 0.9"):
        assert ours(molecule(atom)) == pytest.approx(theirs(molecule(atom)), abs=1e-8, rel=0)
        assert ours.converged and len(ours.diis.record[0].weights) == 1


def test_a_get_fock_that_edits_the_result_keeps_its_history():
    mf = scf.RHF(molecule())
    original, field = mf.get_fock, 1e-9 * mf.mol.intor("int1e_r")[2]
    mf.get_fock = lambda *args, **kwargs: original(*args, **kwargs) + field
    assert solve(mf, CROPDIIS(precondition=False)).diis.get_num_vec() > 4


def test_own_loop_through_get_fock():
    mf, mixer = scf.RHF(molecule()), CROPDIIS()
    dm = mf.get_init_guess()
    for cycle in range(6):
        levels, orbitals = mf.eig(mf.get_fock(dm=dm, cycle=cycle, diis=mixer), mf.get_ovlp())
        dm = mf.make_rdm1(orbitals, mf.get_occ(levels, orbitals))
    assert len(mixer.record) == 5 and mf.energy_tot(dm) == pytest.approx(mf.kernel(), abs=1e-8, rel=0)


def test_three_argument_calls_start_afresh_on_a_new_overlap():
    mixer = CROPDIIS()
    for atom in (WATER, STRETCHED):
        for call in matrices(scf.RHF(molecule(atom)), 3):
            mixer.update(*call)
        assert mixer.get_num_vec() == 3


def test_model_and_calculation_are_freed_without_the_garbage_collector():
    mixer, sizes = CROPDIIS(), []
    gc.disable()
    try:
        mf = solve(direct(scf.RHF(molecule())), mixer, callback=lambda _: sizes.append(mixer.model_nbytes))
        assert max(sizes) > 0 and mixer.model_nbytes == 0
        alive = weakref.ref(mf)
        del mf
        assert alive() is None
    finally:
        gc.enable()
