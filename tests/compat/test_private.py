"""If PySCF drops a private name, the feature that needs it steps aside with a message."""

import pytest
from helpers import capture_log, direct, ks, molecule, solve, with_k
from pyscf import cc, dft, scf
from pyscf.pbc import dft as pbc_dft

from pyscf_crop import accelerate, stability
from pyscf_crop.compat import frames, private


def water(method=scf.RHF):
    return direct(method(molecule()))


JOBS = {
    "_numint": lambda: ks(molecule()),
    "_xc_type": lambda: ks(molecule()),
    "_to_numint1c": lambda: ks(molecule(basis="sto-3g"), "lda", dft.GKS),
    "_eri": water,
    "_is_mem_enough": water,
    "_opt": lambda: water(scf.GHF),
    "_bas": lambda: scf.UHF(molecule(charge=1, spin=1)),
    "_finalize": water,
    "_transfer_attrs_": water,
    "_set_U": lambda: with_k(pbc_dft.KRKSpU, U_idx=["H 1s"], U_val=[4.0]),
    "_make_minao_lo": lambda: with_k(pbc_dft.KRKSpU, U_idx=["H 1s"], U_val=[4.0]),
}


@pytest.fixture
def hide(monkeypatch):
    """From this package alone: PySCF itself would use the name's successor."""

    def hide(hidden):
        monkeypatch.setattr(
            private, "hasattr", lambda owner, name: name != hidden and hasattr(owner, name), False
        )

    return hide


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_without_an_attribute(name, hide, monkeypatch):
    expected, mf = solve(JOBS[name]()).e_tot, JOBS[name]()
    log = capture_log(mf, 2)
    hide(name)
    assert solve(accelerate(mf)).converged and mf.e_tot == pytest.approx(expected, abs=1e-8, rel=0)
    assert "this version of PySCF has no" in log.getvalue()
    assert hasattr(mf, "cell") or stability(mf).stable


@pytest.mark.parametrize(
    ("group", "name"),
    [("LOOP", "dm0"), ("LOOP", "mf_diis"), ("LOOP", "log"), ("GET_FOCK", "level_shift_factor")],
)
@pytest.mark.slow
def test_without_a_variable_of_the_loop(group, name, monkeypatch):
    """The package looks for another name, as if PySCF had changed it."""
    monkeypatch.setattr(frames, group, tuple(n + "_old" * (n == name) for n in getattr(frames, group)))
    mf = accelerate(water(), stable=True)
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot == pytest.approx(solve(water()).e_tot, abs=1e-8, rel=0)
    assert f"has no variable {name}_old " in log.getvalue() and "is stable" in log.getvalue()


@pytest.mark.parametrize("name", ["_scf", "istep"])
@pytest.mark.slow
def test_coupled_cluster_without_its_names(name, hide, monkeypatch):
    mf = solve(scf.RHF(molecule(basis="sto-3g")))
    expected = solve(cc.CCSD(mf)).e_tot
    hide(name)
    if name == "istep":

        def run_diis(self, t1, t2, step, change, energy_change, mixer):
            return self.vector_to_amplitudes(mixer.update(self.amplitudes_to_vector(t1, t2)))

        monkeypatch.setattr(cc.ccsd.CCSD, "run_diis", run_diis)
    with pytest.warns(UserWarning, match=name):
        assert solve(accelerate(cc.CCSD(mf))).e_tot == pytest.approx(expected, abs=1e-6, rel=0)


def test_the_benchmark_without_the_size_of_pyscfs_history(hide):
    from pyscf_crop.benchmark.measure import measure
    from pyscf_crop.benchmark.runner import WARM_UP

    hide("_buffer")
    result = measure(WARM_UP, "cdiis", 1e-6, 50)
    assert result.converged and result.history_bytes is None
