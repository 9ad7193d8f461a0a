"""The library's side of each benchmark. Times count everything after meshing."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

import problems

COMM = MPI.COMM_WORLD


def regression(clock, cells, points, std):
    with clock("mesh"):
        domain = mesh.create_unit_square(COMM, cells, cells)
    readings = problems.scattered(points)
    with clock("mean"):
        V = fem.functionspace(domain, ("Lagrange", 1))
        prior = sf.random_field(V, sf.Matern(problems.SIGMA, problems.LENGTH))
        posterior = sf.condition(prior, sf.Observations(*readings, problems.NOISE))
        _ = posterior.response.mean
    if std:
        with clock("std"):
            posterior.response.std()
    return posterior


def many_points(clock, cells, points):
    posterior = regression(clock, cells, points, std=False)
    with clock("at"):
        posterior.response.at(np.random.default_rng(1).random((points, 2)))


def poisson(domain):
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = 1.0
    edge = fem.locate_dofs_geometrical(V, lambda x: (np.abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0))
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx
    return a, L, [fem.dirichletbc(0.0, edge, V)], f


def poisson_prior(domain):
    a, L, bcs, f = poisson(domain)
    source = sf.Matern(problems.SIGMA, problems.LENGTH, boundary="neumann")
    return sf.pde_prior(a, L, bcs=bcs, uncertain={f: source})


def batches(clock, cells, count, size):
    points, values = problems.scattered(count * size)
    for name, step in (("one batch", count * size), ("batches", size)):
        V = fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))
        with clock(name):
            field = sf.random_field(V, sf.Matern(problems.SIGMA, problems.LENGTH))
            for start in range(0, len(points), step):
                own = slice(start, start + step)
                data = sf.Observations(points[own], values[own], problems.NOISE)
                field = sf.condition(field, data, method="sensor").response
            _ = field.mean


def statfem(clock, cells, sensors, std, method="sensor"):
    domain = mesh.create_unit_square(COMM, cells, cells)
    data = sf.Observations(*problems.deflections(sensors), problems.SENSOR_NOISE)
    with clock("mean"):
        solution = sf.condition(poisson_prior(domain), data, method=method).solution
        mean = solution.mean
    if std:
        with clock("std"):
            solution.std()
    return mean.x.array


def update(clock, cells, sensors):
    data = sf.Observations(*problems.deflections(sensors), problems.SENSOR_NOISE)
    posterior = sf.condition(
        poisson_prior(mesh.create_unit_square(COMM, cells, cells)), data, method="sensor"
    )
    posterior.at_sensors()
    with clock("100 updates"):
        for step in range(100):
            posterior.update(data.values * (1 + step / 1e3)).at_sensors()


def elasticity(clock, cells, iterative):
    """A cantilever block with a random modulus field, and 10 sensors of three components."""
    domain = mesh.create_box(
        COMM, [[0, 0, 0], [4, 1, 1]], [4 * cells, cells, cells], mesh.CellType.hexahedron
    )
    options = {"pc_type": "gamg", "ksp_rtol": 1e-8} if iterative else None
    rng = np.random.default_rng(0)
    points = rng.random((10, 3)) * [4, 1, 1]
    with clock("mean"):
        V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        E = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        E.x.array[:] = 1e3
        stress = E / 1.3 * (ufl.sym(ufl.grad(u)) + 0.75 * ufl.div(u) * ufl.Identity(3))
        wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        prior = sf.pde_prior(
            ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=3),
            -v[2] * ufl.dx,
            bcs=[fem.dirichletbc(np.zeros(3), wall, V)],
            uncertain={E: sf.Matern(100.0, 1.0, nu=0.5, petsc_options=options)},
            petsc_options=options,
        )
        values = prior.sample(seed=0).at(points)[0] + rng.normal(0, 1e-4, points.shape)
        solution = sf.condition(
            prior, sf.Observations(points, values, 1e-4), method="sensor"
        ).solution
        _ = solution.mean
    if not iterative:
        with clock("std"):
            solution.std(samples=200)


def plate_fit(clock, levels, sensors):
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    import poisson_plate

    points, values = poisson_plate.synthetic_readings(2, 10)
    with clock("fit"):
        posterior = poisson_plate.fuse(
            poisson_plate.model(levels), points[:sensors], values[:, :sensors]
        )
    with clock("std"):
        posterior.response.std()
