"""Mixers side by side on molecules: ``python -m pyscf_crop.benchmark``. Its interface is the command line."""
