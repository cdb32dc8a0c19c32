"""The objects that solutions, flip_spin and undo_accelerate hand out are the user's own."""

import sqlite3
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import cell, direct, ks, molecule, solve
from pyscf import df, dft, qmmm, scf, sgx
from pyscf.geomopt import geometric_solver
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import scf as pbc_scf

from pyscf_crop import accelerate, flip_spin, solutions, stability
from pyscf_crop.compat.copies import independent_copy

CHAIN = "H 0 0 0; H 0 0 2; H 0 0 4; H 0 0 6"
HERE, ELSEWHERE = "H 0 0 0; H 0 0.2 2.2", "H 0 0 0; H 0 0.3 1.7"


def in_solvent(mf, model):
    mf = getattr(mf, model)()
    mf.with_solvent.lebedev_order = 7
    return mf


def with_saved_integrals(mf, folder):
    mf = mf.density_fit()
    mf.with_df._cderi_to_save = str(folder / "cderi.h5")
    return mf


def with_integrals_on_disk(mf, _):
    mf = mf.density_fit()
    mf.with_df.max_memory = 0
    return mf


def with_own_hamiltonian(mf, _):
    mf.get_hcore = lambda *_: 1.01 * scf.hf.get_hcore(mf.mol)
    return mf


WRAPPERS = {
    "none": lambda mf, _: mf,
    "grid": lambda mf, _: ks(mf.mol, "lda", dft.UKS),
    "direct": lambda mf, _: direct(mf),
    "fitting": lambda mf, _: mf.density_fit(),
    "saved fitting": with_saved_integrals,
    "fitting on disk": with_integrals_on_disk,
    "range-separated fitting": lambda mf, folder: with_saved_integrals(ks(mf.mol, "camb3lyp"), folder),
    "seminumerical": lambda mf, _: sgx.sgx_fit(mf),
    "x2c": lambda mf, _: mf.x2c(),
    "pcm": lambda mf, _: in_solvent(mf, "PCM"),
    "ddcosmo": lambda mf, _: in_solvent(mf, "ddCOSMO"),
    "dftd3": lambda mf, _: import_module("dftd3.pyscf").energy(mf),
    "dftd4": lambda mf, _: import_module("dftd4.pyscf").energy(mf),
    "disp": lambda mf, _: mf.set(disp="d3bj"),
    "charges": lambda mf, _: qmmm.mm_charge(mf, [(0, 3, 1)], [0.3]),
    "closure": with_own_hamiltonian,
    "dynamic shift": lambda mf, _: scf.addons.dynamic_level_shift(mf),
    "checkpoint": lambda mf, folder: mf.set(chkfile=str(folder / "job.chk")),
}
COPIES = {
    "flip_spin": lambda mf: flip_spin(mf, 1).run(),
    "solutions": lambda mf: solutions(mf, effort=0)[0].mf,
    "undo_accelerate": lambda mf: accelerate(mf).undo_accelerate().set(chkfile=None),
}


def results(mf):
    summary = {name: float(value) for name, value in mf.scf_summary.items()}
    charges = (getattr(getattr(mf, "with_solvent", None), "_intermediates", None) or {}).get("q", [])
    found = np.hstack([*summary.values(), charges, mf.mol.atom_coords().ravel()])
    found = np.hstack([found, mf.energy_tot(), mf.nuc_grad_method().kernel().ravel()])
    mf.scf_summary.update(summary)
    return found


def use(mf):
    mf.kernel()
    mf.nuc_grad_method().as_scanner()(ELSEWHERE)
    mf.mol.set_geom_("H 0 0 0; H 0 0 1.5")
    mf.reset(mf.mol).kernel()


@pytest.mark.parametrize("make_copy", COPIES)
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.slow
def test_neither_side_can_change_the_other(wrapper, make_copy, tmp_path):
    mf = WRAPPERS[wrapper](scf.UHF(molecule(HERE, spin=2)).set(chkfile=None), tmp_path).run()
    results(mf)  # after an analysis, the charges are those of the final density
    before = results(mf)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    moved, kept = COPIES[make_copy](mf), COPIES[make_copy](mf)
    results(kept)
    its_own = results(kept)
    use(moved)
    assert results(mf) == pytest.approx(before, abs=1e-9)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    use(mf)
    assert results(kept) == pytest.approx(its_own, abs=1e-9)


def test_the_solutions_share_their_integrals_but_not_their_geometry():
    found = solutions(scf.UHF(molecule(CHAIN, "cc-pvdz")).density_fit("cc-pvqz-jkfit"), effort=0.5)
    first, second = (one.mf for one in found[:2])
    assert np.shares_memory(first.with_df._cderi, second.with_df._cderi)
    first.as_scanner()("H 0 0 0; H 0 0 1; H 0 0 3; H 0 0 4")
    assert second.energy_tot() == pytest.approx(found[1].energy, abs=1e-8, rel=0)


@pytest.mark.slow
def test_the_fitting_of_a_cell():
    mf = solve(pbc_scf.UHF(cell()).density_fit())
    copy, saved = independent_copy(mf), Path(mf.with_df._cderi).read_bytes()
    assert copy.energy_tot() == pytest.approx(mf.e_tot, abs=1e-8, rel=0)
    copy.reset(cell(atom="H 0 0 0; H .3 .2 .9")).kernel()
    assert Path(mf.with_df._cderi).read_bytes() == saved and abs(copy.e_tot - mf.e_tot) > 1e-4


@pytest.mark.slow
def test_what_a_part_makes_again_by_itself_need_not_be_copied():
    mf = solve(pbc_dft.UKS(cell()).multigrid_numint())
    assert independent_copy(mf).energy_tot() == pytest.approx(mf.e_tot, abs=1e-8, rel=0)


def test_a_function_of_a_script_gets_the_copy_for_the_global_object():
    script = {"mf": scf.UHF(molecule(HERE, spin=2)), "scf": scf}
    exec("mf.get_hcore = lambda *_: 1.01 * scf.hf.get_hcore(mf.mol)", script)
    broken = flip_spin(solve(script["mf"]), 1)
    expected = flip_spin(solve(with_own_hamiltonian(scf.UHF(molecule(ELSEWHERE, spin=2)), None)), 1).kernel()
    assert broken.reset(molecule(ELSEWHERE)).kernel() == pytest.approx(expected, abs=1e-7, rel=0)


def test_what_cannot_be_copied_is_named():
    mf = solve(scf.UHF(molecule(HERE, spin=2)).density_fit())
    mf.with_df.store = sqlite3.connect(":memory:")
    for make_copy in COPIES.values():
        with pytest.raises(NotImplementedError, match=r"mf\.with_df\.store holds a Connection"):
            make_copy(mf)


def test_an_analysis_leaves_the_surface_charges_alone():
    mf = solve(in_solvent(scf.UHF(molecule("Li 0 0 0; H 0 0 3")), "PCM"))
    before = mf.with_solvent._intermediates["q"].copy()
    stability(mf)
    assert np.array_equal(mf.with_solvent._intermediates["q"], before)


def test_supplied_integrals_and_grid_points_are_kept():
    def job(spin):
        mf = ks(molecule(HERE, spin=spin), "pbe0", dft.UKS).density_fit()
        mf.with_df._cderi = df.incore.cholesky_eri(mf.mol, auxbasis="sto-3g")
        mf.grids.build()
        mf.grids.weights = 1.02 * mf.grids.weights
        return mf

    broken = flip_spin(solve(job(2)), 1).run()
    assert broken.e_tot == pytest.approx(job(0).kernel(broken.make_rdm1()), abs=1e-8, rel=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.UHF(molecule(HERE)).set(nelec=(2, 0)),
        lambda: scf.ROHF(molecule(HERE, spin=-2, symmetry=True)),
        lambda: scf.UHF(molecule(HERE, spin=2, magmom=[1, 1], symmetry=True)),
    ],
)
def test_the_spin_may_be_given_in_any_way(make):
    expected = flip_spin(solve(scf.UHF(molecule(HERE, spin=2))), 1).kernel()
    broken = flip_spin(solve(make()), 1)
    assert broken.as_scanner()(HERE) == pytest.approx(expected, abs=1e-8, rel=0)
    assert broken.mol.spin == 0 and broken.mol.magmom in ([0, 0], [1, -1])


def test_a_checkpoint_guess_is_read_and_not_overwritten(tmp_path):
    path = tmp_path / "job.chk"
    higher = flip_spin(solve(scf.UHF(molecule(CHAIN, spin=4))), [2, 3]).run(chkfile=str(path))
    saved = path.read_bytes()
    found = solutions(scf.UHF(molecule(CHAIN)).set(chkfile=str(path), init_guess="chk"), effort=0)
    assert min(abs(one.energy - higher.e_tot) for one in found) < 1e-7 and path.read_bytes() == saved


@pytest.mark.parametrize("symmetry", [False, True])
@pytest.mark.parametrize("method", [scf.UHF, lambda mol: import_module("dftd3.pyscf").energy(scf.ROHF(mol))])
def test_a_flipped_states_gradient_is_the_slope_of_its_energy(method, symmetry):
    mol = molecule("H 0 0 0; H 0 0 3; H 0 0 6; H 0 0 9", spin=4, symmetry=symmetry, unit="bohr")
    broken = flip_spin(solve(method(mol)), 0).run(conv_tol=1e-11)
    gradient, scanner = broken.nuc_grad_method().kernel(), broken.as_scanner()
    step = 1e-3 * np.outer([1, 0.3, -0.5, 0.8], [0, 0, 1])
    slope = (scanner(mol.atom_coords() + step) - scanner(mol.atom_coords() - step)) / 2
    assert np.vdot(gradient, step) == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_a_flipped_state_is_optimised_without_its_old_point_group():
    high = solve(scf.UHF(molecule("H 0 0 0; H 0 0 1.6; H 0 0 3.2", "sto-3g", spin=3, symmetry=True)))
    first, second, _ = geometric_solver.optimize(flip_spin(high, 0).run()).atom_coords()
    assert np.linalg.norm(first - second) == pytest.approx(1.346, abs=0.01)  # the bond of H2 in this basis
