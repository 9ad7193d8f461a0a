"""statFEM for a Poisson problem on a square with a hole: section 5.4.1 of Koh and Cirak.

The model's source has the wrong mean and the wrong covariance. Synthetic readings come from the
true problem on a finer mesh, each with a new random source. --levels 3 is the paper's size.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
import meshes
from common import say

NOISE = 0.005
# Their Table 1: σ and length of the discrepancy, by sensors and readings.
PAPER = {
    (30, 2): (0.1568, 0.1360), (30, 10): (0.1915, 0.1670), (30, 20): (0.1756, 0.1712),
    (60, 2): (0.1269, 0.1225), (60, 10): (0.1675, 0.1616), (60, 20): (0.1589, 0.1532),
    (120, 2): (0.1241, 0.1310), (120, 10): (0.1514, 0.1569), (120, 20): (0.1632, 0.1777),
    (432, 2): (0.1211, 0.2391), (432, 10): (0.1546, 0.2436), (432, 20): (0.1568, 0.2470),
}  # fmt: skip


def plate(levels):
    return meshes.plate_with_hole(1.0, 1.0, 0.5, 48 << levels, 8 << levels)


def waves(x, m=ufl):
    return m.sin(3 * np.pi * x[0]) * m.sin(4 * np.pi * x[1])


def true_mean(x, m=ufl):
    return m.sin(2 * np.pi * m.sqrt(x[0] ** 2 + x[1] ** 2)) * waves(x, m)


def poisson(levels, source, covariance, left=None, left_covariance=None):
    """The solution of −Δu = source(x) + a random field, with u = left(y) at x = −1 and else 0."""
    domain = meshes.distributed(MPI.COMM_WORLD, lambda: plate(levels), gdim=2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, s = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="source")
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(source(ufl.SpatialCoordinate(domain)) + s, v) * ufl.dx(degree=3)
    domain.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs, uncertain = [fem.dirichletbc(default_scalar_type(0), edge, V)], {s: covariance}
    if left is not None:
        g = fem.Function(V, name="left")
        g.interpolate(lambda x: left(x[1]))
        side = fem.locate_dofs_geometrical(V, lambda x: (x[0] < -1 + 1e-9) & (abs(x[1]) < 1 - 1e-9))
        bcs.append(fem.dirichletbc(g, side))
        uncertain |= {} if left_covariance is None else {g: left_covariance}
    return sf.pde_prior(a, L, bcs=bcs, uncertain=uncertain)


def model(levels, *left):
    covariance = sf.Matern(100.0, 0.05, boundary="neumann")
    return poisson(levels, lambda x: -28 * np.pi**2 * waves(x), covariance, *left)


def synthetic_readings(levels, count, *left):
    """The coarse mesh's 432 vertices in a random order, and readings of the truth there."""
    covariance = sf.Matern(28.0, 0.2, boundary="neumann")
    truth = poisson(levels, lambda x: -ufl.div(ufl.grad(true_mean(x))), covariance, *left)
    rng = np.random.default_rng(0)
    points = rng.permutation(plate(0)[0])
    return points, truth.sample(count, seed=0).at(points) + rng.normal(
        0, NOISE, (count, len(points))
    )


def fuse(prior, points, values):
    data = sf.Observations(points, values, NOISE, repeated=True)
    discrepancy = sf.Matern(sf.Free(), sf.Free(), boundary="neumann")
    # The paper's prior mean is further from the truth than its covariance allows. The table shows
    # that as a small p, in place of a warning for each row.
    with warnings.catch_warnings(action="ignore", category=sf.ConflictWarning):
        return sf.fit(prior, data, discrepancy=discrepancy, discrepancy_varies=True)


def relative_error(field):
    exact = true_mean(ufl.SpatialCoordinate(field.function_space.mesh))
    forms = (fem.form(ufl.inner(e, e) * ufl.dx(degree=3)) for e in (field.mean - exact, exact))
    error, size = (MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form).real) for form in forms)
    return np.sqrt(error / size)


def main(arguments=None):
    parser = common.parser(__doc__, "poisson_plate")
    parser.add_argument("--levels", type=int, default=2, choices=range(2, 6), help="of refinement")
    parser.add_argument("--sensors", type=int, nargs="+", default=[30, 60, 120], help="up to 432")
    parser.add_argument("--readings", type=common.positive, nargs="+", default=[2, 10, 20])
    options = parser.parse_args(arguments)
    if not all(1 <= sensors <= 432 for sensors in options.sensors):
        parser.error("--sensors must be from 1 to 432")

    prior = model(options.levels)
    points, values = synthetic_readings(options.levels + 2, max(options.readings))
    nodes = prior.function_space.dofmap.index_map.size_global
    say(f"On {nodes} nodes the model's mean has a relative error of {relative_error(prior):.2f}.")
    if len(values) > 1:
        scatter = np.sqrt(values.var(axis=0, ddof=1).mean())
        say(f"The readings scatter by {scatter:.2f}, which the discrepancy alone can explain.")
    say("sensors  readings      σd   paper      ℓd   paper   error        p")
    for sensors in options.sensors:
        for readings in options.readings:
            posterior = fuse(prior, points[:sensors], values[:readings, :sensors])
            ours = [posterior.hyperparameters[f"discrepancy.{key}"] for key in ("sigma", "length")]
            theirs = PAPER.get((sensors, readings), (np.nan, np.nan))
            pairs = "".join(f"{a:8.3f}{b:8.3f}" for a, b in zip(ours, theirs, strict=True))
            error = relative_error(posterior.response)
            say(f"{sensors:7}{readings:10}{pairs}{error:8.2f}{posterior.p_value:9.1g}")

    folder = common.fresh_folder(options.output)
    fields = {"prior": prior, "response": posterior.response}
    common.picture(fields, folder / "fields.png", observations=posterior.observations)
    sf.write_paraview(folder / "fields.pvd", fields)


if __name__ == "__main__":
    common.run(main)
