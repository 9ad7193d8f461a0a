"""A thin shell whose model has the wrong thickness: section 5.5 of Koh and Cirak.

The shell stands on its base under a vertical load. The synthetic truth is 0.085 thick and has a
random load; the model is 0.1 thick. Sensors on the lower body read all three displacements. For
the paper's case: --mesh bunny.off --up y --vertices 40000.
"""

import time
from pathlib import Path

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
    """Yields the sensors, a field, its error and the seconds for its mean, the model's first."""
    domain, rng = (
        meshes.distributed(MPI.COMM_WORLD, lambda: (points, triangles), 3),
        np.random.default_rng(0),
    )
    truth = displacement(domain, 0.085, sf.Matern([0.05, 0.05, 1.0], 1.5)).sample(seed=0)
    body = points[(points[:, 2] > 0.6) & (points[:, 2] < 0.62 * points[:, 2].max())]
    if max(counts) > len(body):
        raise sf.InputError(f"There are only {len(body)} vertices for sensors. Raise --vertices.")
    places = rng.permutation(body)[: max(counts)]
    values = truth.at(places)[0] + rng.normal(0, NOISE, places.shape)

    start = time.perf_counter()
    prior = displacement(domain, 0.1, sf.Matern([0.025, 0.6, 0.025], 2.5))
    setting_up = time.perf_counter() - start
    yield None, prior, mean_distance(prior.mean, truth[0]), setting_up
    for count in counts:
        start, data = time.perf_counter(), sf.Observations(places[:count], values[:count], NOISE)
        response = sf.fit(prior, data, **hyperparameters).response
        yield (
            data,
            response,
            mean_distance(response.mean, truth[0]),
            setting_up + time.perf_counter() - start,
        )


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
    say(f"On {len(points)} vertices\nsensors  mean error  of the model's  seconds")
    rows = study(points, triangles, options.sensors, PAPERS if options.no_fit else FITTED)
    for data, field, error, seconds in rows:
        if data is None:
            prior, model_error = field, error
        say(f"{len(data or ()):7}{error:12.4f}{error / model_error:16.2f}{seconds:9.1f}")
    say("The paper: about a half, then a quarter or less, in 135 to 204 s on its own machine.")

    folder = common.fresh_folder(options.output)
    means = {"model": prior.mean, "posterior": field.mean}
    sf.write_paraview(folder / "displacement.pvd", means)
    common.picture(means, folder / "sag.png", observations=data, component=2, view=(0.25, -1, 0.25))


if __name__ == "__main__":
    common.run(main)
