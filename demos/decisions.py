"""Deciding what to trust: where to put sensors, which is faulty, which mesh, and how sure.

A membrane on the unit square carries an uncertain load. All readings are synthetic.
"""

import warnings

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say

NOISE = 5e-4
CANDIDATES = (np.indices((15, 15)).reshape(2, -1).T + 1) / 16


def membrane(cells):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = 2.0
    rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    bcs = [fem.dirichletbc(default_scalar_type(0), rim, V)]
    return sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.MaternKernel(0.5, 0.3, nu=1.5)})


def placement(prior, count, trials=20):
    """The greedy design, and the RMS std that it and each of some random ones leave."""
    design, rng = sf.place_sensors(prior, CANDIDATES, count, noise=NOISE), np.random.default_rng(0)

    def left(points):
        data = sf.Observations(points, prior.at(points).mean, NOISE)
        return np.sqrt(np.mean(sf.condition(prior, data).response.at(CANDIDATES).std ** 2))

    return (
        design,
        left(design.points),
        [left(rng.permutation(CANDIDATES)[:count]) for _ in range(trials)],
    )


def readings(points):
    truth = membrane(64).sample(seed=3).at(points)[0]
    return truth + np.random.default_rng(0).normal(0, NOISE, len(points))


def main(arguments=None):
    parser = common.parser(__doc__, "decisions")
    parser.add_argument("--sensors", type=common.positive, default=8, help="to place")
    options = parser.parse_args(arguments)
    prior = membrane(24)

    design, greedy, others = placement(prior, options.sensors)
    say(f"RMS std left by {options.sensors} sensors: {greedy:.2e} if placed greedily;")
    say(f"{np.median(others):.2e} at random, and {min(others):.2e} at best of {len(others)} tries.")

    points = np.random.default_rng(1).uniform(0.05, 0.95, (40, 2))
    values = readings(points)
    drifted = values + 20 * NOISE * (np.arange(40) == 7)
    # Both experiments hold a model that the readings contradict, and the library says so.
    with warnings.catch_warnings(action="ignore", category=sf.ConflictWarning):
        faulty = sf.condition(prior, sf.Observations(points, drifted, NOISE))
        data = sf.Observations(points, values, NOISE)
        meshes = {f"{n} by {n} cells": sf.condition(membrane(n), data) for n in (4, 8, 16, 32)}
    say(f"\nWith an offset on sensor 7, p = {faulty.p_value:.1g}. {faulty.leave_one_out()}")
    say(f"\n{sf.compare(meshes)}\n")

    noise = sf.Free(prior=scipy.stats.lognorm(1.0, scale=1e-3))
    chains = sf.mcmc(prior, sf.Observations(points, values, noise), rho=sf.Free())
    centre = chains.at([[0.5, 0.5]])
    say(f"{chains}\nThe true noise is {NOISE:g} and the true rho 1.")
    say(f"At the centre, 95%: {centre.quantile(0.025)[0]:.4f} to {centre.quantile(0.975)[0]:.4f}")

    placed = sf.condition(prior, sf.Observations(design.points, readings(design.points), NOISE))
    path = common.fresh_folder(options.output) / "placement.png"
    common.picture(placed.response, path, observations=placed.observations)


if __name__ == "__main__":
    common.run(main)
