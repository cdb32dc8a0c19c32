"""The experiments of Wan and Międlar: ``python -m pyscf_crop.solvers.paper``."""
