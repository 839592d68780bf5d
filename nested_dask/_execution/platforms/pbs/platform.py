"""A run on PBS."""

from nested_dask._execution.platforms.batch.platform import BatchPlatform, batch_keys
from nested_dask._execution.platforms.pbs.queue import PbsQueue
from nested_dask._schema import matching


class PbsPlatform(BatchPlatform):
    queue = PbsQueue()
    keys = batch_keys(
        {
            "walltime": matching(r"\d+(:\d+){0,2}", 'a time, such as "04:00:00"'),
            "resource_spec": matching(r"[\w.,:=+-]+", 'such as "select=1:ncpus=8:mem=16GB"'),
        }
    )


PLATFORM = PbsPlatform
