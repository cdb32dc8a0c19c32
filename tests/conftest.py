import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tiny matrices gain nothing, and workers share the cores

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
