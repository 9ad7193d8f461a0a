"""How often the 95% bands of `fit` and `infer` hold the truth, and what they cost.

Run it as: python benchmarks/calibration.py [--runs N] [--data FILE]. It prints Markdown tables.
The truths for Poisson's equation are synthetic. The plate needs its published measurements.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from tqdm import tqdm

import statfem_dolfinx as sf

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import steel_plate

from common import say

# The number of sensors, and the true σ, length and noise.
CASES = [
    (sensors, *truth)
    for sensors in (8, 20)
    for truth in ((0.08, 0.25, 0.02), (0.02, 0.15, 0.02), (0.3, 0.6, 0.01))
]
PRIORS = (
    scipy.stats.lognorm(0.7, scale=0.08),
    scipy.stats.lognorm(0.4, scale=0.4),
    scipy.stats.lognorm(0.7, scale=0.02),
)
CHECKED = np.random.default_rng(0).uniform(0.02, 0.98, (50, 2))


def poisson_prior(cells=20):
    """−Δu = f on the unit square, with u = 0 on its boundary and an uncertain f."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    V.mesh.topology.create_connectivity(1, 2)
    held = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = 1.0
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    bcs = [fem.dirichletbc(default_scalar_type(0), held, V)]
    return sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(0.3, 0.4)})


def synthetic(prior, case, seed):
    """Sensors, their readings, and the true response at the checked points."""
    (sensors, sigma, length, noise), rng = case, np.random.default_rng(seed)
    points = np.vstack([rng.uniform(0.05, 0.95, (sensors, 2)), CHECKED])
    error = sf.random_field(prior.function_space, sf.Matern(sigma, length))
    parts = (x.sample(1, seed=2 * seed + i).at(points)[0] for i, x in enumerate((prior, error)))
    truth = np.real(sum(parts))
    return points[:sensors], truth[:sensors] + rng.normal(0, noise, sensors), truth[sensors:]


def scored(learn, prior, points, values, truth, priors=(None, None, None)):
    """The share of the truth inside the 95% band, the band's mean width, and the CPU seconds."""
    sigma, length, noise = (sf.Free(prior=x) for x in priors)
    data, start = sf.Observations(points, values, noise), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # fit may end at a length too short for the mesh
        posterior = learn(prior, data, discrepancy=sf.Matern(sigma, length), progress=False)
    seconds, there = time.process_time() - start, posterior.response.at(CHECKED)
    low, high = there.quantile(0.025), there.quantile(0.975)
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low), seconds


def fixed_truths(prior, case, seeds):
    """The scores of `fit` and of `infer`, shape (runs, 2, 3)."""
    runs = (synthetic(prior, case, seed) for seed in seeds)
    return np.array([[scored(x, prior, *run) for x in (sf.fit, sf.infer)] for run in runs])


def drawn_truths(prior, seeds):
    """The coverage of `infer` in each run, if the hyperparameters are drawn from its priors."""
    coverage = []
    for seed in seeds:
        shares = np.random.default_rng([seed, 1]).uniform(size=3)
        case = (8, *(x.ppf(share) for x, share in zip(PRIORS, shares, strict=True)))
        with warnings.catch_warnings(action="ignore"):
            run = synthetic(prior, case, seed)
        coverage.append(scored(sf.infer, prior, *run, PRIORS)[0])
    return np.array(coverage)


def measured_plate(path, seeds, around=32, tested=300):
    """The RMSE in µm, the coverage and the seconds of `fit` and `infer`, shape (runs, 2, 3)."""
    plate, (points, values), runs = steel_plate.plate_model(around), steel_plate.measured(path), []
    for seed in seeds:
        used, others = np.split(np.random.default_rng(seed).permutation(len(points)), [8])
        others, scores = others[:tested], []
        for learn in (sf.fit, sf.infer):
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                posterior = steel_plate.fuse(plate, points[used], values[used], learn)
            seconds = time.process_time() - start
            scores.append((*steel_plate.score(posterior, points[others], values[others]), seconds))
        runs.append(scores)
    return np.array(runs)


def row(label, runs):
    """One line of the table of fixed truths."""
    (fit, infer), poor = runs.mean(axis=0), (runs[:, :, 0] < 0.6).mean(axis=0)
    width, seconds = infer[1:] / fit[1:]
    cells = f"{fit[0]:.1%} | {infer[0]:.1%} | {poor[0]:.1%} | {poor[1]:.1%}"
    say(f"| {label} | {cells} | {width:.2f} | {seconds:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each case (default: 100)")
    parser.add_argument("--data", type=Path, help="the plate's 20231116_displacements_raw.csv")
    options, prior, everything = parser.parse_args(), poisson_prior(), []

    def seeds(first):
        hidden = None if MPI.COMM_WORLD.rank == 0 else True
        return tqdm(range(1000 * first, 1000 * first + options.runs), leave=False, disable=hidden)

    say("| Sensors; σ, length, noise | fit | infer | fit < 60% | infer < 60% | Width | CPU time |")
    say("|---|---|---|---|---|---|---|")
    for number, case in enumerate(CASES):
        everything.append(fixed_truths(prior, case, seeds(number)))
        row("{}; {}, {}, {}".format(*case), everything[-1])
    row("All", np.concatenate(everything))

    coverage = drawn_truths(prior, seeds(len(CASES)))
    say(f"\nDrawn from the priors: {coverage.mean():.1%} ± {scipy.stats.sem(coverage):.1%}")
    if options.data:
        means = measured_plate(options.data, seeds(0)).mean(axis=0)
        for name, (error, inside, seconds) in zip(("fit", "infer"), means, strict=True):
            say(f"Plate, 8 sensors, {name}: {error:.3f} µm, {inside:.1%}, {seconds:.2f} s")


if __name__ == "__main__":
    main()
