"""A linear shell on flat triangles that does not lock, with two standard checks.

Displacement and rotation are both linear. Flat facets cannot lock in their plane. Shear is tied
only along each edge, at its midpoint, as in MITC3, and is softened by t²/(t² + αh²) as Lyly,
Stenberg and Vihinen proposed, so that a thin shell tends to Kirchhoff's. A weak penalty ties the
rotation about the normal to that of the membrane.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

_SOFTENING, _DRILLING = 0.1, 1.0


def shell_space(domain):
    vector = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    return fem.functionspace(domain, basix.ufl.mixed_element([vector, vector]))


def stiffness(W, young, poisson, thickness):
    domain = W.mesh
    E, nu, t = (fem.Constant(domain, default_scalar_type(x)) for x in (young, poisson, thickness))
    J, h = ufl.Jacobian(domain), ufl.CellDiameter(domain)

    def unit(vector):
        return vector / ufl.sqrt(ufl.dot(vector, vector))

    n = unit(ufl.cross(J[:, 0], J[:, 1]))
    axes = ufl.as_matrix([list(unit(J[:, 0])), list(ufl.cross(n, unit(J[:, 0])))])

    def in_plane(vector):
        return axes * ufl.grad(vector) * axes.T

    def energy(left, right):
        left, right = ufl.sym(in_plane(left)), ufl.sym(in_plane(right))
        stress = E / (1 - nu**2) * ((1 - nu) * left + nu * ufl.tr(left) * ufl.Identity(2))
        return ufl.inner(stress, right)

    def shear(u, theta, edge):
        return ufl.dot(ufl.grad(u).T * n + ufl.cross(theta, n), unit(edge))

    def drill(u, theta):
        return ufl.dot(theta, n) - ufl.skew(in_plane(u))[1, 0]

    def at(point, weight):
        rule = {"quadrature_points": np.array([point]), "quadrature_weights": np.array([weight])}
        return ufl.dx(domain, metadata={"quadrature_rule": "custom", **rule})

    (u, theta), (v, phi) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    softened = E / (2 * (1 + nu)) * t**3 / (t**2 + _SOFTENING * h**2)
    bending = t**3 / 12 * energy(ufl.cross(theta, n), ufl.cross(phi, n))
    drilling = _DRILLING * softened * ufl.inner(drill(u, theta), drill(v, phi))
    a = (t * energy(u, v) + bending + drilling) * ufl.dx(domain, degree=0)
    edges = {(0.5, 0.0): J[:, 0], (0.0, 0.5): J[:, 1], (0.5, 0.5): J[:, 1] - J[:, 0]}
    for midpoint, edge in edges.items():
        # A direction sees half of the shear's square on average, hence the 2.
        tied = ufl.inner(shear(u, theta, edge), shear(v, phi, edge))
        a += 2 * 5 / 6 * softened * tied * at(midpoint, 1 / 6)
    return a


def held(W, part, component, where):
    """A zero for one component of the displacement (part 0) or rotation (1) at some vertices."""
    W.mesh.topology.create_connectivity(0, 2)
    space, vertices = W.sub(part).sub(component), mesh.locate_entities(W.mesh, 0, where)
    return fem.dirichletbc(
        default_scalar_type(0), fem.locate_dofs_topological(space, 0, vertices), space
    )


def mirror(W, axis):
    """Symmetry about the plane on which one coordinate is zero."""
    fixed = [(0, axis), *((1, other) for other in range(3) if other != axis)]
    return [held(W, *entry, lambda x: np.abs(x[axis]) < 1e-9) for entry in fixed]


def mapped(cells, shape):
    """The unit square's triangles, moved onto a surface."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, gdim=3)
    domain.geometry.x[:] = np.transpose(shape(*domain.geometry.x.T[:2]))
    return domain


def sag(a, load, bcs, point):
    """How far a point sinks under a vertical load per area."""
    v = ufl.split(a.arguments()[0])[0]
    weight = fem.Constant(a.ufl_domain(), default_scalar_type(-load))
    L = ufl.inner(weight, v[2]) * ufl.dx
    return -sf.pde_prior(a, L, bcs=bcs, uncertain={}).at([point]).mean[0, 2]


def scordelis_lo(cells):
    """The sag of the free edge's midpoint, from a quarter of the roof. It should be 0.302."""

    def roof(s, t):
        return 25 * np.sin(np.radians(40 * s)), 25 * t, 25 * np.cos(np.radians(40 * s))

    W = shell_space(mapped(cells, roof))
    diaphragm = [held(W, 0, axis, lambda x: x[1] > 25 - 1e-9) for axis in (0, 2)]
    return sag(
        stiffness(W, 4.32e8, 0.0, 0.25),
        90.0,
        [*mirror(W, 0), *mirror(W, 1), *diaphragm],
        roof(1, 0),
    )


def clamped_plate(cells, thickness):
    """The centre's sag over Kirchhoff's 0.00126532 q/D. An element that locks gives far below 1."""
    W = shell_space(mapped(cells, lambda s, t: (s / 2, t / 2, 0 * s)))
    edges = [held(W, *entry, lambda x: x.max(axis=0) > 0.5 - 1e-9) for entry in np.ndindex(2, 3)]
    a = stiffness(W, 1.0, 0.3, thickness)
    rigidity = thickness**3 / (12 * (1 - 0.3**2))
    return sag(a, rigidity, [*mirror(W, 0), *mirror(W, 1), *edges], (0, 0, 0)) / 0.00126532
