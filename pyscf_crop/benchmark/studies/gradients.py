"""Gradients of excited states and of MP2, beside PySCF's solver for the Z-vector.

Usage: pyscf-crop-bench --study gradients
"""

from ... import accelerate
from ..products import measured
from .common import print_row
from .responses import make

JOBS = (
    ("TDA", "formaldehyde", "b3lyp", "def2-svp", "stored"),
    ("TDDFT", "water", "camb3lyp", "aug-cc-pvdz", "stored"),
    ("TDDFT", "ethylene", "pbe", "def2-svp", "stored"),
    ("TDA", "amino", "pbe0", "def2-svp", "stored"),
    ("TDHF", "formamide", None, "def2-svp", "direct"),
    ("MP2", "formic acid", None, "cc-pvdz", "direct"),
    ("MP2", "hydroperoxyl", None, "cc-pvtz", "direct"),
    ("MP2", "formaldehyde", None, "cc-pvtz", "stored"),
)


def main() -> None:
    print_row("job", "real products: PySCF", "accelerate", "ratio of times", "largest difference")
    for form, *job in JOBS:
        mf = accelerate(make(*job)).run()
        method, costs, gradients = getattr(mf, form)().run(), [], []
        for solver in (method.undo_accelerate(), method):
            with measured(mf, builds_too=form == "MP2") as cost:
                gradients.append(solver.nuc_grad_method().kernel())
            costs.append(cost)
        ratio, difference = costs[1].seconds / costs[0].seconds, abs(gradients[1] - gradients[0]).max()
        name = " ".join(filter(None, (form, *job)))
        print_row(name, costs[0].products, costs[1].products, f"{ratio:.2f}", f"{difference:.0e}")
