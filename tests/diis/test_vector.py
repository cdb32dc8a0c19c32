import numpy as np
import pytest
from helpers import WATER, cation, molecule, solve
from pyscf import cc, lib, scf

from pyscf_crop import VectorCROPDIIS, accelerate
from pyscf_crop.solvers import root

TIGHT = {"conv_tol": 1e-10, "conv_tol_normt": 1e-8, "max_cycle": 100}
D = np.linspace(0.1, 1.5, 40)


def complex_ccsd():
    mf = solve(scf.GHF(molecule(basis="sto-3g")))
    mf.mo_coeff = mf.mo_coeff * np.exp(1j * np.arange(14))
    try:
        cc.GCCSD(mf).ao2mo()
    except AssertionError:
        pytest.skip("this PySCF has no complex coupled cluster")
    return cc.GCCSD(mf)


def rccsd(atom=WATER):
    return cc.CCSD(solve(scf.RHF(molecule(atom))))


CALCULATIONS = {
    "rccsd": rccsd,
    "stretched": lambda: rccsd("O 0 0 0; H 0 1.9 1.47; H 0 -1.9 1.47"),
    "uccsd": lambda: cc.CCSD(solve(scf.UHF(cation(basis="sto-3g")))),
    "gccsd": lambda: cc.GCCSD(solve(scf.GHF(molecule(basis="sto-3g")))),
    "complex": complex_ccsd,
}


@pytest.mark.parametrize("name", CALCULATIONS)
@pytest.mark.slow
def test_amplitudes_and_lambda_match_pyscf(name):
    theirs = solve(CALCULATIONS[name](), **TIGHT)
    ours = solve(CALCULATIONS[name](), VectorCROPDIIS(), **TIGHT)
    assert ours.converged and ours.e_corr == pytest.approx(theirs.e_corr, abs=1e-8)
    vectors = 12 if name == "stretched" else 6
    assert ours.diis.nbytes <= vectors * ours.amplitudes_to_vector(ours.t1, ours.t2).nbytes
    ours.solve_lambda()
    assert ours.converged_lambda and np.allclose(
        ours.make_rdm1(ao_repr=True), theirs.make_rdm1(ao_repr=True), atol=1e-6
    )


@pytest.mark.parametrize("first_cycles", [1, 3, 50])
@pytest.mark.parametrize("sequel", ["solve_lambda", "kernel"])
@pytest.mark.slow
def test_a_used_mixer_takes_the_steps_of_a_new_one(first_cycles, sequel):
    def norms(reuse):
        mycc = solve(rccsd(), VectorCROPDIIS(), max_cycle=first_cycles).set(max_cycle=5)
        mycc.diis = mycc.diis if reuse else VectorCROPDIIS()
        getattr(mycc, sequel)()
        return [cycle.control_norm for cycle in mycc.diis.record]

    assert np.allclose(norms(True), norms(False), rtol=1e-3, atol=1e-10, equal_nan=True)


@pytest.mark.slow
def test_scanner():
    ours, theirs = rccsd().set(diis=VectorCROPDIIS(), **TIGHT).as_scanner(), rccsd().set(**TIGHT).as_scanner()
    for atom in (WATER, WATER.replace("0.757", "0.7571")):
        assert ours(molecule(atom)) == pytest.approx(theirs(molecule(atom)), abs=1e-8, rel=0)


@pytest.mark.slow
def test_large_vectors_go_to_disk_in_blocks(monkeypatch):
    mf = solve(scf.RHF(molecule()))  # one for both, since rounding chooses the orbitals' signs
    in_memory = solve(cc.CCSD(mf), VectorCROPDIIS())
    monkeypatch.setattr(lib.diis, "INCORE_SIZE", 100)
    monkeypatch.setattr(lib.diis, "BLOCK_SIZE", 300)
    on_disk = solve(cc.CCSD(mf), VectorCROPDIIS())
    assert on_disk.e_corr == pytest.approx(in_memory.e_corr, abs=1e-12)
    assert not isinstance(on_disk.diis._history._x, np.ndarray)
    assert np.allclose(on_disk.diis.extrapolate(), in_memory.diis.extrapolate())
    assert isinstance(solve(rccsd(), VectorCROPDIIS(incore=True)).diis._history._x, np.ndarray)


def step(x):
    return x + 1 - D * x - 0.01 * x**2


def test_without_the_safeguard_it_is_crop_anderson():
    expected = []
    root(
        lambda x: step(x) - x,
        0 * D,
        method="crop-anderson",
        depth=2,
        maxiter=8,
        callback=lambda x, _: expected.append(x),
    )
    mixer, x = VectorCROPDIIS(space=3, safeguard=False), 0 * D
    for point in expected:
        x = mixer.update(step(x), xerr=step(x) - x)
        assert np.allclose(x, point)


@pytest.mark.parametrize("options", [{}, {"space": 2}, {"space": 8, "min_space": 3}, {"damp": 0.2}])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.slow
def test_own_loop_twice(options, given):
    mixer = VectorCROPDIIS(**options)
    for _ in range(2):
        x = np.zeros((5, 8))
        for _ in range(200):
            result = step(x.ravel()).reshape(5, 8)
            if np.linalg.norm(result - x) < 1e-9:
                break
            x = mixer.update(result, result - x if given else None)
        assert np.allclose(step(x.ravel()), x.ravel(), rtol=0, atol=1e-9)


def test_non_finite_vector_leaves_the_history_intact():
    mixer, twin, x = VectorCROPDIIS(), VectorCROPDIIS(), 0 * D
    for _ in range(5):
        with pytest.raises(ValueError, match="NaN or infinity"):
            mixer.update(x * np.nan)
        expected, x = twin.update(step(x)), mixer.update(step(x))
        assert np.array_equal(x, expected)


@pytest.mark.parametrize("distance", [1.7, 2.0])
@pytest.mark.slow
def test_a_stretched_triple_bond_is_not_lost(distance, tmp_path):
    mf = solve(scf.RHF(molecule(f"N 0 0 0; N 0 0 {distance}", "sto-3g", symmetry=True)))
    cycles = [], []
    theirs = solve(cc.CCSD(mf), callback=cycles[0].append)
    ours = solve(accelerate(cc.CCSD(mf)), callback=cycles[1].append, diis_file=str(tmp_path / "a.h5"))
    assert ours.converged and ours.e_corr == pytest.approx(theirs.e_corr, abs=1e-5)
    assert len(cycles[1]) <= len(cycles[0]) + 2 and ours.diis.get_num_vec() <= 6
    assert VectorCROPDIIS().restore(tmp_path / "a.h5").get_num_vec() == ours.diis.get_num_vec()


def test_nan_amplitudes_are_reported():
    mycc = accelerate(rccsd()).set(max_cycle=2)
    with pytest.warns(RuntimeWarning, match="amplitudes contain NaN"):
        mycc.kernel(*(np.nan * t for t in mycc.init_amps()[1:]))
