"""Measures the library beside its peers, each case in a process of its own, one thread a rank."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import blocks
import numpy as np

THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
LARGE = {"cells": 724, "points": 8321}


@cache
def measure(case, ranks=1, **arguments):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    command = [*launcher, Path(__file__).with_name("measure.py"), case, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | THREADS, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{case} failed:\n{done.stdout}{done.stderr}")
    seconds, figures = json.loads(done.stdout.split("RESULT")[-1])
    shown = ", ".join(
        f"{key}={value}" for key, value in arguments.items() if key not in ("save", "table")
    )
    times = ", ".join(f"{key} {value:.3g} s" for key, value in seconds.items())
    others = ", ".join(f"{key} {value:.4g}" for key, value in figures.items())
    print(f"  {case}({shown}) on {ranks}: {times}; {others}", flush=True)
    return seconds | figures


def judge(what, value, *, most=None, least=None):
    target = ""
    if most or least:
        met = value <= most if most else value >= least
        bound = f"at most {most:g}" if most else f"at least {least:g}"
        target = f"  (target: {bound}, {'met' if met else 'MISSED'})"
    print(f"  => {what}: {value:.3g}{target}", flush=True)


def difference(first, second):
    first, second = np.load(first), np.load(second)
    return np.abs(first - second).max() / np.abs(second).max()


def regression():
    """Regression on 525,625 nodes with 8,321 points, against bare MUMPS"""
    bare, tuned = (measure("peers.bare_mumps", **LARGE, ordering=x)["factor"] for x in (None, 2))
    ours = measure("ours.regression", **LARGE, std=True)
    judge("mean over MUMPS with its own ordering", ours["mean"] / bare, most=1.3)
    judge("std over MUMPS with its own ordering", ours["std"] / bare, most=2)
    judge("mean over MUMPS with AMF", ours["mean"] / tuned)
    judge("std over MUMPS with AMF", ours["std"] / tuned)
    judge("peak GB", ours["GB"], most=3)


def gstlearn():
    """The same mean, and the std on 10,201 nodes, against gstlearn"""
    ours, theirs = (
        measure("ours.regression", **LARGE, std=True),
        measure("peers.gstlearn", **LARGE, std=False),
    )
    judge("speed-up of the mean", theirs["kriging"] / ours["mean"], least=7)
    small = {"cells": 100, "points": 8321}
    ours = measure("ours.regression", **small, std=True)
    mean, both = (measure("peers.gstlearn", **small, std=std)["kriging"] for std in (False, True))
    judge("speed-up of the std", (both - mean) / ours["std"], least=100)
    judge("speed-up of mean and std together", both / (ours["mean"] + ours["std"]))


def statfem():
    """The statFEM mean on 395,641 nodes with 120 sensors, against the multiplied-out precision"""
    with tempfile.TemporaryDirectory() as folder:
        size, files = {"cells": 628, "sensors": 120}, [f"{folder}/{x}.npy" for x in "ab"]
        ours = measure("ours.statfem", **size, std=False, save=files[0])
        theirs = measure("peers.multiplied_out", **size)
        measure("ours.statfem", **size, std=False, method="sparse", save=files[1])
        judge("speed-up", (theirs["assembly"] + theirs["mean"]) / ours["mean"], least=2.5)
        judge("difference between our two routes", difference(*files), most=1e-8)


def dense():
    """The statFEM mean and std on 10,201 nodes with 120 sensors, against dense formulas"""
    with tempfile.TemporaryDirectory() as folder:
        size, files = {"cells": 100, "sensors": 120}, [f"{folder}/{x}.npy" for x in "ab"]
        ours = measure("ours.statfem", **size, std=True, save=files[0])
        theirs = measure("peers.dense_formulas", **size, save=files[1])
        judge("speed-up", theirs["mean and std"] / (ours["mean"] + ours["std"]), least=50)
        judge("difference of the means", difference(*files))


def ranks():
    """Two ranks against one"""
    for sensors in (120, 480):
        one, two = (
            measure("ours.statfem", n, cells=628, sensors=sensors, std=False) for n in (1, 2)
        )
        judge(
            f"speed-up of the sensor route, {sensors} sensors", one["mean"] / two["mean"], least=1.5
        )
    one, two = (
        measure("ours.regression", **LARGE, std=True),
        measure("ours.regression", 2, **LARGE, std=True),
    )
    judge("speed-up of the std", one["std"] / two["std"], least=1.5)


def scaling():
    """Regression from mesh to std, on 100,489 and on 1,002,001 nodes"""
    small, large = (measure("ours.regression", cells=n, points=8321, std=True) for n in (316, 1000))
    total = [x["mesh"] + x["mean"] + x["std"] for x in (small, large)]
    judge("growth of the time", total[1] / total[0], most=25)
    judge("growth of the memory", large["GB"] / small["GB"], most=13)


def others():
    """100,000 readings; 3D elasticity with 229,635 unknowns; updates; a fit"""
    measure("ours.many_points", cells=500, points=100_000)
    for iterative in (False, True):
        measure("ours.elasticity", cells=26, iterative=iterative)
    measure("ours.update", cells=316, sensors=120)
    measure("ours.plate_fit", levels=3, sensors=120)


def batches():
    """200 batches of 3 readings, against one batch of all 600"""
    for cells in (8, 100, 200):
        times = measure("ours.batches", cells=cells, count=200, size=3)
        judge(
            f"cost of the batches on {(cells + 1) ** 2} nodes",
            times["batches"] / times["one batch"],
        )


def solid_job(cells, ranks=1, **arguments):
    """The job's seconds, after showing its time and memory in plain solves."""
    with tempfile.TemporaryDirectory() as folder:
        measure("solid.readings", cells=min(cells, 6), save=(table := f"{folder}/readings.npy"))
        plain = measure("solid.plain_solve", cells=cells)
        job = measure("solid.job", ranks, cells=cells, table=table, **arguments)
    seconds = sum(x for name, x in job.items() if name != "GB")
    if ranks == 1:
        solves, memory = (20, None) if "random_modulus" in arguments else (8, 2.5)
        if "method" in arguments:
            solves = memory = None
        judge("plain solves", seconds / plain["solve"], most=solves)
        judge("memory over a plain solve's", job["GB"] / plain["GB"], most=memory)
    return seconds


def solid():
    """Prior, fit, mean, std and a stress's std on a cantilever with 30,927 unknowns"""
    for nu in (1.0, 1.5, 2.0):
        solid_job(6, nu=nu)
    solid_job(6, nu=1.5, random_modulus=True)
    for nu in (1.0, 1.5):
        solid_job(6, nu=nu, method="infer")


def large_solid():
    """The same with 286,497 unknowns, on one and two ranks"""
    for nu in (1.0, 1.5):
        solid_job(13, nu=nu)
    one, two = (solid_job(13, ranks, nu=2.0) for ranks in (1, 2))
    judge("speed-up on two ranks", one / two, least=1.5)


def fits():
    """σ, the length and the noise, from scattered readings on 40,401 nodes"""
    measure("solid.scattered_fit", cells=200, points=467)
    dense = measure("solid.scattered_fit", cells=200, points=6000)
    judge("calls of condition for 6,000 readings", dense["fit"] / dense["condition"], most=20)
    theirs = measure("peers.gpboost", points=6000)
    judge("speed-up over GPBoost", theirs["fit"] / dense["fit"], least=5)


def blocked():
    """Blocked forms against the same problem on a mixed element"""
    blocks.suite(measure, judge)


def script(name, *arguments, ranks=1):
    """Run a benchmark that prints its own figures."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    command = [*launcher, Path(__file__).with_name(f"{name}.py"), *arguments]
    subprocess.run(command, env=os.environ | THREADS, check=True)


def calibration():
    """The coverage of infer's bands and of fit's, with few sensors"""
    script("calibration")


def mixtures():
    """The std of infer's fields against that of fit's, and a sampled stress"""
    script("decisions")


def transient():
    """Filtering and fitting in time"""
    for case in ("step", "length", "dense", "fit"):
        script("transient", case)
    script("transient", "step", ranks=2)


def modes():
    """100 Karhunen-Loève terms on 65,536 cells"""
    for regular in (True, False):
        judge("peak GB", measure("methods.modes", cells=256, regular=regular)["GB"], most=4)


def reduced():
    """A sample with a new length on 16,384 cells, and the accuracy on 10,000"""
    ours = measure("methods.reduced", cells=128, shortest=0.1, size=256)["1000 samples"] / 1000
    for name, full in {
        "the paper's full problem": measure("methods.dense_modes", cells=128),
        "ours on any mesh": measure("methods.modes", cells=128, regular=False),
        "ours by FFT": measure("methods.modes", cells=128, regular=True),
    }.items():
        judge(f"speed-up over {name}", full["eigenproblem and sample"] / ours, least=1000)
    measure("methods.other_samplers", cells=128)
    judge(
        "error from 0.1 up", measure("methods.reduced", cells=100, shortest=0.1)["error"], most=1e-6
    )
    judge("error from 0.03 up", measure("methods.reduced", cells=100, shortest=0.03)["error"])


def flow():
    """768 samples of the flow cell on 16,384 cells"""
    one, two = (measure("methods.flow_cell", n, cells=128) for n in (1, 2))
    judge("share of assembly and solves", one["share"], least=0.7)
    judge("speed-up on two ranks", one["samples"] / two["samples"], least=1.7)


def chaos():
    """The damaged plate: 13 variables at order 2, 112 sensors, 100 readings"""
    result = measure("methods.chaos")
    judge("error of the std", result["std error"], most=0.01)
    judge("Monte Carlo's solves for 1% over ours", result["needed"] / result["solves"], least=10)
    judge("ms for an update and its mean", 10 * result["100 updates"], most=50)
    judge("s for the fit", result["fit"], most=10)


def mesh_error():
    """Mean and std of the mesh error with 525,625 fine unknowns, against a direct solve"""
    plain, tuned = (measure("methods.direct_solve", cells=724, tuned=x) for x in (False, True))
    for ratio in (2, 4):
        ours = measure("methods.mesh_error", cells=724, ratio=ratio)
        judge("over LU", (ours["mean"] + ours["std"]) / plain["solve"], most=10)
        judge("over Cholesky with AMF", (ours["mean"] + ours["std"]) / tuned["solve"], most=10)


def main():
    everything = (regression, gstlearn, statfem, dense, ranks, scaling, others, batches)
    everything += (solid, large_solid, fits, blocked, calibration, mixtures, transient)
    suites = {f.__name__: f for f in (*everything, modes, reduced, flow, chaos, mesh_error)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(suites)} (default: all)")
    names = parser.parse_args().suites or list(suites)
    if unknown := set(names) - set(suites):
        parser.error(f"there is no suite {', '.join(sorted(unknown))}")
    for name in names:
        print(f"\n{suites[name].__doc__}", flush=True)
        suites[name]()


if __name__ == "__main__":
    main()
