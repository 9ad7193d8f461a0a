"""Outliers and correlated errors on the measured plate: readings.py DISPLACEMENTS.csv [DRAWS]"""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.stats

import statfem_dolfinx as sf

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import steel_plate

from common import say
from elastic import strain

SENSORS, SHIFT = 30, 0.01


def spoilt(points, values, seed):
    """Choose sensors and move two by 10 µm: in one component each, or for an even seed in both."""
    rng, used = np.random.default_rng(seed), np.zeros(len(points), dtype=bool)
    used[rng.choice(len(points), SENSORS, replace=False)] = True
    readings, bad = values[used], rng.choice(SENSORS, 2, replace=False)
    readings[bad] += [[SHIFT, 0], [0, -SHIFT]] if seed % 2 else SHIFT
    return used, readings, bad


def outliers(plate, points, values, draws):
    """The RMSE on the other points, for clean readings and for spoilt ones under either noise."""
    rows = []
    for seed in range(1, draws + 1):
        used, readings, bad = spoilt(points, values, seed)
        row = []
        for own, noise in (
            (values[used], sf.Free()),
            (readings, sf.Free()),
            (readings, sf.StudentT(sf.Free())),
        ):
            start, data = time.process_time(), sf.Observations(points[used], own, noise)
            discrepancy = sf.Matern(sf.Free(), sf.Free(), nu=2.0)
            post = sf.infer(
                plate.prior, data, discrepancy=discrepancy, trend="rigid", progress=False
            )
            seconds, error = (
                time.process_time() - start,
                post.response.at(points[~used]).mean - values[~used],
            )
            row.append((1e3 * np.sqrt(np.mean(error**2)), seconds))
        rows.append(row)
        say(f"  draw {seed}: RMSE {row[-1][0]:.3f} µm, spoilt {bad}, named {post.outliers}")
    names = ("clean, Gaussian", "spoilt, Gaussian", "spoilt, StudentT")
    for name, (error, seconds) in zip(names, np.median(rows, axis=0), strict=True):
        say(f"  {name}: median RMSE {error:.3f} µm, {seconds:.1f} s of CPU")


def correlated(plate, points, values):
    """`fit` to all points, without and with a bias that is correlated in space."""
    above = steel_plate.CENTRE + np.array([0, steel_plate.RADIUS + 1])
    for bias in (None, sf.Matern(sf.Free(), sf.Free())):
        start, data = time.process_time(), sf.Observations(points, values, sf.Free(), bias=bias)
        length = sf.Free(prior=scipy.stats.lognorm(0.7, scale=steel_plate.HEIGHT))
        discrepancy = sf.Matern(sf.Free(), length, nu=2.0)
        post = sf.fit(plate.prior, data, discrepancy=discrepancy, trend="rigid", progress=False)
        there = post.response.derive(lambda u: strain(u)[0, 0]).at([above])
        modulus = post.input(plate.E)
        say(post)
        say(f"  strain above the hole {there.mean[0]:.3e} ± {1.96 * there.std[0]:.1e}")
        say(f"  E {float(modulus.mean):.0f} ± {1.96 * float(modulus.std()):.0f} MPa")
        say(f"  {MPI.COMM_WORLD.allreduce(time.process_time() - start):.0f} s of CPU")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    case = (steel_plate.plate_model(), *steel_plate.measured(Path(sys.argv[1])))
    outliers(*case, int(sys.argv[2]) if len(sys.argv) > 2 else 6)
    correlated(*case)
