"""A fit on a coarse mesh, without and with the mesh's error as a term of the model.

The physics is right: −div(k grad u) = f, with k uncertain. The synthetic truth has k = 1.1, on a
mesh that is finer than both of the others. So any discrepancy that the fit finds is mesh error.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say

TRUE_K, NOISE = 1.1, 2e-4


def problem(cells, k=1.0):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k = fem.Constant(V.mesh, default_scalar_type(k))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(2 + 3 * ufl.sin(9 * x[0]) * ufl.cos(7 * x[1]), v) * ufl.dx(degree=6)
    edge = fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)
    )
    return (a, L), [fem.dirichletbc(default_scalar_type(0), edge, V)], k


def compare(cells=5, sensors=12, seed=0):
    """For each model: the posterior, its RMS error and coverage, and k with its std."""
    rng, (forms, bcs, _) = np.random.default_rng(seed), problem(16 * cells, TRUE_K)
    points, tests = rng.uniform(0.05, 0.95, (sensors, 2)), rng.uniform(0.02, 0.98, (500, 2))
    truth = sf.pde_prior(*forms, bcs=bcs, uncertain={})
    data = sf.Observations(points, truth.at(points).mean + rng.normal(0, NOISE, sensors), NOISE)

    forms, bcs, k = problem(cells)
    prior = sf.pde_prior(*forms, bcs=bcs, uncertain={k: sf.Normal(0.1)})
    forms, bcs, _ = problem(8 * cells)
    error = sf.discretisation_error(*forms, prior.function_space, bcs=bcs)
    smooth = sf.Matern(sf.Free(), 0.4)
    for name, field, discrepancy in (
        ("coarse model alone", prior, None),
        ("with a discrepancy", prior, smooth),
        ("with mesh error too", error.added_to(prior), smooth),
    ):
        with warnings.catch_warnings(
            action="ignore", category=sf.ConflictWarning
        ):  # it is the point
            posterior = sf.fit(field, data, discrepancy=discrepancy)
        there, inferred = posterior.response.at(tests), posterior.input(k)
        miss = there.mean - truth.at(tests).mean
        scores = (np.sqrt(np.mean(miss**2)), np.mean(np.abs(miss) < 1.96 * there.std))
        yield name, posterior, (*scores, float(inferred.mean), float(inferred.std()))


def main(arguments=None):
    parser = common.parser(__doc__, "coarse_fit")
    parser.add_argument("--cells", type=common.positive, default=5, help="along the coarse mesh")
    parser.add_argument("--sensors", type=common.positive, default=12)
    options = parser.parse_args(arguments)

    say(f"{'':20}RMS error  in 95% band   k (truth {TRUE_K})  discrepancy's σ")
    folder = common.fresh_folder(options.output)
    for name, posterior, scores in compare(options.cells, options.sensors):
        sigma = posterior.hyperparameters.get("discrepancy.sigma", 0.0)
        say("{:20}{:9.1e}{:13.0%}{:8.3f} ± {:.3f}{:17.1e}".format(name, *scores, sigma))
    fields = {"response": posterior.response}
    common.picture(fields, folder / "response.png", observations=posterior.observations)
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)
