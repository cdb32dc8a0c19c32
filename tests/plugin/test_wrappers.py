"""Dispersion corrections, and other wrappers that define a new subclass for each job."""

import copy
import gc
import weakref
from importlib import import_module

import numpy as np
import pytest
from helpers import count_builds, ks, molecule, solve
from pyscf import lib, scf

from pyscf_crop import accelerate, enable


def with_dispersion(package, mf):
    if package == "pyscf.dispersion":
        return mf.set(disp="d3bj")
    return import_module(f"{package}.pyscf").energy(mf)


def in_field(mf, strength):
    class InField(mf.__class__):
        def get_hcore(self, *args):
            return super().get_hcore(*args) + strength * self.mol.intor("int1e_r")[2]

    return mf.view(InField)


@pytest.mark.parametrize("package", ["dftd3", "dftd4", "pyscf.dispersion"])
@pytest.mark.parametrize("route", ["inside", "outside", "switch"])
@pytest.mark.slow
def test_dispersion(package, route, monkeypatch):
    plain, mf = with_dispersion(package, ks(molecule())), ks(molecule())
    builds = count_builds(plain), count_builds(mf)
    if route == "inside":
        mf = accelerate(mf)
    mf = with_dispersion(package, mf)
    if route == "outside":
        mf = accelerate(mf)
    energy, forces = solve(plain, conv_tol=1e-10).e_tot, plain.nuc_grad_method().kernel()
    assert energy < solve(ks(molecule())).e_tot - 1e-4
    with enable() if route == "switch" else monkeypatch.context():
        assert solve(mf, conv_tol=1e-10).e_tot == pytest.approx(energy, abs=1e-9, rel=0)
        assert len(builds[1]) <= 4  # so it had the early stop
        assert mf.nuc_grad_method().kernel() == pytest.approx(forces, abs=1e-5)
        assert mf.nuc_grad_method().as_scanner()(mf.mol)[1] == pytest.approx(forces, abs=1e-5)
        twins = [mf.copy(), copy.copy(mf), copy.deepcopy(mf)]
        for twin in twins if route == "switch" else [*twins, mf.undo_accelerate()]:
            assert solve(twin).e_tot == pytest.approx(energy, abs=1e-9, rel=0)


@pytest.mark.parametrize("package", ["dftd3", "dftd4"])
@pytest.mark.parametrize("route", ["inside", "outside", "switch"])
def test_a_wrapped_job_is_freed(package, route, monkeypatch):
    mf = ks(molecule(basis="sto-3g"))
    mf = with_dispersion(package, accelerate(mf) if route == "inside" else mf)
    with enable() if route == "switch" else monkeypatch.context():
        solve(accelerate(mf) if route == "outside" else mf)
        grid = weakref.ref(mf.grids)
        del mf
        gc.collect(), gc.collect()  # the second frees the wrapper's class, which ours held
        assert grid() is None


def test_copies_of_two_wrappers_with_one_name_stay_different():
    for strength in (0.01, -0.01):
        expected = solve(in_field(scf.RHF(molecule()), strength)).e_tot
        mf = in_field(accelerate(scf.RHF(molecule())), strength)
        plain = mf.undo_accelerate()
        for twin in (copy.copy(mf), copy.deepcopy(mf), plain):
            assert solve(twin).e_tot == pytest.approx(expected, abs=1e-8, rel=0)
        assert plain.diis is True and not hasattr(plain.TDA(), "undo_accelerate")


def test_a_wrapped_spectrum_keeps_its_own_methods():
    for number in (1, 2):
        td = accelerate(solve(scf.RHF(molecule(basis="sto-3g"))).TDA())

        class Numbered(td.__class__):
            def tag(self, number=number):
                return number

        td = td.view(Numbered)
        assert copy.copy(td).tag() == td.undo_accelerate().tag() == number
        assert np.allclose(td.undo_accelerate().kernel()[0], td.kernel()[0], rtol=0, atol=1e-7)


def test_undo_scanner():
    mf = accelerate(scf.RHF(molecule()))
    assert type(mf.as_scanner().undo_scanner()) is type(mf)


@pytest.mark.parametrize("wrap", [lambda mf: mf, lambda mf: mf.density_fit()])
def test_nothing_of_ours_goes_to_the_gpu(wrap, monkeypatch):
    sent = []
    monkeypatch.setattr(lib, "to_gpu", lambda mf, *_: sent.append(mf) or mf)
    monkeypatch.setattr(import_module("pyscf.scf.hf").RHF, "to_gpu", lambda mf: sent.append(mf) or mf)
    wrap(accelerate(scf.RHF(molecule()))).to_gpu()
    assert sent and all(mf.diis is True and not hasattr(mf, "_crop_settings") for mf in sent)
