"""No verdict on stability rests on the model alone."""

import numpy as np
import pytest
from helpers import capture_log, cation, cell, count_builds, ks, molecule, solve, with_k
from pyscf import dft, lib, scf, sgx, solvent

from pyscf_crop import accelerate, stability
from pyscf_crop.benchmark.studies import verdicts
from pyscf_crop.model.cell import interaction
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.states import modes as search


def hydrogen(length):
    return molecule(f"H 0 0 0; H 0 0 {length}")


def equal_spins(mf):
    guess = np.mean(mf.set(init_guess_breaksym=False).get_init_guess(), axis=0)
    return mf.set(init_guess=np.array([guess, guess]))


def spin_term(dm):
    """A potential that favours a spin density, strongly enough to split the bond of H2."""
    spin = dm[0] - dm[1]
    return 2 * np.array([-spin, spin])


class Subclass(scf.uhf.UHF):
    def get_veff(self, mol=None, dm=None, *_):
        return np.array(super().get_veff(mol, dm)) + spin_term(dm)


def wrapped(mol):
    mf = scf.UHF(mol)
    inner = mf.get_veff
    return mf.set(get_veff=lambda mol, dm, *_: np.array(inner(mol, dm)) + spin_term(dm))


def own_functional(mol):
    return ks(mol, "lda", dft.UKS).define_xc_("3*lda,", "LDA")


@pytest.mark.parametrize(
    ("make", "lacks"),
    [
        (lambda: Subclass(hydrogen(0.8)), "the class Subclass"),
        (lambda: wrapped(hydrogen(0.8)), "the object's own get_veff"),
        (lambda: own_functional(hydrogen(1.2)), "the user's functional"),
        (lambda: solvent.ddCOSMO(scf.UHF(hydrogen(1.5))), "the solvent"),
        (lambda: sgx.sgx_fit(scf.UHF(hydrogen(1.5))), "seminumerical exchange"),
        (lambda: ks(hydrogen(1.9), "n12", dft.UKS), "the functional, which needs a finer grid"),
        (lambda: dft.UKSpU(hydrogen(1.3), xc="lda", U_idx=["H 1s"], U_val=[4.0]), "the Hubbard term"),
    ],
)
@pytest.mark.slow
def test_a_term_that_the_model_lacks_is_named_and_counted(make, lacks):
    mf = solve(equal_spins(make()))
    result = stability(mf)
    assert lacks in result.model_lacks and not result.stable
    assert result.eigenvalue == pytest.approx(verdicts.lowest_curvature(mf), abs=2e-3)


@pytest.mark.slow
def test_a_cell_says_what_its_cutoff_and_its_memory_leave_out(monkeypatch):
    from pyscf.pbc.scf import KRHF

    mf = solve(with_k(KRHF, cell()))
    monkeypatch.setattr(search, "ROUNDS", 0)  # only the report matters here
    monkeypatch.setattr(interaction, "CUTOFFS", (2.0,))
    monkeypatch.setattr(interaction, "_exchange_points", lambda *_: 0)
    assert stability(mf).model_lacks == ("the orbitals beyond 2 Eh", "exact exchange, for lack of memory")


@pytest.mark.parametrize(
    "make", [lambda: scf.RHF(molecule()), lambda: ks(molecule()), lambda: scf.UHF(cation())]
)
def test_the_common_case_costs_two_builds(make):
    mf = solve(make())
    builds, result = count_builds(mf), stability(mf)
    assert result.stable and not result.model_lacks and result.real_products == len(builds) == 2


@pytest.fixture(params=[0, 0.3, -1])
def wrong_model(request, monkeypatch):
    about = ResponseModel.about

    def wrong(model, reference):
        right = about(model, reference)
        return lambda dm: request.param * right(dm)

    monkeypatch.setattr(ResponseModel, "about", wrong)


def test_a_model_that_a_real_product_contradicts_is_set_aside(wrong_model):
    mf = solve(equal_spins(scf.UHF(hydrogen(1.4))))
    result = stability(mf)
    assert not (result.stable or result.model_lacks)
    assert result.eigenvalue == pytest.approx(verdicts.lowest_curvature(mf), abs=1e-3)


def test_a_false_mode_of_the_model_draws_no_warning(monkeypatch):
    about = ResponseModel.about
    mf = accelerate(equal_spins(scf.UHF(hydrogen(1.0))))
    log, builds, seen = capture_log(mf, 2), count_builds(mf), []

    def exaggerate(scope):
        seen.append(len(builds))
        if scope["scf_conv"]:
            monkeypatch.setattr(ResponseModel, "about", lambda *args: lambda dm: 3 * about(*args)(dm))

    assert solve(mf, callback=exaggerate).converged and "saddle" not in log.getvalue()
    assert len(builds) == seen[-1] + 1


def test_a_search_that_has_not_converged_never_says_stable(monkeypatch):
    monkeypatch.setattr(search, "ROUNDS", 1)
    mf = accelerate(scf.RHF(molecule()), stable=True)
    log = capture_log(mf, 3)
    result = stability(solve(mf))
    assert not (result.stable or result.decided) and result.unrestricted_lower is None
    assert log.getvalue().count("not known to be stable") == 2 and "is stable" not in log.getvalue()


def test_confirmations_that_run_out_lead_to_the_whole_search(monkeypatch):
    mf = solve(equal_spins(scf.UHF(molecule("Li 0 0 0; H 0 0 2.2"))))
    usual = stability(mf)
    monkeypatch.setattr(search, "CONFIRMATIONS", 0)
    monkeypatch.setattr(search, "RESIDUAL", 1e-5)
    monkeypatch.setattr("pyscf_crop.scf.solution.analysis.NEGATIVE", usual.eigenvalue - 1e-5)
    monkeypatch.setattr(search, "SOFT", usual.eigenvalue + 1e-3)
    assert stability(mf).real_products > usual.real_products + 6


WRAPPERS = {
    "sgx": sgx.sgx_fit,
    "solvent": solvent.ddCOSMO,
    "fitting": lambda mf: mf.density_fit(),
    "x2c": lambda mf: mf.x2c(),
    "DIIS again": lambda mf: mf.set(diis=True),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("order", [1, -1], ids=["after", "before"])
@pytest.mark.slow
def test_stable_works_beside_any_wrapper(wrapper, order):
    mf = equal_spins(scf.UHF(hydrogen(2.5)))
    for step in (lambda mf: accelerate(mf, stable=True), WRAPPERS[wrapper])[::order]:
        mf = step(mf)
    assert solve(mf).converged and mf.spin_square()[0] > 0.9


def test_stable_refuses_a_second_order_solver_before_it_runs():
    with pytest.raises(NotImplementedError, match="newton"):
        accelerate(scf.RHF(molecule()).newton(), stable=True)
    mf = accelerate(scf.RHF(molecule()), stable=True).newton()
    with pytest.raises(NotImplementedError, match="newton"):
        mf.kernel()
    assert mf.mo_coeff is None


@pytest.mark.parametrize("conv_tol", [1e-4, 1e-6, 1e-11])
@pytest.mark.parametrize(
    ("atom", "spin", "basis", "lower"),
    [
        ("O 0 0 0; H 0 0 .97", 1, "6-31g", True),
        ("H 0 0 0; H 0 0 1", 2, "6-31g", False),
        ("N", 3, "sto-3g", False),
    ],
)
def test_unrestricted_lower_does_not_follow_conv_tol(conv_tol, atom, spin, basis, lower):
    mf = solve(scf.ROHF(molecule(atom, basis, spin=spin)), conv_tol=conv_tol)
    assert stability(mf).unrestricted_lower is lower


def test_unknown_code_is_not_asked_about_two_spins():
    mf = scf.RHF(hydrogen(2.5))
    inner = mf.get_veff
    mf.get_veff = lambda *args: inner(*args)
    assert stability(solve(mf)).unrestricted_lower is None


@pytest.mark.parametrize("seed", [2, 3, 6, 8, 11, 13])
@pytest.mark.slow
def test_a_slice_of_the_benchmark(seed, monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    _, result, expected, wrong = verdicts.compare(seed)
    assert not wrong and result.eigenvalue == pytest.approx(expected, abs=2e-3)
