import os
from copy import deepcopy
from functools import cache

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tiny matrices gain nothing, and workers share the cores

import pytest
from hypothesis import settings
from pyscf.gto.basis import parse_nwchem

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def basis_files_are_read_once():
    """PySCF parses them anew for each initial guess, which takes as long as a tiny job."""
    load = cache(parse_nwchem.load)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parse_nwchem, "load", lambda *args, **kwargs: deepcopy(load(*args, **kwargs)))
        yield


@pytest.fixture
def model_at_once(monkeypatch):
    """A tiny closed shell in Hartree-Fock gets the model, as a larger one would."""
    monkeypatch.setattr("pyscf_crop.scf.solve.model_keeper.model_pays", lambda *_: True)
