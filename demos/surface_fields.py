"""Isotropic, anisotropic and non-stationary fields on a surface: Koh and Cirak's Figures 1, 4-6.

The surface is scaled to the size of the paper's bunny, 15.5 at its widest. Each field gets a
sample, and its covariance with three points.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

import common
import meshes
from common import say

VIEW = (0.25, -1.0, 0.25)


def surface(path, up, refinements):
    """The mesh, standing on z = 0, and three of its vertices that face the camera."""
    points, triangles = meshes.pebble(5) if path is None else meshes.read_surface(path)
    points = meshes.standing(points, up)
    top = points[:, 2].max()
    nearness = [points @ VIEW - 5 * np.abs(points[:, 2] - h * top) for h in (0.2, 0.5, 0.85)]
    marks = points[np.argmax(nearness, axis=1)]

    def refined():
        fine = points, triangles
        for _ in range(refinements):
            fine = meshes.subdivided(*fine)
        return fine

    return meshes.distributed(MPI.COMM_WORLD, refined, gdim=3), marks


def fields(domain, top):
    V = fem.functionspace(domain, ("Lagrange", 1))
    height = ufl.SpatialCoordinate(domain)[2] / fem.Constant(domain, top)
    covariances = {
        "isotropic": sf.Matern(1.0, 1.25),
        "anisotropic": sf.Matern(1.0, 1.25, anisotropy=np.diag([10.0, 10.0, 1.0])),
        "non-stationary": sf.Matern(1.0, 3.3 + (0.25 - 3.3) * height),
    }
    return {name: sf.random_field(V, covariance) for name, covariance in covariances.items()}


def main(arguments=None):
    parser = common.parser(__doc__, "surface_fields")
    parser.add_argument(
        "--mesh", type=Path, help="an OFF, OBJ, STL or PLY file (default: generated)"
    )
    parser.add_argument("--up", choices="xyz", default="z", help="the file's upward axis")
    parser.add_argument(
        "--refine", type=int, default=1, choices=range(6), help="times to subdivide"
    )
    options = parser.parse_args(arguments)
    domain, marks = surface(options.mesh, options.up, options.refine)
    top = domain.comm.allreduce(domain.geometry.x[:, 2].max(initial=0), op=MPI.MAX)
    if options.mesh and "bunny" in options.mesh.name:
        say("The bunny is the Stanford Computer Graphics Laboratory's.")

    samples, covariances = {}, {}
    nodes = domain.geometry.index_map().size_global
    say(f"Standard deviation at three heights, on {nodes} nodes (the paper's σ is 1)")
    for name, field in fields(domain, top).items():
        say(f"{name:>16}" + "".join(f"{std:7.3f}" for std in field.at(marks).std))
        samples[name] = field.sample(1, seed=1)[0]
        for place, mark in zip(("low", "middle", "high"), marks, strict=True):
            covariances[f"{name}, {place}"] = field.covariance_with(mark)

    folder = common.fresh_folder(options.output)
    common.picture(samples, folder / "samples.png", view=VIEW)
    common.picture(covariances, folder / "covariances.png", view=VIEW)
    sf.write_paraview(folder / "fields.pvd", samples | covariances)
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)
