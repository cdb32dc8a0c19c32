"""What docs/code.md says of the package's structure."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pyscf_crop

PACKAGE = Path(pyscf_crop.__file__).parent
LAYERS = "benchmark solvers plugin mcscf response scf states model diis mixing linalg support compat".split()  # noqa: SIM905
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.glob("*/**/*.py")}


def test_imports_run_one_way():
    checked = 0
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and path.parts[0] in LAYERS:
                name = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(["top", *path.parts[:-1]])
                )
                if "." in name:
                    assert LAYERS.index(name.split(".")[1]) >= LAYERS.index(path.parts[0]), (path, name)
                    checked += 1
    assert checked > 100


def test_imports_run_one_way_within_scf():
    order = ["mixer", "takeover", "job", "convergence_check", "run", "solution", "solve", "pyscf_loop"]
    pairs = set()
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and path.parts[0] == "scf":
                name = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(["top", *path.parts[:-1]])
                )
                if name.startswith("top.scf."):
                    pairs.add((Path(path.parts[1]).stem, name.split(".")[2]))
    assert len(pairs) > 10 and all(order.index(user) <= order.index(used) for user, used in pairs)


def test_the_local_solvers_know_nothing_of_other_states():
    steps = [tree for path, tree in TREES.items() if "steps" in path.parts]
    modules = [
        node.module or "" for tree in steps for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    ]
    assert modules and not [module for module in modules if module.startswith(("state", "descent"))]


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
