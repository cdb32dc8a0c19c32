"""What `accelerate` and `enable` add to PySCF's objects."""
