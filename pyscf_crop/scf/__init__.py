"""The SCF mixers, and one run of them."""
