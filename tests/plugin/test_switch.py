"""enable, disable, and python -m pyscf_crop."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ase.build
import ase.optimize
import numpy as np
import pytest
from helpers import cation, count_builds, direct, ks, molecule, solve
from pyscf import hessian, scf, tdscf

import pyscf_crop
from pyscf_crop import CROPDIIS

pytestmark = pytest.mark.slow


def mixer_and_start(mf):
    seen = []
    assert solve(mf, callback=lambda scope: seen.append(scope["mf_diis"])).converged
    return type(seen[0]), mf.diis_start_cycle


def test_the_switch_goes_on_and_off():
    bases = scf.hf.SCF, scf.hf.SCF_Scanner, hessian.rhf.HessianBase, tdscf.rhf.TDBase
    before, made_earlier = {cls: dict(vars(cls)) for cls in bases}, scf.UHF(cation())
    with pyscf_crop.enable():
        with pyscf_crop.enable():
            assert mixer_and_start(ks(molecule()).set(init_guess="atom")) == (CROPDIIS, 0)
        assert mixer_and_start(made_earlier) == (CROPDIIS, 0)
    assert mixer_and_start(scf.RHF(molecule())) == (scf.diis.CDIIS, 1)
    pyscf_crop.enable()
    pyscf_crop.disable()
    pyscf_crop.disable()
    assert all(vars(cls)[name] is value for cls, values in before.items() for name, value in values.items())


def test_the_switch_gives_all_that_accelerate_does():
    def job(prepare):
        mf = prepare(ks(molecule(basis="sto-3g")))
        mf.grids.level, builds, before = 2, count_builds(mf), set(vars(mf))
        kind, scanner = type(mf), solve(mf).as_scanner()
        for y in (0.76, 0.77, 0.78):
            scanner(f"O 0 0 0.117; H 0 {y} -0.469; H 0 -0.757 -0.469")
        assert type(mf) is kind and not {"diis", "diis_start_cycle"} & (set(vars(mf)) - before)
        return len(builds), type(mf.Hessian()), type(mf.TDA()), type(mf.TDDFT())

    expected = job(pyscf_crop.accelerate)
    with pyscf_crop.enable():
        assert job(lambda mf: mf) == expected
        with pyscf_crop.enable(early_stop=False, response=False):
            builds, *kinds = job(lambda mf: mf)
        assert builds > expected[0] and not set(kinds) & set(expected)
        assert type(pyscf_crop.accelerate(ks(molecule()), response=False).Hessian()) is kinds[0]
        assert type(ks(molecule()).Hessian()) is expected[1]


def test_the_switch_with_stable_and_with_a_subclass():
    calls = []

    class Own(scf.hf.RHF):
        def scf(self, *args, **kwargs):
            return calls.append(None) or super().scf(*args, **kwargs)

    with pyscf_crop.enable(stable=True):
        mf = scf.UHF(molecule("H 0 0 0; H 0 0 2.5")).set(init_guess_breaksym=False)
        assert solve(mf).spin_square()[0] > 0.9
        assert solve(Own(molecule())).converged and len(calls) == 1
    with pytest.raises(TypeError, match="stable"):
        pyscf_crop.enable(stable="yes")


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
    from pyscf.pbc.tools import pyscf_ase as calculators

    def optimised(prepare=lambda mf: mf):
        atoms, cycles = ase.build.molecule("H2O"), []
        mf = prepare(direct(scf.RHF(molecule(calculators.ase_atoms_to_pyscf(atoms))))).set(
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


WORKERS = """
import multiprocessing, os
import joblib

def mixer(_=None):
    from pyscf_crop import accelerate
    from pyscf import scf
    return scf.hf.SCF.DIIS.__name__

if __name__ == "__main__":
    pools = [multiprocessing.get_context(way).Pool(1) for way in ("fork", "spawn", "forkserver")]
    found = [pool.apply_async(mixer) for pool in pools]
    names = joblib.Parallel(2)([joblib.delayed(mixer)()]) + [result.get(100) for result in found]
    print(os.path.isabs(__file__), *names)
"""


def test_workers_get_the_switch_however_they_start(tmp_path):
    (tmp_path / "job.py").write_text(WORKERS)
    command = [sys.executable, "-m", "pyscf_crop", "job.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["True", *["CROPDIIS"] * 4], done.stderr


@pytest.mark.parametrize(
    "command",
    [
        "$PY -m pyscf_crop -m job",
        "$PY -E -m pyscf_crop -m job",
        'eval "$($PY -m pyscf_crop --env)"; $PY job.py',
    ],
)
def test_a_module_and_a_program_that_we_do_not_start(tmp_path, command):
    (tmp_path / "job.py").write_text(
        "import importlib.util\nimportlib.util.find_spec('pyscf')\n"
        "from pyscf import scf\nprint(__name__, scf.hf.SCF.DIIS.__name__)"
    )
    (tmp_path / "sitecustomize.py").write_text("print('own')")
    environment = os.environ | {"PY": sys.executable, "PYTHONPATH": str(tmp_path)}
    command = command.replace("--env)", "--env | tail -1)")
    done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split()[-2:] == ["__main__", "CROPDIIS"], done.stderr
    assert "-E" in command or done.stdout.split()[-3] == "own"


def test_a_missing_script_is_named():
    done = subprocess.run([sys.executable, "-m", "pyscf_crop", "none.py"], capture_output=True, text=True)
    assert done.returncode == 2 and "none.py" in done.stderr


def run_switched(tmp_path, script, *folders):
    (tmp_path / "job.py").write_text(script)
    path = os.pathsep.join([*map(str, folders), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-m", "pyscf_crop", str(tmp_path / "job.py")]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


CONFIGURED = """
import sys
from pyscf import __config__, gto, scf
print([name for name in ("df", "dft", "hessian", "tdscf") if f"pyscf.{name}" in sys.modules])
__config__.B3LYP_WITH_VWN5, __config__.dft_gen_grid_Grids_level, __config__.tdscf_rhf_TDA_nstates = True, 1, 2
from pyscf import dft
mf = dft.RKS(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0), xc="b3lyp").run()
print(mf.e_tot, mf.grids.level, mf.TDA().nstates, type(mf.TDA()).__name__, type(mf.Hessian()).__name__)
"""


def test_a_scripts_own_settings_are_obeyed(tmp_path):
    imported, energy, *rest = run_switched(tmp_path, CONFIGURED)
    expected = ks(molecule("Li 0 0 0; H 0 0 1.6", "sto-3g"), "b3lyp5")
    expected.grids.level = 1
    assert float(energy) == pytest.approx(solve(expected).e_tot, abs=1e-8, rel=0)
    assert imported == "[]" and rest == ["1", "2", "CROPTDA", "CROPHessian"]


def test_a_second_installation_and_the_users_sitecustomize(tmp_path):
    other = shutil.copytree(Path(pyscf_crop.__file__).parent / "startup", tmp_path / "b/pyscf_crop/startup")
    (tmp_path / "sitecustomize.py").write_text("SCRATCH = 7")
    script = (
        "import sitecustomize; from pyscf import scf; print(sitecustomize.SCRATCH, scf.hf.SCF.DIIS.__name__)"
    )
    assert run_switched(tmp_path, script, other, tmp_path) == ["7", "CROPDIIS"]


def test_the_benchmarks_workers_run_without_the_switch(tmp_path):
    script = (
        "from pyscf import scf\nfrom pyscf_crop.benchmark import runner\n"
        "def mixer():\n    return scf.hf.SCF.DIIS.__name__\n"
        "if __name__ == '__main__':\n    print(mixer(), runner._pool(1).submit(mixer).result())"
    )
    assert run_switched(tmp_path, script) == ["CROPDIIS", "CDIIS"]
