"""The studies behind the measured results. ``pyscf-crop-bench --study NAME`` runs one."""
