"""Submitting for `nested_dask.submit`: a request on stdin, and any error on stdout, in JSON."""

import json
import os
import sys

from nested_dask._calibration.goal import Goal
from nested_dask._errors import NestedDaskError
from nested_dask._interface.run_file.reader import read_run_file
from nested_dask._interface.submission.sending import send
from nested_dask._storage.records import from_json


def main() -> None:
    request = json.load(sys.stdin)
    with open(os.dup(1), "w") as reply:
        os.dup2(2, 1)  # What a model prints is no part of the reply.
        try:
            goal = request["goal"] and from_json(request["goal"], Goal)
            send(read_run_file(request["path"], copy=request["copy"]), goal)
            json.dump({}, reply)
        except NestedDaskError as error:
            classes = [each.__name__ for each in type(error).__mro__]
            json.dump({"classes": classes, "error": str(error)}, reply)


if __name__ == "__main__":
    main()
