"""The response model of periodic cells."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROUTES, cell, count_builds, matrices, model_error, solve, with_k
from pyscf import lib
from pyscf.pbc import dft, gto, scf

from pyscf_crop import accelerate
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.model.cell.bloch import BlochGrid, mesh_for
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.scf.pyscf_loop.recognise import system_of

CASES = {case.name: case for case in suite("solids")}


def with_symmetry():
    crystal = cell(a=np.diag([2.2, 2.2, 2.4]), atom="H 0 0 0; H 0 0 .8", space_group_symmetry=True)
    return dft.KRKS(crystal, crystal.make_kpts([2, 2, 1], space_group_symmetry=True), xc="pbe0")


KINDS = {
    "gamma": lambda: dft.RKS(cell(), xc="pbe"),
    "one k-point": lambda: scf.RHF(cell(), kpt=[0.1, 0.2, 0]),
    "ewald": lambda: with_k(scf.KRHF),
    "no exxdiv": lambda: with_k(scf.KRHF, exxdiv=None),
    "spherical cutoff": lambda: with_k(scf.KRHF, exxdiv="vcut_sph"),
    "shifted mesh": lambda: with_k(scf.KUHF, centre=[0.1, 0.25, 0]),
    "screened hybrid": lambda: with_k(dft.KRKS, xc="hse06"),
    "long-range hybrid": lambda: dft.RKS(cell(), xc="camb3lyp"),
    "k symmetry": with_symmetry,
    "sheet": lambda: scf.RHF(cell(dimension=2, a=np.diag([2.2, 2.2, 9]), mesh=[13, 13, 45])),
    "wire": CASES["lih_wire_hf"].build,
    "wire, no exxdiv": lambda: CASES["lih_wire_hf"].build().set(exxdiv=None),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_model_predicts_the_change_of_the_fock_matrix(kind):
    assert model_error(KINDS[kind]()) < 0.1


@pytest.mark.skipif(not hasattr(dft.krkspu, "_set_U"), reason="the term is left to the mixing")
def test_hubbard_term():
    assert model_error(with_k(dft.KUKSpU, U_idx=["H 1s"], U_val=[10.0])) < 0.05


def metal(layers):
    """A chain of hydrogen atoms, long enough for its charge to slosh."""
    atoms = [("H", (0, 0, 1.1 * i + 0.05 * np.sin(i))) for i in range(layers)]
    basis = [[0, [0.5, 1]]]
    lattice = np.diag([1.6, 1.6, 1.1 * layers + 3])
    crystal = gto.M(
        atom=atoms, a=lattice, basis=basis, pseudo="gth-pade", ke_cutoff=12, precision=1e-6, verbose=0
    )
    return scf.addons.smearing(dft.KRKS(crystal, crystal.make_kpts([2, 1, 1])), sigma=0.01).set(conv_tol=1e-8)


@pytest.mark.parametrize("route", ["instance", "accelerate"])
@pytest.mark.parametrize("layers", [4, 14])
@pytest.mark.slow
def test_a_metal_slab_takes_few_builds_however_thick(route, layers):
    mf = ROUTES[route](metal(layers))
    builds = count_builds(mf)
    assert solve(mf).converged and len(builds) <= (7 if route == "accelerate" else 8)
    levels, orbitals = mf.eig(mf.get_fock(), mf.get_ovlp())
    assert np.allclose(mf.get_occ(levels, orbitals), mf.mo_occ, atol=0.01)


@pytest.mark.slow
def test_an_all_electron_cell():
    case = CASES["lih_wire_hf"]
    case = replace(
        case, cell=case.cell | {"dimension": 3, "vectors": np.diag([3.6, 4, 4]).tolist(), "kpts": None}
    )
    ours, theirs = accelerate(case.build()), case.build()
    builds = count_builds(ours), count_builds(theirs)
    assert solve(ours).e_tot == pytest.approx(solve(theirs).e_tot, abs=1e-6) and len(builds[0]) < len(
        builds[1]
    )


def test_bloch_functions_beyond_the_memory_are_made_anew():
    crystal = cell()
    kpts, mesh = crystal.make_kpts([3, 1, 1]), mesh_for(crystal, 25)
    whole, part = (BlochGrid(crystal, kpts, mesh, size * 8 * crystal.nao * mesh.prod()) for size in (3, 1.5))
    assert 3 * part.nbytes == whole.nbytes
    overlap = part.matrices(np.ones((1, part.size)), np.arange(3))[0]
    assert np.allclose(overlap, crystal.pbc_intor("int1e_ovlp", kpts=kpts), atol=1e-3)
    assert np.array_equal(part.density(overlap[None]), whole.density(overlap[None]))


@pytest.mark.slow
def test_a_dense_mesh_keeps_to_max_memory(monkeypatch):
    mf = dft.KRKS(cell(), cell().make_kpts([4, 4, 3]))
    s, dm, fock = matrices(mf, 1)[0]
    system = system_of(s, fock, mf)
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    sizes = [ResponseModel(mf.set(max_memory=m), system, system.point(fock, dm)).nbytes for m in (100, 5.5)]
    assert sizes[1] < min(sizes[0], 5.5e6 - 60 * dm.nbytes)
