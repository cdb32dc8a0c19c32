import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import MIXERS, PAPER, WATER, cation, energies, ks, matrices, molecule, solve
from pyscf import cc, scf

from pyscf_crop import CROPDIIS, VectorCROPDIIS, accelerate

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "history.h5"
    solve(scf.RHF(molecule()), CROPDIIS(filename=path), max_cycle=4)
    return path


@pytest.mark.parametrize("cls", MIXERS)
@pytest.mark.slow
def test_a_restored_mixer_goes_on_exactly(cls, tmp_path):
    *first, last = matrices(scf.ROHF(cation()), 4)
    first, last = [(s, d.sum(axis=0), f) for s, d, f in first], (last[0], last[1].sum(axis=0), last[2])
    mixer = cls(filename=tmp_path / "a.h5", space=3, **PAPER)
    for call in first:
        mixer.update(*call)
    twin = cls(space=3, **PAPER).restore(tmp_path / "a.h5", inplace=False)
    assert np.allclose(twin.extrapolate(), mixer.extrapolate(), rtol=0, atol=1e-13)
    assert np.allclose(twin.update(*last), mixer.update(*last), rtol=0, atol=1e-12)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("options", [{}, {"precondition": False}, PAPER])
@pytest.mark.slow
def test_resuming_saves_cycles(tmp_path, options, early):
    def run(mixer, **attributes):
        mf = scf.UHF(cation()).set(diis=mixer, conv_tol=1e-12, conv_tol_grad=1e-9, **attributes)
        return energies(accelerate(mf) if early else mf)

    whole = run(CROPDIIS(**options))
    run(CROPDIIS(**options), diis_file=str(tmp_path / "a.h5"), max_cycle=len(whole) - 1)
    resumed = run(CROPDIIS(**options).restore(tmp_path / "a.h5"))
    assert len(resumed) < len(whole) and resumed[-1] == pytest.approx(whole[-1], abs=1e-10, rel=0)


@pytest.mark.slow
def test_class_route_writes_diis_file(tmp_path):
    solve(scf.RHF(molecule()), DIIS=CROPDIIS, diis_file=str(tmp_path / "a.h5"))
    assert CROPDIIS().restore(tmp_path / "a.h5").get_num_vec() > 1


@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_the_last_whole_file(tmp_path):
    script = f"""
import os, signal, h5py
from pyscf import gto, scf
from pyscf_crop import CROPDIIS
create = h5py.File.create_dataset
def die_on_third_entry(file, name, **options):
    if name == "e2":
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    return create(file, name, **options)
h5py.File.create_dataset = die_on_third_entry
scf.RHF(gto.M(atom={WATER!r}, basis="6-31g")).run(diis=CROPDIIS(filename="a.h5"), chkfile=None)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    mixer = CROPDIIS().restore(tmp_path / "a.h5")
    assert mixer.get_num_vec() == 2 and solve(scf.RHF(molecule()), mixer).converged
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


@pytest.mark.parametrize(
    "other",
    [
        lambda: scf.RHF(molecule(WATER.replace("0.117", "0.118"))),
        lambda: scf.RHF(molecule(basis="sto-3g")),
        lambda: scf.RHF(molecule(charge=2)),
        lambda: ks(molecule()),
        lambda: scf.UHF(molecule()),
    ],
)
@pytest.mark.slow
def test_another_system_is_refused(saved, other):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match="another system"):
        solve(other(), CROPDIIS().restore(saved))
    assert saved.read_bytes() == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:9000])


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 3


def from_the_vector_mixer(path):
    path.unlink()
    VectorCROPDIIS(filename=path).update(np.ones(3))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "truncated"),
        (from_the_future, "version 3"),
        (from_the_vector_mixer, "for VectorCROPDIIS"),
        (lambda path: path.write_text("notes"), "not a restart file"),
    ],
)
@pytest.mark.slow
def test_unusable_files_are_refused_and_left_alone(saved, spoil, message):
    spoil(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        CROPDIIS().restore(saved)
    with pytest.raises(ValueError, match="will not overwrite"):
        solve(scf.RHF(molecule()), CROPDIIS(filename=saved))
    assert saved.read_bytes() == before


@pytest.mark.parametrize("inplace", [True, False])
@pytest.mark.slow
def test_pyscf_resumes_from_our_file_and_we_from_its(saved, inplace):
    fresh = len(energies(scf.RHF(molecule())))
    theirs = scf.diis.CDIIS().restore(str(saved), inplace)
    assert theirs.get_num_vec() > 0 and len(energies(scf.RHF(molecule()), theirs)) < fresh
    del theirs
    mf = solve(scf.RHF(molecule()), CROPDIIS().restore(saved))
    assert mf.converged and mf.e_tot == pytest.approx(solve(scf.RHF(molecule())).e_tot, abs=1e-8)


@pytest.mark.slow
def test_a_file_of_pyscfs_stops_no_run(tmp_path):
    name = str(tmp_path / "diis.h5")
    energy = solve(scf.RHF(molecule()), diis_file=name).e_tot
    with pytest.raises(ValueError, match="another system"):
        solve(scf.RHF(molecule(basis="sto-3g")), CROPDIIS().restore(name))
    assert energies(scf.RHF(molecule()), CROPDIIS().restore(name, inplace=False))[1] == pytest.approx(
        energy, abs=1e-7
    )
    assert solve(scf.RHF(molecule()), CROPDIIS(), diis_file=name).converged
    assert CROPDIIS().restore(name).get_num_vec() > 0


def test_a_flipped_bit_is_found(saved):
    with h5py.File(saved) as file:
        offset = file["x0"].id.get_chunk_info(0).byte_offset
    raw = bytearray(saved.read_bytes())
    raw[offset + 3] ^= 1
    saved.write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        CROPDIIS().restore(saved)


def test_a_missing_file_is_not_created(tmp_path):
    with pytest.raises(FileNotFoundError):
        CROPDIIS().restore(tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("from_amplitudes", [False, True])
@pytest.mark.slow
def test_coupled_cluster_resumes(tmp_path, from_amplitudes):
    mf, path = solve(scf.RHF(molecule())), str(tmp_path / "a.h5")
    whole = solve(cc.CCSD(mf), VectorCROPDIIS())
    solve(cc.CCSD(mf), VectorCROPDIIS(), diis_file=path, max_cycle=6)
    with pytest.raises(ValueError, match="another system"):
        solve(
            cc.CCSD(solve(scf.RHF(molecule(WATER.replace("0.117", "0.2"))))), VectorCROPDIIS().restore(path)
        )
    mycc = cc.CCSD(mf).set(diis=VectorCROPDIIS().restore(path))
    mycc.kernel(*(mycc.vector_to_amplitudes(mycc.diis.extrapolate()) if from_amplitudes else ()))
    assert mycc.converged and mycc.e_corr == pytest.approx(whole.e_corr, abs=1e-7)
    assert len(mycc.diis.record) <= len(whole.diis.record) - 5


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_released_scf_files(tmp_path, version):
    mixer = CROPDIIS(precondition=False).restore(shutil.copy(DATA / f"scf-v{version}.h5", tmp_path))
    assert mixer.get_num_vec() == 3
    found = energies(scf.RHF(molecule(basis="sto-3g")), mixer)
    assert found[1] == pytest.approx(scf.RHF(molecule(basis="sto-3g")).kernel(), abs=1e-8, rel=0)


@pytest.mark.parametrize("version", [1, 2])
def test_released_vector_files(version):
    mixer = VectorCROPDIIS().restore(DATA / f"vector-v{version}.h5", inplace=False)
    x = mixer.update(np.cos(np.arange(4.0)))
    assert mixer.record[0].kind == "restored" and np.allclose(x, np.cos(x), atol=1e-3)
