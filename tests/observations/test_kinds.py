import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

import meshes
from support import COMM, Grid, assert_close, constant, dense_posterior, lagrange, square


def strain(u):
    return ufl.sym(ufl.grad(u))


@pytest.mark.parametrize("method", [pytest.param("sensor", marks=pytest.mark.parallel), "sparse"])
def test_several_kinds_against_dense_formulas(method):
    grid, domain, rng = Grid(8), square(8), np.random.default_rng(0)
    prior = sf.random_field(
        lagrange(domain, 1, (2,)), sf.Matern(1.0, 0.5, boundary="neumann"), (0.5, -0.5)
    )
    points, axes = rng.random((9, 2)), rng.normal(size=(3, 2))
    value = np.kron(grid.evaluation(points), np.eye(2)).reshape(9, 2, -1)
    gradient = (
        np.stack(
            [
                np.kron(grid.evaluation(points + 1e-3 * step), np.eye(2)).reshape(9, 2, -1) - value
                for step in np.eye(2)
            ],
            axis=2,
        )
        / 1e-3
    )
    units = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    kinds = [
        (slice(0, 2), {"component": 1}, value[:2, 1], 0.1),
        (slice(2, 4), {"direction": (3, 4)}, np.tensordot([0.6, 0.8], value[2:4], (0, 1)), 0.2),
        (
            slice(4, 7),
            {"quantity": strain, "direction": axes},
            np.einsum("pi,pj,pijn->pn", units, units, gradient[4:7]),
            0.5,
        ),
        (slice(7, 9), {"quantity": ufl.curl}, gradient[7:, 1, 0] - gradient[7:, 0, 1], 0.7),
    ]
    data = [
        sf.Observations(points[at], rng.normal(size=len(H)), noise, **options)
        for at, options, H, noise in kinds
    ]
    rows = [H for _, _, H, _ in kinds]
    if method == "sensor":
        edge = mesh.meshtags(
            domain, 1, mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9), 1
        )
        regions = [ufl.dx(domain), ufl.ds(1, domain=domain, subdomain_data=edge)]
        data.append(sf.Observations.averages(regions, rng.normal(size=(2, 2)), 0.05))
        along = (grid.points[:, 0] == 0) * np.where(grid.points[:, 1] % 1 == 0, 1 / 16, 1 / 8)
        rows.append(np.kron([grid.mass.sum(axis=0), along], np.eye(2)))
    H, y = np.vstack(rows), np.concatenate([x.values.ravel() for x in data])
    errors = np.diag(np.concatenate([np.full(x.values.size, x.noise**2) for x in data]))
    mean, covariance, evidence = dense_posterior(
        np.tile([0.5, -0.5], 81), np.kron(grid.matern(1, 0.5, 1), np.eye(2)), H, y, errors
    )

    posterior = sf.condition(prior, data, method=method)
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-9)
    prediction = posterior.response.at(grid.points)
    assert_close(prediction.mean.ravel(), mean)
    assert_close(prediction.std.ravel() ** 2, covariance.diagonal())
    seen = posterior.at_sensors()
    assert_close(np.concatenate([x.ravel() for x in seen.mean]), H @ mean)
    assert_close(
        np.concatenate([x.ravel() for x in seen.std]) ** 2, (H @ covariance @ H.T).diagonal()
    )
    whole = np.kron(grid.mass.sum(axis=0), np.eye(2))
    assert_close(posterior.response.average(ufl.dx(domain)).cov, whole @ covariance @ whole.T)


def test_each_kind_learns_its_own_noise():
    prior, rng = (
        sf.random_field(lagrange(square(4)), sf.Matern(1e-3, 1.0)),
        np.random.default_rng(0),
    )
    values = [rng.normal(0, 1.0, (200, 3)), rng.normal(0, 20.0, (50, 3))]
    data = [
        sf.Observations(rng.random((3, 2)), values[0], sf.Free(), repeated=True),
        sf.Observations(
            rng.random((3, 2)),
            values[1],
            sf.Free(),
            repeated=True,
            quantity=lambda u: u.dx(0),
            name="slopes",
        ),
    ]
    found = sf.fit(prior, data).hyperparameters
    expected = [np.sqrt(np.mean(x**2)) for x in values]
    np.testing.assert_allclose(
        [found["observations0.noise"], found["slopes.noise"]], expected, rtol=1e-3
    )


@pytest.mark.long
def test_the_fit_does_not_depend_on_the_units_of_each_kind():
    V, rng = lagrange(square(12)), np.random.default_rng(0)
    points = rng.random((2, 40, 2))
    truth = np.sin(4 * points[0, :, 0]), 4 * np.cos(4 * points[1, :, 0])
    values = truth + rng.normal(size=(2, 40)) * [[0.2], [1.0]]

    def fitted(modulus):
        stress = {"quantity": lambda u: constant(V.mesh, modulus) * u.dx(0)}
        data = [
            sf.Observations(points[0], values[0], sf.Free()),
            sf.Observations(points[1], modulus * values[1], sf.Free(), **stress),
        ]
        posterior = sf.fit(sf.random_field(V, sf.Matern(sf.Free(), sf.Free(), 2.0)), data)
        assert not posterior.at_bounds
        return np.array(list(posterior.hyperparameters.values())) / [1, 1, modulus, 1, 1, 1]

    np.testing.assert_allclose(fitted(2e11), fitted(1.0), rtol=1e-5)


@pytest.mark.long
def test_stress_and_reaction_force_hold_the_uncertain_modulus():
    """Under a given load the stress is the load, whatever the modulus turns out to be."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 0.5]], [4, 2], mesh.CellType.quadrilateral)
    V, E, load = lagrange(domain), constant(domain, 10.0), constant(domain, 3.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = [
        mesh.locate_entities_boundary(domain, 1, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, 2)
    ]
    left, right = (
        ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, x, 1)) for x in ends
    )
    bcs = [fem.dirichletbc(constant(domain, 0), fem.locate_dofs_topological(V, 1, ends[0]), V)]
    a, L = E * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(load, v) * right
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain={E: sf.Normal(1.0), load: sf.Normal(0.06)})

    def stress(u):
        return E * u.dx(0)

    before = prior.derive(stress).at([[1.0, 0.2]])
    assert_close([before.mean, before.std], [[3.0], [0.06]])
    reaction = prior.integral(left, lambda u: E * ufl.dot(ufl.grad(u), ufl.FacetNormal(domain)))
    assert_close([reaction.mean, reaction.std], [-1.5, 0.03])

    gauge = sf.Observations([[0.7, 0.1]], [3.1], 0.06, quantity=stress)
    posterior = sf.condition(prior, gauge)
    assert_close([float(posterior.input(load).mean), float(posterior.input(E).std())], [3.05, 1.0])
    stretched = sf.condition(prior, sf.Observations([[2.0, 0.2]], [0.58], 1e-4))
    after, inferred = stretched.solution.derive(stress).at([[1.0, 0.2]]), stretched.input(load)
    assert_close([after.mean[0], after.std[0]], [float(inferred.mean), float(inferred.std())], 2e-3)


def test_sensors_on_the_true_sphere_are_projected_onto_its_facets():
    prior = sf.random_field(
        lagrange(meshes.distributed(COMM, lambda: meshes.sphere(3, half=True), 3)),
        sf.Matern(1, 1),
        lambda x: x[2],
    )
    points = np.random.default_rng(0).normal(size=(50, 3))
    points = np.abs(points) / np.linalg.norm(points, axis=1, keepdims=True)
    for radius in (0.98, 1.0, 1.01):
        assert_close(prior.at(radius * points).mean, points[:, 2], 0.02)
    assert "projected onto the surface" in str(
        sf.condition(prior, sf.Observations(points, points[:, 2], 0.1))
    )
    with pytest.raises(sf.InputError, match="outside"):
        prior.at(1.06 * points[:1])
    flat = sf.random_field(lagrange(square(2, gdim=3)), sf.Matern(1, 1))
    with pytest.raises(sf.InputError, match="index 1"):
        flat.at([[0.5, 0.5, 0.03], [1.03, 0.5, 0.0]])
