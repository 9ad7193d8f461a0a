"""Error bars for a mesh of four elements: section 4.1 of Poot, Kerfriden, Rocha and van der Meer.

The bar has −((1 − 0.9x) u')' = 1, with u(0) = 0 and u(1) = 1. The fine mesh has 64 elements.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say


def line(cells):
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", 1))


def mesh_error(coarse_cells):
    V = line(64)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    a, L = (1 - 0.9 * x) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.conj(v) * ufl.dx
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(default_scalar_type(at), nodes, V) for at, nodes in enumerate(ends)]
    return sf.discretisation_error(a, L, line(coarse_cells), bcs=bcs, alpha=1.0)


def scores(posterior):
    """The RMS of the coarse solution's error, of the mean's and of the std, and a correlation."""
    field = posterior.solution
    functions = (field.mean, field.std(), posterior.error_estimate(), posterior.coarse_solution())
    mean, std, miss, coarse = map(common.gathered, functions)
    error = np.abs(mean + miss - coarse)
    return (*(np.sqrt(np.mean(x**2)) for x in (error, miss, std)), np.corrcoef(error, std)[0, 1])


def main(arguments=None):
    options = common.parser(__doc__, "tapered_bar").parse_args(arguments)
    say("elements  coarse error  mean's error  posterior std  correlation")
    for cells in (4, 8, 16, 32):
        say("{:8}{:14.2e}{:14.2e}{:15.2e}{:13.2f}".format(cells, *scores(mesh_error(cells))))

    posterior, folder = mesh_error(4), common.fresh_folder(options.output)
    fine, coarse = posterior.error_estimate(), posterior.coarse_solution()
    fine.x.array[:] += posterior.solution.mean.x.array
    fields = {
        "prior": posterior.prior,
        "posterior": posterior.solution,
        "fine": fine,
        "coarse": coarse,
    }
    common.picture(fields, folder / "bands.png")
    coarse.x.array[:] = np.abs(fine.x.array - coarse.x.array)
    common.picture(
        {"true error": coarse, "posterior std": posterior.solution.std()}, folder / "error.png"
    )
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)
