"""The flow through a cell of random rock: example 5.2 of Latz, Eisenberger and Ullmann.

The log-permeability is a hierarchical field: each sample draws its own σ and length. The pressure
falls from 1 on the left to 0 on the right.
"""

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf

import common
import darcy
from common import say

SHORTEST, SIGMA = 0.3, scipy.stats.truncnorm(-4, 5, loc=0.5, scale=0.1)


def simulate(Q, covariance, samples, **options):
    rock = darcy.Darcy(Q)
    L = ufl.inner(fem.Constant(Q.mesh, default_scalar_type(0)), rock.v) * ufl.dx
    bcs = [rock.held(1, lambda x: np.isclose(x[0], 0)), rock.held(0, lambda x: np.isclose(x[0], 1))]
    # Testing with any function that has these boundary values gives the flow through the cell.
    ramp = 1 - ufl.SpatialCoordinate(Q.mesh)[0]
    quantities = {
        "flow": lambda p: rock.flux(p, ramp),
        "arithmetic mean": lambda p: ufl.exp(rock.theta) * ufl.dx,
        "mean resistance": lambda p: ufl.exp(-rock.theta) * ufl.dx,
    }
    return sf.monte_carlo(
        rock.a, L, bcs=bcs, uncertain={rock.theta: covariance}, samples=samples,
        quantities=quantities, **options,
    )  # fmt: skip


def hierarchical(Q, terms):
    return darcy.basis_for(Q, SHORTEST, terms).covariance(SIGMA, darcy.length_prior(SHORTEST))


def main(arguments=None):
    parser = common.parser(__doc__, "flow_cell")
    parser.add_argument("--cells", type=common.positive, default=32, help="the paper has 128")
    parser.add_argument("--terms", type=common.positive, default=40, help="the paper has 100")
    parser.add_argument("--samples", type=common.positive, default=1024)
    parser.add_argument("--quasi", action="store_true", help="use Sobol points")
    options = parser.parse_args(arguments)

    Q = darcy.cellwise(options.cells)
    pressure = simulate(Q, hierarchical(Q, options.terms), options.samples, quasi=options.quasi)
    flow = pressure.quantities["flow"]
    say(
        f"Flow: mean {flow.mean:.4f} ± {flow.mean_error:.4f}, "
        f"std {flow.std:.4f} ± {flow.std_error:.4f}"
    )

    def draw(axes):
        axes.hist(flow.values, bins=50, density=True)
        axes.set(xlabel="flow through the cell", ylabel="density")

    common.picture(
        {"pressure": pressure}, (folder := common.fresh_folder(options.output)) / "pressure.png"
    )
    common.chart(draw, folder / "flow.png")
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)
