"""If PySCF drops a private name, the feature that needs it steps aside with a message."""

import inspect
import re
from pathlib import Path

import pytest
from helpers import capture_log, ks, molecule, solve, with_k
from pyscf import cc, dft, scf
from pyscf.pbc import dft as pbc_dft

import pyscf_crop
from pyscf_crop import accelerate, stability
from pyscf_crop.compat import frames, private

pytestmark = pytest.mark.usefixtures("model_at_once")

PACKAGE = Path(pyscf_crop.__file__).parent


def direct(method=scf.RHF):
    mf = method(molecule())
    mf._is_mem_enough = lambda: False
    return mf


JOBS = {
    "_numint": lambda: ks(molecule()),
    "_xc_type": lambda: ks(molecule()),
    "_to_numint1c": lambda: ks(molecule(basis="sto-3g"), "lda", dft.GKS),
    "_eri": direct,
    "_is_mem_enough": direct,
    "_opt": lambda: direct(scf.GHF),
    "_bas": lambda: scf.RHF(molecule()),
    "_finalize": direct,
    "_transfer_attrs_": direct,
    "_set_U": lambda: with_k(pbc_dft.KRKSpU, U_idx=["H 1s"], U_val=[4.0]),
    "_make_minao_lo": lambda: with_k(pbc_dft.KRKSpU, U_idx=["H 1s"], U_val=[4.0]),
}
ELSEWHERE = {"_scf", "_buffer"}  # have tests of their own


@pytest.fixture
def hide(monkeypatch):
    """From this package alone: PySCF itself would use the name's successor."""

    def hide(hidden):
        monkeypatch.setattr(
            private, "hasattr", lambda owner, name: name != hidden and hasattr(owner, name), False
        )

    return hide


def test_no_other_file_uses_a_private_name():
    sources = {
        path: path.read_text(encoding="utf-8")
        for path in PACKAGE.rglob("*.py")
        if "studies" not in path.parts
    }
    own = set(
        re.findall(r"(?:def |self\.|^ +)(_[a-z]\w*)(?:\(|[:,]| =)", "".join(sources.values()), re.MULTILINE)
    )
    for path, source in sources.items():
        used = set(re.findall(r"""[."](_[a-zA-Z]\w*)""", source)) - own - {"_exit", "_replace", "_crop_"}
        assert path.name == "private.py" or not used, (path.name, used)
        assert path.name == "frames.py" or not re.search("f_locals|f_back|currentframe", source), path.name


def test_every_required_name_is_tested():
    assert set(re.findall(r'_get\([^"]*"(\w+)"\)', inspect.getsource(private))) == {*JOBS, *ELSEWHERE}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_without_an_attribute(name, hide, monkeypatch):
    expected, mf = solve(JOBS[name]()).e_tot, JOBS[name]()
    log = capture_log(mf, 2)
    hide(name)
    assert solve(accelerate(mf)).converged and mf.e_tot == pytest.approx(expected, abs=1e-8, rel=0)
    assert "this version of PySCF has no" in log.getvalue()
    assert hasattr(mf, "cell") or stability(mf).stable


def renamed(function, name):
    scope = dict(function.__globals__)
    exec(re.sub(rf"(?<![.\w]){name}\b", f"{name}_renamed", inspect.getsource(function)), scope)
    return scope[function.__name__]


@pytest.mark.parametrize("name", [name for name in frames.LOOP if name not in ("dm0", "conv_check", "s1e")])
@pytest.mark.slow
def test_without_a_variable_of_the_loop(name, monkeypatch):
    expected = solve(direct()).e_tot
    monkeypatch.setattr(scf.hf, "kernel", renamed(scf.hf.kernel, name))
    mf = accelerate(direct(), stable=True)
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot == pytest.approx(expected, abs=1e-8, rel=0)
    assert f"has no variable {name} " in log.getvalue() and "is stable" in log.getvalue()


@pytest.mark.parametrize("name", ["dm0", "conv_check", "s1e", "level_shift_factor"])
@pytest.mark.slow
def test_without_a_variable_that_is_also_a_keyword(name, monkeypatch):
    """Renaming these would break PySCF's own calls, so the package looks for another name."""
    group = "GET_FOCK" if name in frames.GET_FOCK else "LOOP"
    monkeypatch.setattr(frames, group, tuple(n + "_old" * (n == name) for n in getattr(frames, group)))
    mf = accelerate(direct())
    log = capture_log(mf, 2)
    assert solve(mf).e_tot == pytest.approx(solve(direct()).e_tot, abs=1e-8, rel=0)
    assert f"has no variable {name}_old" in log.getvalue()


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
