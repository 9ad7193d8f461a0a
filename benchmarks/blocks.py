"""A flow in blocks against the same on a mixed element, and a null space against a fixed wall."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh

import statfem_dolfinx as sf

POINTS = np.random.default_rng(0).random((20, 2))


def flow(clock, cells, blocked, nonlinear=False):
    """A cavity with a moving lid and a random force, from the forms to the posterior's mean."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, Q = (fem.functionspace(domain, x) for x in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    lid, f = fem.Function(V), fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    lid.interpolate(lambda x: np.array([4 * x[0] * (1 - x[0]) * x[1], 0 * x[0]]))
    viscosity = fem.Constant(domain, scalar(0.02))
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    with clock("prior"):
        if blocked:
            W, state = ufl.MixedFunctionSpace(V, Q), [fem.Function(V), fem.Function(Q)]
            bc = fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, walls))
        else:
            W = fem.functionspace(
                domain, basix.ufl.mixed_element([x.ufl_element() for x in (V, Q)])
            )
            held, state = fem.locate_dofs_topological((W.sub(0), V), 1, walls), fem.Function(W)
            bc = fem.dirichletbc(lid, held, W.sub(0))
        v, q = ufl.TestFunctions(W)
        u, p = (state if blocked else ufl.split(state)) if nonlinear else ufl.TrialFunctions(W)
        a = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        a -= (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx
        L = ufl.inner(f, v) * ufl.dx
        forms = (a + ufl.inner(ufl.grad(u) * u, v) * ufl.dx - L, state) if nonlinear else (a, L)
        uncertain = {f: sf.Matern(0.05, 0.4), viscosity: sf.Normal(0.002)}
        prior = sf.pde_prior(*forms, bcs=[bc], uncertain=uncertain, nullspace=[None, "constant"])
    with clock("condition"):
        values = prior.sub(0).at(POINTS).mean.real + 0.01
        post = sf.condition(prior, sf.Observations(POINTS, values, 0.01, block=0), method="sensor")
        _ = post.solution.sub(0).mean, post.solution.sub(1).mean
    return {"log evidence": post.log_evidence}


def membrane(clock, cells, held_by):
    """Poisson's equation, made regular by a "wall", a "nullspace" or a "real" multiplier."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, options = fem.functionspace(domain, ("Lagrange", 1)), {}
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    if held_by == "wall":
        wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        options["bcs"] = [fem.dirichletbc(scalar(0), wall, V)]
    elif held_by == "nullspace":
        options["nullspace"] = "constant"
    else:
        R = fem.functionspace(domain, basix.ufl.real_element("triangle"))
        c, d = ufl.TrialFunction(R), ufl.TestFunction(R)
        a, L = [[a, ufl.inner(c, v) * ufl.dx], [ufl.inner(u, d) * ufl.dx, None]], [L, None]
    with clock("prior"):
        prior = sf.pde_prior(a, L, uncertain={f: sf.Matern(1.0, 0.4)}, **options)
    data = sf.Observations(POINTS, 0.01 * np.cos(3 * POINTS[:, 0]), 0.01)
    for method in ("sensor", "sparse"):
        with clock(method):
            _ = sf.condition(prior, data, method=method).solution.mean
    with clock("std"):
        prior.std(tolerance=0)


def suite(measure, judge):
    """Blocked problems against mixed elements, and null spaces against Dirichlet conditions"""
    for name, nonlinear in (("Stokes", False), ("Navier-Stokes", True)):
        blocked, mixed = (
            measure("blocks.flow", cells=128, blocked=x, nonlinear=nonlinear) for x in (True, False)
        )
        ratio = (blocked["prior"] + blocked["condition"]) / (mixed["prior"] + mixed["condition"])
        judge(f"{name} in blocks over a mixed element", ratio, most=1.3)
    wall = measure("blocks.membrane", cells=300, held_by="wall")
    for kind in ("nullspace", "real"):
        found = measure("blocks.membrane", cells=300, held_by=kind)
        for step in ("prior", "sensor", "sparse", "std"):
            judge(f"{step} with {kind} over a wall", found[step] / wall[step])
