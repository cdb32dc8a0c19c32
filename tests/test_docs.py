"""Every python and console block of the README and the manual runs, page by page."""

import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import skip_on_old_pyscf

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
PROGRAMS = {"python": [sys.executable], "pyscf-crop-bench": [sys.executable, "-m", "pyscf_crop.benchmark"]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def without_measurements(lines):
    """The words of each line. Times, and differences at the level of rounding, vary from run to run."""
    return [re.sub(r"\b\d\.\de[-+]\d\d\b|\b\d+\.\d{2,3}\b|\d+ thread", "#", line).split() for line in lines]


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
@pytest.mark.slow
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    if page == "recipes.md":
        skip_on_old_pyscf("can give NaN for the entropy of a linear molecule")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in blocks(page, "python"):
        exec(block, scope)
    printed = capsys.readouterr().out
    if shown := blocks(page, "text"):
        assert printed == "".join(shown)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "console")))
@pytest.mark.slow
def test_console_blocks(page, tmp_path):
    (tmp_path / "water.xyz").write_text("3\n0 1\nO 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n")
    (tmp_path / "script.py").write_text("import sys; assert sys.argv[1:] == ['its', 'arguments']")
    for block in blocks(page, "console"):
        command, *shown = block.splitlines()
        program, *arguments = shlex.split(command.removeprefix("$ "))
        done = subprocess.run([*PROGRAMS[program], *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert without_measurements(shown) == without_measurements(done.stdout.splitlines())


def test_every_entry_of_the_api_page_has_a_docstring():
    names = re.findall(r"^::: (\S+)", PAGES["api.md"], re.MULTILINE)
    members = re.search(r"members: \[(.*)\]", PAGES["api.md"])[1].split(", ")
    names += [f"pyscf_crop.CROPDIIS.{member}" for member in members]
    assert not [name for name in names if not pkgutil.resolve_name(name).__doc__]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_source_file_that_a_page_names_exists(page):
    files = [
        path.as_posix()
        for folder in ("pyscf_crop", "tests", "examples")
        for path in ROOT.glob(f"{folder}/**/*.py")
    ]
    named = set(re.findall(r"`([\w/]+\.py)`", PAGES[page]))
    assert not [name for name in named if not any(file.endswith(f"/{name}") for file in files)]
