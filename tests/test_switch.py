"""enable, disable, and python -m pyscf_crop."""

import subprocess
import sys

import ase.build
import ase.optimize
import numpy as np
import pytest
from helpers import cation, ks, molecule, pyscf_ase, solve
from pyscf import scf

import pyscf_crop
from pyscf_crop import CROPDIIS


def mixer_and_start(mf):
    seen = []
    assert solve(mf, callback=lambda scope: seen.append(scope["mf_diis"])).converged
    return type(seen[0]), mf.diis_start_cycle


def test_the_switch_goes_on_and_off():
    before, made_earlier = dict(vars(scf.hf.SCF)), scf.UHF(cation())
    with pyscf_crop.enable():
        with pyscf_crop.enable():
            assert mixer_and_start(ks(molecule()).set(init_guess="atom")) == (CROPDIIS, 0)
        assert mixer_and_start(made_earlier) == (CROPDIIS, 0)
    assert mixer_and_start(scf.RHF(molecule())) == (scf.diis.CDIIS, 1)
    pyscf_crop.enable()
    pyscf_crop.disable()
    pyscf_crop.disable()
    assert all(vars(scf.hf.SCF)[name] is before[name] for name in ("DIIS", "diis_start_cycle"))


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({"DIIS": scf.ADIIS}, (scf.ADIIS, 1)),
        ({"diis": scf.CDIIS()}, (scf.CDIIS, 1)),
        ({"diis": False}, (type(None), 1)),
        ({"diis_start_cycle": 2}, (CROPDIIS, 2)),
    ],
)
def test_an_objects_own_settings_win(own, expected):
    with pyscf_crop.enable():
        assert mixer_and_start(scf.RHF(molecule()).set(**own)) == expected


def test_an_ase_optimisation():
    calculators = pyscf_ase()

    def optimised(prepare=lambda mf: mf):
        atoms, cycles = ase.build.molecule("H2O"), []
        mf = prepare(scf.RHF(molecule(calculators.ase_atoms_to_pyscf(atoms)))).set(
            callback=lambda _: cycles.append(None)
        )
        atoms.calc = calculators.PySCF(method=mf)
        assert ase.optimize.BFGS(atoms, logfile=None).run(fmax=0.01)
        return atoms.positions, len(cycles)

    positions, cycles = optimised()
    with pyscf_crop.enable():
        switched = optimised()
    for found, count in (switched, optimised(pyscf_crop.accelerate)):
        assert np.allclose(found, positions, atol=1e-4) and count < 0.6 * cycles


def test_a_script_keeps_its_arguments_name_and_status(tmp_path):
    (tmp_path / "beside.py").write_text("STATUS = 7")
    (tmp_path / "job.py").write_text(
        "import sys, beside\nfrom pyscf import scf\n"
        "print(__name__, sys.argv, scf.hf.SCF.DIIS.__name__)\nsys.exit(beside.STATUS)"
    )
    script = str(tmp_path / "job.py")
    done = subprocess.run(
        [sys.executable, "-m", "pyscf_crop", script, "-h", "a b"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (7, f"__main__ {[script, '-h', 'a b']} CROPDIIS\n")


def test_a_missing_script_is_named():
    done = subprocess.run([sys.executable, "-m", "pyscf_crop", "none.py"], capture_output=True, text=True)
    assert done.returncode == 2 and "none.py" in done.stderr
