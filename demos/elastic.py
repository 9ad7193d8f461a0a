"""Plane stress, and the comparison of a strain's error with its error bars."""

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import common


def strain(u):
    return ufl.sym(ufl.grad(u))


def stiffness(V, young, poisson):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = (1 - poisson) * strain(u) + poisson * ufl.div(u) * ufl.Identity(2)
    return young / (1 - poisson**2) * ufl.inner(stress, strain(v)) * ufl.dx


def held(V, axis, position, component, value=0.0):
    """One component given on the edge where a coordinate has this position."""
    edge = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[axis], position))
    value = value if isinstance(value, fem.Constant) else default_scalar_type(value)
    part = V.sub(component)
    return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, edge), part)


def strain_error(posterior):
    """In each cell: the size of the coarse solution's error in εyy, and the posterior's std."""
    cells = fem.functionspace(posterior.solution.function_space.mesh, ("DG", 0))
    miss = posterior.solution.mean + posterior.error_estimate() - posterior.coarse_solution()
    error = fem.Function(cells)
    error.interpolate(fem.Expression(abs(strain(miss)[1, 1]), cells.element.interpolation_points))
    return error, posterior.solution.derive(lambda u: strain(u)[1, 1], cells).std()


def scores(posterior):
    """The correlation of those two, and the relative error of the posterior's mean."""
    miss, mean = (common.gathered(x) for x in (posterior.error_estimate(), posterior.solution.mean))
    correlation = np.corrcoef([common.gathered(x) for x in strain_error(posterior)])[0, 1]
    return correlation, np.linalg.norm(miss) / np.linalg.norm(mean + miss)


def report(posteriors, folder):
    """Score each posterior, and draw the last."""
    common.say(f"{'':44}correlation  error of the mean")
    for name, posterior in posteriors.items():
        common.say("{:44}{:11.2f}{:19.2%}".format(name, *scores(posterior)))
    error, std = strain_error(posterior)
    common.picture({"true error of strain yy": error, "posterior std": std}, folder / "strain.png")
    common.say(f"The results are in {folder}")
