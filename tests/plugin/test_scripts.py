"""A script that works with PySCF works with the plugin, and gives the same numbers."""

import inspect

import numpy as np
import pytest
from helpers import capture_log, cation, molecule, solve
from pyscf import hessian, mcscf, scf, tdscf

import pyscf_crop
from pyscf_crop import accelerate
from pyscf_crop.benchmark.studies import downstream
from pyscf_crop.plugin.accelerate import mix_in

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("reference", "names"),
    [
        ("UHF", ["gradient", "MP2", "CCSD(T)", "CISD", "ADC", "TDA", "to_ghf", "newton", "pickle"]),
        ("linear", ["CASCI", "NEVPT2", "to_uhf", "scanner"]),
        ("cell", ["TDA", "to_kscf"]),
        ("k-points", ["TDA", "TDDFT", "k2gamma", "MP2", "to_uhf"]),
    ],
)
def test_what_pyscf_builds_on_an_scf(reference, names):
    assert downstream.differences(reference, names) == (names, [])


def overridden(obj):
    """For each public method of our mixins that another class of `obj` has too, the two signatures."""
    ours = [cls for cls in type(obj).__mro__[1:] if cls.__module__.startswith("pyscf_crop.")]
    for cls in ours:
        for name, method in vars(cls).items():
            parents = [vars(c)[name] for c in type(obj).__mro__[1:] if c not in ours and name in vars(c)]
            is_public = name == "__call__" or not name.startswith("_")
            if is_public and inspect.isfunction(method) and parents and inspect.isfunction(parents[0]):
                yield name, inspect.signature(method), inspect.signature(parents[0])


@pytest.mark.parametrize("reference", downstream.REFERENCES)
def test_each_override_accepts_its_parents_arguments(reference):
    mf = accelerate(downstream.REFERENCES[reference]())
    objects = [mf, mix_in(mf.as_scanner())]
    if reference in ("RHF", "UKS", "k-points"):
        objects += [mf.run().TDA(), *([] if hasattr(mf, "cell") else [mf.Hessian()])]
    pairs = [pair for obj in objects for pair in overridden(obj)]
    assert {"scf", "get_veff", "as_scanner", "__call__"} <= {name for name, *_ in pairs}
    for _, ours, theirs in pairs:
        named = [p.name for p in theirs.parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD][1:]
        ours.bind(None, *named)
        ours.bind(None, **dict.fromkeys(named))


class Uncoupled(hessian.rhf.Hessian):
    def solve_mo1(self, energy, coeff, occ, h1ao, fx=None, *args, **kwargs):
        return super().solve_mo1(energy, coeff, occ, h1ao, np.zeros_like, *args, **kwargs)


class OtherSignature(tdscf.rhf.TDA):
    def kernel(self, *, count=2):
        return super().kernel(nstates=count)


class OwnStart(tdscf.rhf.TDA):
    def get_init_guess(self, mf, nstates=None, wfnsym=None, return_symmetry=False):
        return np.eye(40)[-3:-2], None  # one state, which is not the lowest


class SpinAveraged(scf.uhf.UHF):
    def make_rdm1(self, *args, **kwargs):
        return np.array([np.mean(super().make_rdm1(*args, **kwargs), axis=0)] * 2)


class WithoutLastFunction(scf.uhf.UHF):
    def eig(self, fock, s, *args, **kwargs):
        return super().eig(fock + 10 * np.diag(np.arange(13) == 12), s, *args, **kwargs)


@pytest.mark.parametrize(
    ("method", "make", "run"),
    [
        ("solve_mo1", lambda: Uncoupled(solve(scf.RHF(molecule()))), lambda obj: obj.kernel()),
        ("kernel", lambda: OtherSignature(solve(scf.RHF(molecule()))), lambda obj: obj.kernel(count=1)[0]),
        (
            "get_init_guess",
            lambda: OwnStart(solve(scf.RHF(molecule()))),
            lambda obj: obj.kernel(nstates=1)[0],
        ),
        ("make_rdm1", lambda: SpinAveraged(cation()), lambda obj: solve(obj).e_tot),
        ("eig", lambda: WithoutLastFunction(cation()), lambda obj: solve(obj, max_cycle=30).e_tot),
    ],
)
def test_a_users_override_is_honoured_and_logged(method, make, run):
    expected = run(make())
    with pyscf_crop.enable():
        obj = make()
        log = capture_log(obj, 4)
        assert run(obj) == pytest.approx(expected, abs=2e-5, rel=0)
    assert f"{method} is the user's own" in log.getvalue()


@pytest.mark.parametrize(
    ("atom", "spin", "space"),
    [
        ("C 0 0 0; H 0 0 1.12", 1, (5, 5)),
        ("O 0 0 0; H 0 0 .97", 1, (5, 7)),
        ("N 0 0 0; O 0 0 1.15", 1, (6, 7)),
        ("O 0 0 0; O 0 0 1.21", 0, (6, 8)),
    ],
)
def test_casscf_of_an_unevenly_filled_shell_with_symmetry(atom, spin, space):
    mol = molecule(atom, spin=spin, symmetry=True)
    mf, plain = solve(accelerate(scf.RHF(mol))), solve(scf.RHF(mol))
    assert mf.converged and mf.energy_tot() == pytest.approx(mf.e_tot, abs=1e-8, rel=0)
    expected = mcscf.CASSCF(plain, *space).run().e_tot
    assert expected < mcscf.CASCI(mf, *space).run().e_tot < mf.e_tot
    assert mcscf.CASSCF(mf, *space).run().e_tot == pytest.approx(expected, abs=1e-6, rel=0)


def test_casci_where_pyscf_converges_such_a_shell():
    mol = molecule("C 0 0 0; H 0 0 1.12", "cc-pvdz", spin=1, symmetry=True)
    nelec = {"A1": (3, 3), "E1x": (1, 0), "E1y": (0, 0)}
    plain, mf = (solve(route(scf.ROHF(mol)), irrep_nelec=nelec) for route in (lambda mf: mf, accelerate))
    assert plain.converged
    assert mcscf.CASCI(mf, 5, 5).kernel()[0] == pytest.approx(mcscf.CASCI(plain, 5, 5).kernel()[0], abs=1e-5)


@pytest.mark.parametrize("name", ["X2C", "DKS"])
def test_dft_in_spinors_has_the_model(name):
    def make():
        mf = getattr(molecule("Be"), name)().set(xc="pbe")
        mf.grids.level = 0
        return mf

    mf = accelerate(make())
    log = capture_log(mf, 4)
    assert solve(mf).e_tot == pytest.approx(solve(make()).e_tot, abs=1e-8, rel=0)
    assert all(cycle.model_steps for cycle in mf.diis.record[:2])
    assert "WARN" not in log.getvalue() and "without the response model" not in log.getvalue()
