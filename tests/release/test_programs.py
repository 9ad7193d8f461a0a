"""Short programs that were written for a release, with the numbers that it printed.

They use released names alone, and stay as they are. Only a number that is shown to have been wrong
may change. Whether the numbers are right is for the other tests to say.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf


def pulled_bar():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa, pull = fem.Function(fem.functionspace(line, ("DG", 0))), fem.Constant(line, 1.0)
    a, L = ufl.exp(kappa) * u.dx(0) * v.dx(0) * ufl.dx, pull * v.dx(0) * ufl.dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
    modes = sf.karhunen_loeve(kappa.function_space, sf.SquaredExponential(0.2, 0.5), terms=2)
    return a, L, bcs, {kappa: modes, pull: sf.Normal(0.1)}


def membrane(degree=1):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V = fem.functionspace(square, ("Lagrange", degree))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="load")
    f.x.array[:] = 10.0
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(0), 0.5))
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx
    return a, L, [fem.dirichletbc(0.0, edge, V)], f


POINTS = np.array([[0.21, 0.3], [0.52, 0.47], [0.8, 0.33], [0.37, 0.81], [0.71, 0.69], [0.1, 0.56]])
READINGS = np.array([0.52, 0.91, 0.47, 0.58, 0.69, 0.27])


def regression(method):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))
    data = sf.Observations(POINTS, READINGS, 0.05)
    post = sf.condition(
        sf.random_field(V, sf.Matern(0.3, 0.4)), data, trend="constant", method=method
    )
    there, check = post.response.at([[0.45, 0.2]]), post.leave_one_out()
    sample = post.response.sample(1, seed=3).at([[0.45, 0.2]])
    return [*there.mean, *there.std, post.log_evidence, post.p_value, check.z[1], sample[0, 0]]


def fitted_membrane():
    a, L, bcs, f = membrane()
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(1.0, 0.4)})
    values = [READINGS, READINGS + 0.02 * np.cos(np.arange(6))]
    data = sf.Observations(POINTS, values, sf.Free(), repeated=True)
    post = sf.fit(prior, data, rho=sf.Free(), discrepancy=sf.Matern(0.03, 0.5), progress=False)
    flux = post.response.derive(lambda u: u.dx(0)).at([[0.3, 0.45]])
    load = post.input(f).average(ufl.dx(f.function_space.mesh))
    numbers = [post.hyperparameters[name] for name in ("rho", "noise")]
    return [*numbers, post.log_evidence, *flux.mean, *flux.std, load.mean, load.std]


def two_batches_and_an_update():
    a, L, bcs, f = membrane()
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(3.0, 0.4)})
    first = sf.condition(prior, sf.Observations(POINTS[:3], READINGS[:3], 0.03))
    second = sf.condition(first.response, sf.Observations(POINTS[3:], READINGS[3:], 0.03))
    seen = second.update(1.05 * READINGS[3:], keep=True).at_sensors()
    design = sf.place_sensors(second.response, POINTS[::-1] * 0.9, 2, noise=0.03)
    return [second.log_evidence, *seen.mean, seen.std[0], *design.indices, design.variance[-1]]


def chaos_and_sampling():
    a, L, bcs, uncertain = pulled_bar()
    chaos = sf.chaos_prior(a, L, bcs=bcs, uncertain=uncertain, order=3, progress=False)
    sampled = sf.monte_carlo(a, L, bcs=bcs, uncertain=uncertain, samples=48, progress=False)
    post = sf.condition(chaos, sf.Observations([0.5, 1.0], [0.6, 1.15], 0.02))
    tips = [field.at([1.0]) for field in (chaos, sampled, post.response)]
    return [*(x for tip in tips for x in (*tip.mean, *tip.std)), *tips[0].skewness()]


def mesh_error():
    a, L, bcs, f = membrane(degree=2)
    coarse = fem.functionspace(f.function_space.mesh, ("Lagrange", 1))
    post = sf.discretisation_error(a, L, coarse, bcs=bcs)
    there = post.solution.at([[0.3, 0.45]])
    return [post.hyperparameters["alpha"], *there.mean, *there.std]


# Each with its relative tolerance: a fit is exact only to that of its search.
PROGRAMS = {
    "regression, sensor route": (lambda: regression("sensor"), 1e-7),
    "regression, sparse route": (lambda: regression("sparse"), 1e-7),
    "fitted membrane": (fitted_membrane, 1e-4),
    "two batches and an update": (two_batches_and_an_update, 1e-7),
    "chaos and sampling": (chaos_and_sampling, 1e-7),
    "mesh error": (mesh_error, 1e-7),
}
NUMBERS = {
    "regression, sensor route": [
        0.6556221373, 0.1878059978, -0.6432424547, 0.3582229722, 1.859616724, 0.6727929669,
    ],
    "regression, sparse route": [
        0.6556221373, 0.1878059978, -0.6432424547, 0.3582229722, 1.859616724, 0.6727929669,
    ],
    "fitted membrane": [
        1.29850206, 0.01180030934, 23.16564778, 1.454271472, 0.1019255743, 10.12094321,
        0.2997713601,
    ],
    "two batches and an update": [
        4.108959639, 0.574662681, 0.7028243817, 0.3189114199, 0.01751893926, 3, 2, 0.0003975178222,
    ],
    "chaos and sampling": [
        1.019616242, 0.2074537337, 1.016116748, 0.2280928345, 1.151070899, 0.01946107763,
        0.583063589,
    ],
    "mesh error": [
        1.323830835, 0.6279803691, 0.01472034365,
    ],
}  # fmt: skip


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parallel
def test_a_released_program_prints_its_numbers(name):
    program, tolerance = PROGRAMS[name]
    np.testing.assert_allclose(program(), NUMBERS[name], rtol=tolerance)
