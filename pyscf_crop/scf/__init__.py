"""The SCF mixers, and one run of them."""

from ..moved import keep_old_names

keep_old_names()
