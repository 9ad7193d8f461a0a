"""The Helmholtz equation for air, with a piston and an absorbing wall, on either build of PETSc.

With time as exp(iωt), a piston that moves inwards by U gives ∂p/∂n = ρω²U, and a wall of
admittance g + ib gives ∂p/∂n = −ik(g + ib) p. The real build writes p as two real components.
"""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

DENSITY, SPEED = 1.2, 340.0
COMPLEX_BUILD = np.issubdtype(default_scalar_type, np.complexfloating)


def constant(domain, value):
    return fem.Constant(domain, default_scalar_type(value))


def end(domain, x):
    """The facets at x = 0 or 1."""
    return mesh.locate_entities_boundary(
        domain, domain.topology.dim - 1, lambda y: np.isclose(y[0], x)
    )


def helmholtz(domain, degree, frequency, piston, admittance=None, native=COMPLEX_BUILD):
    """The forms for a piston at x = 0 and, given (g, b), a wall at x = 1. Other walls are hard."""
    facets = np.concatenate([end(domain, 0), end(domain, 1)])
    tags, order = (
        (np.arange(len(facets)) >= len(end(domain, 0))).astype(np.int32),
        np.argsort(facets),
    )
    ends = mesh.meshtags(domain, domain.topology.dim - 1, facets[order], tags[order])
    ds, omega = ufl.Measure("ds", domain, subdomain_data=ends), 2 * np.pi * frequency
    k, load = omega / SPEED, DENSITY * omega**2 * piston

    in_two_parts = admittance is not None and not native
    V = fem.functionspace(domain, ("Lagrange", degree, (2,) if in_two_parts else ()))
    p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(p), ufl.grad(q)) - k**2 * ufl.inner(p, q)) * ufl.dx
    if admittance is not None:
        g, b = admittance
        times_i = ufl.as_vector([-p[1], p[0]]) if in_two_parts else 1j * p
        a += k * ufl.inner(g * times_i - b * p, q) * ds(1)
    return a, ufl.inner(load, q[0] if in_two_parts else q) * ds(0)


def as_complex(values):
    """Pressures from either form as complex numbers."""
    return values if np.iscomplexobj(values) else values @ [1, 1j]


def as_readings(values, native=COMPLEX_BUILD):
    """The reverse."""
    return values if native else np.stack([values.real, values.imag], axis=-1)
