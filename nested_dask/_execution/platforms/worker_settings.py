"""The environment of the workers that we start on other machines."""

from nested_dask._execution.platforms import tls

ENVIRONMENT = {
    **tls.ENVIRONMENT,
    # A worker holds no data that it could shed, so one that paused would never go on.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "NUMBA_NUM_THREADS": "1",  # Dask limits the other libraries' threads itself.
}
FLAGS = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
