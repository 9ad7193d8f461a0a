"""An L-shaped cantilever with a singular corner: section 4.2 of Poot and others.

It hangs from its upper end and carries a point load at its tip. With exact coarse equations the
std is nearly uniform. Noise in them, with a variance γ² for the load, brings out the corner.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
import elastic
import meshes


def space(cells):
    domain = meshes.distributed(MPI.COMM_WORLD, lambda: meshes.l_shape(cells), 2, "quadrilateral")
    return fem.functionspace(domain, ("Lagrange", 1, (2,)))


def posteriors(coarse_cells=4, fine_cells=16):
    V, coarse = space(fine_cells), space(coarse_cells)
    tip = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0], 2) & np.isclose(x[1], 0))
    dP = ufl.Measure("dP", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 0, tip, 1))
    force = fem.Constant(V.mesh, default_scalar_type(-1))
    a, L = elastic.stiffness(V, 1e3, 0.2), ufl.inner(force, ufl.TestFunction(V)[1]) * dP(1)
    bcs = [elastic.held(V, 1, 2.0, component) for component in range(2)]
    return {
        f"α = 1, γ = {gamma:g}, noise {noise:g}": sf.discretisation_error(
            a, L, coarse, bcs=bcs, alpha=1.0, noise=noise,
            uncertain={force: sf.Normal(gamma)}, weak=[force],
        )
        for gamma, noise in ((0, 0), (100, 0), (0, 1), (100, 1))
    }  # fmt: skip


def main(arguments=None):
    parser = common.parser(__doc__, "l_shape")
    parser.add_argument("--refinement", type=common.positive, default=4, help="of the fine mesh")
    options = parser.parse_args(arguments)
    elastic.report(posteriors(4, 4 * options.refinement), common.fresh_folder(options.output))


if __name__ == "__main__":
    common.run(main)
