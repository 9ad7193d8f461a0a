"""The SPDE's covariance converges to Matérn's: section 5.1 of Koh and Cirak.

The field has σ = 1 and length 0.05 on (-0.2, 1.2). The error is that of its covariance with
x = 0.5, in the relative L2 norm over (0, 1). The exponent is β = ν/2 + 1/4.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.special import gamma, kv

import statfem_dolfinx as sf

import common
from common import say

LENGTH = 0.05
EXPONENTS = (1, 2, 3, 1.25, 1.75)


def matern(distance, nu):
    r = np.maximum(np.sqrt(2 * nu) * np.abs(distance) / LENGTH, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def error(cells, beta):
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [-0.2, 1.2])
    V, nu = fem.functionspace(domain, ("Lagrange", 1)), 2 * beta - 0.5
    covariance = sf.random_field(V, sf.Matern(1.0, LENGTH, nu)).covariance_with([0.5])

    # Three Gauss points in each owned cell.
    nodes = V.dofmap.list[: domain.topology.index_map(1).size_local]
    t, weights = np.polynomial.legendre.leggauss(3)
    shapes = np.array([1 - t, 1 + t]) / 2
    x = V.tabulate_dof_coordinates()[nodes, 0] @ shapes
    exact, weights = matern(x - 0.5, nu), weights * (np.abs(x - 0.5) < 0.5)
    difference = covariance.x.array.real[nodes] @ shapes - exact
    squares = np.array([np.sum(weights * difference**2), np.sum(weights * exact**2)])
    return np.sqrt(np.divide(*domain.comm.allreduce(squares)))


def study(finest):
    """The numbers of cells, and for each β the errors and the rate between the finest meshes."""
    cells = np.array([2 * round(finest / 2**k / 2) for k in range(6, -1, -1)])
    cells = cells[cells >= 70]
    errors = {beta: np.array([error(n, beta) for n in cells]) for beta in EXPONENTS}
    step = np.log(cells[-1] / cells[-2])
    return cells, errors, {beta: np.log(e[-2] / e[-1]) / step for beta, e in errors.items()}


def main(arguments=None):
    parser = common.parser(__doc__, "covariance_convergence")
    parser.add_argument("--cells", type=common.positive, default=5000, help="of the finest mesh")
    options = parser.parse_args(arguments)
    if options.cells < 140:
        parser.error("--cells must be at least 140")
    cells, errors, rates = study(options.cells)

    say(f"{'cells':>6}" + "".join(f"{f'β = {beta}':>11}" for beta in EXPONENTS))
    for row, count in enumerate(cells):
        say(f"{count:6}" + "".join(f"{errors[beta][row]:11.2e}" for beta in EXPONENTS))
    say(f"{'rate':>6}" + "".join(f"{rates[beta]:11.2f}" for beta in EXPONENTS))
    say("The paper: rate 2 for whole β; for the others, until its rational approximation's error.")

    def draw(axes):
        for beta in EXPONENTS:
            axes.loglog(cells, errors[beta], "o-", label=f"β = {beta}")
        axes.loglog(cells, 2 * errors[1][0] * (cells / cells[0]) ** -2.0, "k:", label="rate 2")
        axes.set(xlabel="cells", ylabel="relative error of the covariance")
        axes.legend()

    common.chart(draw, common.fresh_folder(options.output) / "convergence.png")


if __name__ == "__main__":
    common.run(main)
