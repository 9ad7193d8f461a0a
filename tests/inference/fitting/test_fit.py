import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import ufl
from dolfinx import mesh

import statfem_dolfinx as sf
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.model.declaration import declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.random.correction import Correction

from support import (
    COMM,
    Grid,
    dense_posterior,
    everywhere,
    lagrange,
    poisson,
    poisson_prior,
    public_data,
    square,
)

Free = sf.Free


def readings(count=40, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    return points, np.sin(5 * points[:, 0]) * np.cos(3 * points[:, 1]) + rng.normal(0, 0.3, count)


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.long)])
@pytest.mark.parametrize("with_prior", [False, True])
def test_the_optimum_is_that_of_the_dense_evidence(method, with_prior):
    grid, (points, values) = Grid(14), readings(60)
    belief = scipy.stats.lognorm(0.2, scale=0.6)
    covariance = sf.Matern(Free(), Free(prior=belief if with_prior else None), boundary="neumann")
    prior = sf.random_field(lagrange(square(14)), covariance)
    posterior = sf.fit(
        prior, sf.Observations(points, values, Free()), trend="constant", method=method
    )
    H = grid.evaluation(points)

    def loss(logs):
        sigma, length, noise = np.exp(logs)
        C, errors = grid.matern(sigma, length, 1), noise**2 * np.eye(60)
        evidence = dense_posterior(np.zeros(225), C, H, values, errors, np.ones((60, 1)))[2]
        return -evidence - with_prior * belief.logpdf(length)

    best = scipy.optimize.minimize(loss, np.log([0.5, 0.3, 0.3]), method="BFGS", jac="3-point")
    found = [posterior.hyperparameters[name] for name in ("prior.sigma", "prior.length", "noise")]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)
    assert posterior.converged and not posterior.at_bounds
    assert posterior.log_evidence + with_prior * belief.logpdf(found[1]) == pytest.approx(
        -best.fun, abs=1e-6
    )


@pytest.mark.parametrize("varies", [False, True])
def test_the_cheap_gradient_matches_differences(varies):
    rng, tied = np.random.default_rng(0), Free()
    prior = sf.random_field(
        lagrange(square(5), 1, (2,)), sf.Matern([Free(), tied], 0.5), (1.0, 2.0)
    )
    values = rng.normal(size=(3, 7, 2))
    values[0, 2, 1] = np.nan
    data = sf.Observations(rng.random((7, 2)), values, [Free(), Free()], repeated=True)
    model = DiscreteModel(
        declare(
            prior, data, sf.Matern([tied, Free()], 0.7), [Free(), Free()], "rigid", varies, "error"
        )
    )
    route, point = SensorRoute(model), {free: rng.uniform(0.5, 1.5) for free in model.frees}
    gradient = route.condition(point).gradient(Correction())
    assert len(gradient) == 7
    for free, derivative in gradient.items():
        up, down = (
            route.condition(point | {free: point[free] + h}).log_evidence for h in (1e-5, -1e-5)
        )
        assert derivative == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("width", "offset", "unit"), [(2e-5, 0.0, 1e-9), (1.0, 5e6, 1.0), (1e3, 0.0, 1e8)]
)
def test_the_fit_does_not_depend_on_units_or_origin(width, offset, unit):
    def fitted(width, offset, unit):
        domain, (points, values) = square(10), readings(60)
        domain.geometry.x[:, :2] = offset + width * domain.geometry.x[:, :2]
        p = poisson(lagrange(domain), load=20 * unit / width**2)
        prior = sf.pde_prior(
            p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(unit / width**2, 0.4 * width)}
        )
        values = unit * (values + 30 * np.prod(points * (1 - points), axis=1))
        data = sf.Observations(offset + width * points, values, Free())
        posterior = sf.fit(prior, data, discrepancy=sf.Matern(Free(), Free()), rho=Free())
        scales = {"rho": 1, "noise": unit, "discrepancy.sigma": unit, "discrepancy.length": width}
        prediction = posterior.response.at(data.points[:3])
        assert posterior.converged and not posterior.at_bounds
        return [
            *(posterior.hyperparameters[name] / scale for name, scale in scales.items()),
            posterior.log_evidence + 60 * np.log(unit),
            *prediction.mean / unit,
            *prediction.std / unit,
        ]

    np.testing.assert_allclose(fitted(width, offset, unit), fitted(1.0, 0.0, 1.0), rtol=1e-5)


@pytest.mark.parametrize("kind", ["pure noise", "one sensor", "tiny noise", "constant", "exact"])
def test_awkward_readings_give_finite_answers(kind):
    prior, (points, smooth) = poisson_prior(lagrange(square(8))), readings(20)
    points, values, noise = {
        "pure noise": (points, np.random.default_rng(1).normal(size=20), Free()),
        "one sensor": (points[:1], smooth[:1], Free()),
        "tiny noise": (points, smooth, 1e-10),
        "constant": (points, np.full(20, 3.0), Free()),
        "exact": (points, prior.at(points).mean, Free()),
    }[kind]
    posterior = sf.fit(
        prior,
        sf.Observations(points, values, noise),
        discrepancy=sf.Matern(Free(), Free()),
        rho=Free(),
    )
    std = everywhere(posterior.response.std())[0]
    assert np.isfinite([posterior.log_evidence, *posterior.hyperparameters.values()]).all()
    assert np.isfinite(everywhere(posterior.response.mean)[0]).all()
    assert np.isfinite(std).all() and (std >= 0).all() and posterior.converged


def test_a_parameter_on_a_bound_is_reported(capfd):
    prior = sf.random_field(lagrange(square(10)), sf.Matern(Free(bounds=(None, 0.1)), 0.3))
    posterior = sf.fit(prior, sf.Observations(*readings(), Free(0.9, bounds=(0.8, 2.0))))
    assert posterior.at_bounds["noise"] == "lower" and posterior.hyperparameters["noise"] == 0.8
    assert "on its lower bound" in str(posterior) and "fit converged" in str(posterior)
    assert capfd.readouterr().err == ""  # no progress bar in a log
    tight = sf.fit(prior, sf.Observations(*readings(), 0.3), progress=False)
    assert tight.at_bounds == {"prior.sigma": "upper"} and capfd.readouterr().err == ""


def test_a_negative_rho_is_found_when_the_bounds_allow_it():
    prior, points = poisson_prior(lagrange(square(8)), sf.Matern(0.01, 0.4)), readings(10)[0]
    data = sf.Observations(points, -1.5 * prior.at(points).mean, 1e-4)
    assert sf.fit(prior, data, rho=Free(bounds=(-3, 3))).hyperparameters["rho"] == pytest.approx(
        -1.5, abs=0.01
    )


def test_no_solve_is_repeated_for_a_parameter_that_does_not_enter_it(monkeypatch):
    prior, solved = poisson_prior(lagrange(square(8)), sf.Matern(Free(), 0.4)), []
    solve = Factor.solve

    def counting(self, block, **options):
        solved.append(self.settings.prefix)
        return solve(self, block, **options)

    monkeypatch.setattr(Factor, "solve", counting)
    data = sf.Observations(*readings(), Free())
    sf.fit(prior, data, discrepancy=sf.Matern(Free(), 0.3), rho=Free())
    assert solved == ["statfem_pde_", "statfem_matern_", "statfem_matern_"]
    solved.clear()
    sf.fit(prior, data, discrepancy=sf.Matern(Free(), Free()), rho=Free())
    assert solved.count("statfem_pde_") == 1


@pytest.mark.long
@pytest.mark.serial
def test_the_smoothness_can_be_learnt():
    V, x = lagrange(mesh.create_unit_interval(COMM, 200)), np.linspace(0, 1, 201)
    values = sf.random_field(V, sf.Matern(1.0, 0.1, 1.3)).sample(seed=0).at(x)[0]
    posterior = sf.fit(
        sf.random_field(V, sf.Matern(Free(), 0.1, Free())), sf.Observations(x, values, 1e-6)
    )
    assert posterior.converged
    assert posterior.hyperparameters["prior.nu"] == pytest.approx(1.3, abs=0.15)


@pytest.mark.long
def test_the_anisotropy_can_be_learnt():
    V, points = lagrange(square(16)), Grid(16).points
    values = (
        sf.random_field(V, sf.Matern(1.0, 0.2, anisotropy=np.diag([9.0, 1.0])))
        .sample(seed=0)
        .at(points)[0]
    )
    prior = sf.random_field(V, sf.Matern(1.0, 0.2, anisotropy=[[Free(), 0], [0, 1]]))
    found = sf.fit(prior, sf.Observations(points, values, 1e-4)).hyperparameters
    assert found["prior.anisotropy[0]"] == pytest.approx(9, rel=0.3)


def padded_space(points, reach, cells):
    """Quadratic cells that are fine among the points and grow beyond them."""
    domain = mesh.create_rectangle(
        COMM, [[-1, -1], [1, 1]], [cells, cells], mesh.CellType.quadrilateral
    )
    low, high, t = points.min(axis=0), points.max(axis=0), domain.geometry.x[:, :2]
    t[:] = (low + high) / 2 + 0.6 * (high - low) * t + 8 * reach * t**21
    return lagrange(domain, 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "nu", "variance", "reach", "nugget", "mean", "published"),
    [
        ("davis_elevation/elevation.csv", 1.5, 3510.233, 1.198, 48.138, (848.316, 0, 0), -242.10),
        (
            "wolfcamp_heads/wolfcamp.csv",
            1.0,
            3156.3,
            25.449,
            1181.4,
            (619.958, -1.31556, -1.21412),
            -459.21,
        ),
    ],
)
def test_published_log_likelihoods(name, nu, variance, reach, nugget, mean, published):
    """Davis (1973) and Harper and Furr (1986), as distributed with the R package geoR."""
    data = sf.read_observations(public_data(name), noise=np.sqrt(nugget))
    V = padded_space(data.points, reach, 80)
    x = ufl.SpatialCoordinate(V.mesh)
    covariance = sf.Matern(np.sqrt(variance), reach * np.sqrt(2 * nu), nu)
    prior = sf.random_field(V, covariance, mean[0] + mean[1] * x[0] + mean[2] * x[1])
    assert sf.condition(prior, data).log_evidence == pytest.approx(published, abs=0.05)
