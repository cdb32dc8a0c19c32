import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tiny matrices gain nothing, and workers share the cores

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def model_at_once(monkeypatch):
    """A tiny closed shell in Hartree-Fock gets the model, as a larger one would."""
    monkeypatch.setattr("pyscf_crop.model.allowance.QUICK_BUILD", 0)
