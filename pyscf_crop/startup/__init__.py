"""The folder that `python -m pyscf_crop` puts on PYTHONPATH."""
