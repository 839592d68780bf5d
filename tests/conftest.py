import os
from pathlib import Path

from hypothesis import settings

# Keeps the tests' kernels out of the user's own cache.
KERNELS = Path(__file__).parents[1] / ".pytest_cache" / "nested-dask"
os.environ.setdefault("NESTED_DASK_CACHE_DIR", str(KERNELS))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
