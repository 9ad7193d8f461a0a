"""A thin shell whose model has the wrong thickness: section 5.5 of Koh and Cirak.

The shell stands on its base under a vertical load. The synthetic truth is 0.085 thick and has a
random load; the model is 0.1 thick. Sensors on the lower body read all three displacements. For
the paper's case: --mesh bunny.off --up y --vertices 40000.

The error is the mean distance over the vertices, by two measures: from the one structure that was
read, and, as in the paper, from the mean of all such structures.
"""

import time
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import shells
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

import common
import meshes
from common import say

NOISE = 0.005
FITTED = {"discrepancy": sf.Matern(sf.Free(), 3.5), "rho": sf.Free()}
PAPERS = {"discrepancy": sf.Matern([0.2, 0.3, 0.2], 3.5)}


class Row(NamedTuple):
    """One estimate of the displacement, with its two errors and the time for its mean."""

    sensors: sf.Observations | None
    field: sf.Field
    from_structure: float
    from_mean: float
    seconds: float


def surface(path, up, vertices):
    """Points and triangles, refined towards a number of vertices."""
    points, triangles = meshes.pebble(4) if path is None else meshes.read_surface(path)
    points = meshes.standing(points, up)
    while 4 * len(points) <= 1.2 * vertices:
        points, triangles = meshes.subdivided(points, triangles)
    return (
        meshes.trisected(points, triangles)
        if 3 * len(points) <= 1.2 * vertices
        else (points, triangles)
    )


def displacement(domain, thickness, load_covariance):
    W = shells.shell_space(domain)
    load = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (3,))), name="load")
    load.x.array[2::3] = -1.0
    L = ufl.inner(load, ufl.TestFunctions(W)[0]) * ufl.dx
    base = [shells.held(W, 0, axis, lambda x: x[2] < 0.6) for axis in range(3)]
    a = shells.stiffness(W, 1e5, 0.3, thickness)
    return sf.pde_prior(a, L, bcs=base, uncertain={load: load_covariance}).sub(0)


def mean_distance(first, second):
    """Between two displacements, over the vertices."""
    index_map = first.function_space.dofmap.index_map
    gaps = np.linalg.norm(
        (first.x.array - second.x.array).reshape(-1, 3)[: index_map.size_local], axis=1
    )
    return MPI.COMM_WORLD.allreduce(gaps.sum()) / index_map.size_global


def study(points, triangles, counts, hyperparameters=FITTED):
    """Yield a `Row` for the model alone, and then one for each number of sensors."""
    domain, rng = (
        meshes.distributed(MPI.COMM_WORLD, lambda: (points, triangles), 3),
        np.random.default_rng(0),
    )
    population = displacement(domain, 0.085, sf.Matern([0.05, 0.05, 1.0], 1.5))
    truth = population.sample(seed=0)
    body = points[(points[:, 2] > 0.6) & (points[:, 2] < 0.62 * points[:, 2].max())]
    if max(counts) > len(body):
        raise sf.InputError(f"There are only {len(body)} vertices for sensors. Raise --vertices.")
    places = rng.permutation(body)[: max(counts)]
    values = truth.at(places)[0] + rng.normal(0, NOISE, places.shape)

    def errors(field):
        return [mean_distance(field.mean, x) for x in (truth[0], population.mean)]

    start = time.perf_counter()
    prior = displacement(domain, 0.1, sf.Matern([0.025, 0.6, 0.025], 2.5))
    setting_up = time.perf_counter() - start
    yield Row(None, prior, *errors(prior), setting_up)
    for count in counts:
        start, data = time.perf_counter(), sf.Observations(places[:count], values[:count], NOISE)
        response = sf.fit(prior, data, **hyperparameters).response
        yield Row(data, response, *errors(response), setting_up + time.perf_counter() - start)


def main(arguments=None):
    parser = common.parser(__doc__, "thin_shell")
    parser.add_argument("--mesh", type=Path, help="a closed surface (default: generated)")
    parser.add_argument("--up", choices="xyz", default="z", help="the file's upward axis")
    parser.add_argument("--vertices", type=common.positive, default=4000, help="to refine towards")
    parser.add_argument("--sensors", type=common.positive, nargs="+", default=[111, 188, 255])
    parser.add_argument("--no-fit", action="store_true", help="take the paper's ρ and discrepancy")
    options = parser.parse_args(arguments)
    say(f"The Scordelis-Lo roof sags by {shells.scordelis_lo(48):.4f}; the reference is 0.302.")
    if options.mesh and "bunny" in options.mesh.name:
        say("The bunny is the Stanford Computer Graphics Laboratory's.")

    points, triangles = surface(options.mesh, options.up, options.vertices)
    say(f"On {len(points)} vertices: each error, and its ratio to the model's")
    say("sensors  from the structure  from the mean  seconds")
    for row in study(points, triangles, options.sensors, PAPERS if options.no_fit else FITTED):
        if row.sensors is None:
            model = row
        say(
            f"{len(row.sensors or ()):7}"
            f"{row.from_structure:14.4f}{row.from_structure / model.from_structure:6.2f}"
            f"{row.from_mean:9.4f}{row.from_mean / model.from_mean:6.2f}{row.seconds:9.1f}"
        )
    say("The paper's errors from the mean, on the bunny: 0.0411, 0.0167 and 0.0145.")

    folder = common.fresh_folder(options.output)
    means = {"model": model.field.mean, "posterior": row.field.mean}
    sf.write_paraview(folder / "displacement.pvd", means)
    view = (0.25, -1, 0.25)
    common.picture(means, folder / "sag.png", observations=row.sensors, component=2, view=view)


if __name__ == "__main__":
    common.run(main)
