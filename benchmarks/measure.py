"""Runs one case in this process and prints its times and peak memory: measure.py CASE ARGUMENTS"""

import importlib
import json
import resource
import sys
import time
import warnings
from contextlib import contextmanager, nullcontext

from mpi4py import MPI

import numpy as np

COMM = MPI.COMM_WORLD
SOLIDS = ("elasticity", "plain_solve", "readings", "job")


def main():
    module, name = sys.argv[1].split(".")
    case, arguments = getattr(importlib.import_module(module), name), json.loads(sys.argv[2])
    result_file, seconds = arguments.pop("save", None), {}

    @contextmanager
    def clock(label):
        COMM.barrier()
        start = time.perf_counter()
        yield
        COMM.barrier()
        seconds[label] = time.perf_counter() - start

    # A tiny run first, so that compiling forms and loading libraries are not timed.
    if "cells" in arguments:
        with warnings.catch_warnings(action="ignore"):
            tiny = {
                key: min(x, 16 if key == "cells" else 300)
                for key, x in arguments.items()
                if key in ("cells", "points")
            }
            case(
                lambda _: nullcontext(),
                **arguments | tiny | ({"cells": 2} if name in SOLIDS else {}),
            )
    result = case(clock, **arguments)
    figures = result if isinstance(result, dict) else {}
    if result_file:
        np.save(result_file, result)
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if COMM.rank == 0:
        print("\nRESULT", json.dumps([seconds, figures | {"GB": peak}]))


if __name__ == "__main__":
    main()
