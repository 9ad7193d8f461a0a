"""Regression on a hemisphere: section 5.3 of Koh and Cirak.

A spherical harmonic is read at the vertices of ever finer meshes and recovered with a Matérn field
of σ = 0.1, length 0.4 and ν = 1. --levels 9 is the paper's size: 525,313 nodes and 8,321 points.
"""

import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

import common
import meshes
from common import say

NOISES = (1e-1, 1e-2, 1e-6, 1e-10)


def harmonic(x, y, z):
    """The paper's (87) in Cartesian form, for NumPy and UFL alike."""
    square = x * x + y * y + z * z
    cosine = 2 * z * z / square - 1  # of twice the polar angle
    series = 99 + 156 * cosine + 65 * (2 * cosine**2 - 1)
    return (1309 / np.pi) ** 0.5 * 3 / 1024 * (x**4 - 6 * (x * y) ** 2 + y**4) / square**2 * series


class Hemisphere:
    def __init__(self, levels):
        domain = meshes.distributed(MPI.COMM_WORLD, lambda: meshes.sphere(levels, half=True), 3)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.prior = sf.random_field(self.V, sf.Matern(0.1, 0.4, boundary="neumann"))
        self.exact = harmonic(*ufl.SpatialCoordinate(domain))

    def norm(self, expression):
        square = fem.assemble_scalar(fem.form(ufl.inner(expression, expression) * ufl.dx(degree=4)))
        return np.sqrt(self.V.mesh.comm.allreduce(square.real))

    def regress(self, level, noise):
        """The posterior from the vertices of one level, its relative error, and its seconds."""
        points = meshes.sphere(level, half=True)[0]
        start = time.perf_counter()
        # The paper's σ is small for this function. That spoils the error bars, not the rate.
        with warnings.catch_warnings(action="ignore", category=sf.ConflictWarning):
            posterior = sf.condition(
                self.prior, sf.Observations(points, harmonic(*points.T), noise)
            )
        mean, seconds = posterior.response.mean, time.perf_counter() - start
        return posterior, self.norm(mean - self.exact) / self.norm(self.exact), seconds


def main(arguments=None):
    parser = common.parser(__doc__, "hemisphere")
    parser.add_argument("--levels", type=int, default=7, choices=range(5, 11), help="of refinement")
    options = parser.parse_args(arguments)
    shell = Hemisphere(options.levels)
    levels = range(2, min(options.levels - 1, 7))

    say(f"Relative L2 error on {shell.V.dofmap.index_map.size_global} nodes, by noise")
    say("points" + "".join(f"{noise:10.0e}" for noise in NOISES) + "   route, seconds for the last")
    counts, errors = [], []
    for level in levels:
        errors.append([])
        for noise in NOISES:
            posterior = None  # free the last factorisation first
            posterior, error, seconds = shell.regress(level, noise)
            errors[-1].append(error)
        counts.append(len(posterior.observations))
        row = "".join(f"{error:10.2e}" for error in errors[-1])
        say(f"{counts[-1]:6}{row}   {posterior.method}, {seconds:.1f}")
    say("  rate" + "".join(f"{rate:10.2f}" for rate in np.log2(np.divide(*errors[-2:]))))
    say("The paper: a rate of about 2, and 52.7 s for a mean at 525,313 nodes on its own machine.")

    def draw(axes):
        axes.loglog(counts, errors, "o-", label=[f"noise {noise:g}" for noise in NOISES])
        axes.set(xlabel="points", ylabel="relative error of the mean")
        axes.legend()

    folder = common.fresh_folder(options.output)
    common.chart(draw, folder / "convergence.png")
    posterior = shell.regress(3, NOISES[-1])[0]
    common.picture(
        posterior.response, folder / "posterior.png", observations=posterior.observations
    )


if __name__ == "__main__":
    common.run(main)
