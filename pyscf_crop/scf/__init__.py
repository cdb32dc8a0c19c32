"""The SCF mixers and their parts. The public names are exported by `pyscf_crop`."""
