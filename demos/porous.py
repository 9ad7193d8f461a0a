"""A porous material in biaxial tension: section 4.3 of Poot and others.

The right and upper edges each move as one. Their displacements have a prior of mean zero and
standard deviation β, so that only the coarse equations enforce them.
"""

from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf

import common
import elastic
import meshes


def space(cells, refinements):
    def build():
        arrays = meshes.porous(cells)
        for _ in range(refinements):
            arrays = meshes.subdivided(*arrays)
        return arrays

    return fem.functionspace(meshes.distributed(MPI.COMM_WORLD, build, 2), ("Lagrange", 1, (2,)))


def posteriors(cells=16, refinements=2):
    V, coarse = space(cells, refinements), space(cells, 0)
    right, top, nothing = (fem.Constant(V.mesh, default_scalar_type(x)) for x in (1, 1, 0))
    a, L = elastic.stiffness(V, 1.0, 0.2), ufl.inner(nothing, ufl.TestFunction(V)[0]) * ufl.dx
    bcs = [elastic.held(V, axis, 0.0, axis) for axis in range(2)]
    bcs += [elastic.held(V, 0, 1.0, 0, right), elastic.held(V, 1, 1.0, 1, top)]
    return {
        f"α = 1, β = {beta:g}, noise {noise:g}": sf.discretisation_error(
            a, L, coarse, bcs=bcs, alpha=1.0, noise=noise,
            uncertain={right: sf.Normal(beta), top: sf.Normal(beta)}, weak=[right, top],
        )
        for beta, noise in ((100, 0), (100, 0.1), (1e4, 100))
    }  # fmt: skip


def main(arguments=None):
    parser = common.parser(__doc__, "porous")
    parser.add_argument("--cells", type=common.positive, default=16, help="along a coarse edge")
    options = parser.parse_args(arguments)
    elastic.report(posteriors(options.cells), common.fresh_folder(options.output))


if __name__ == "__main__":
    common.run(main)
