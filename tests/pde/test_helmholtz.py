import acoustics
import impedance_tube
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import Grid, assert_close, constant, everywhere, lagrange, square

native = pytest.mark.skipif(not acoustics.COMPLEX_BUILD, reason="needs the complex build of PETSc")


@pytest.mark.parametrize("is_native", [False, pytest.param(True, marks=native)])
@pytest.mark.parallel
def test_the_impedance_tube_and_the_correlation_of_its_parts(is_native):
    x = impedance_tube.X[::8]
    prediction = impedance_tube.Tube(200, is_native).prior().at(x)
    exact = impedance_tube.closed_form(x, impedance_tube.GUESS)
    assert_close(acoustics.as_complex(prediction.mean), exact, 1e-6)
    assert_close(prediction.cov, 0.01 * np.outer(exact.view(float), exact.view(float)), 1e-6)


def test_the_tubes_wall_is_inferred():
    tube = impedance_tube.Tube()
    posterior, truth = tube.infer(5)[-1], impedance_tube.TRUE_ADMITTANCE
    for part, exact in zip(tube.wall, (truth.real, truth.imag), strict=True):
        assert (
            abs(float(posterior.input(part).mean) - exact)
            < 2 * float(posterior.input(part).std())
            < 0.005
        )


@native
@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_native_and_two_component_forms_give_equal_answers(method):
    domain, rng, results = square(12), np.random.default_rng(0), []
    points, targets = rng.random((5, 2)), rng.random((150, 2))
    values = rng.normal(size=(2, 5, 2)) @ [1, 1j]
    values[0, 1] = np.nan
    piston, wall = fem.Function(lagrange(domain)), constant(domain, 0.3)
    piston.interpolate(lambda x: 1e-6 * x[1])
    for is_native in (True, False):
        forms = acoustics.helmholtz(domain, 1, 300.0, piston, (wall, 0.1), is_native)
        prior = sf.pde_prior(
            *forms, uncertain={piston: sf.Matern(3e-7, 0.4), wall: sf.Normal(0.02)}
        )
        readings = (
            values
            if is_native
            else np.where(np.isnan(values)[..., None], np.nan, acoustics.as_readings(values, False))
        )
        data = sf.Observations(points, readings, 0.2, repeated=True)
        posterior = sf.condition(
            prior, data, discrepancy=sf.Matern(0.5, 0.4), trend="constant", rho=0.9, method=method
        )
        found, slope = (
            posterior.response.at(targets),
            posterior.response.derive(lambda p: p.dx(0)).at(targets[:2]),
        )
        pressures = (
            found.mean,
            found.std,
            slope.mean,
            slope.std,
            everywhere(posterior.solution.std())[0],
        )
        pressures += (posterior.at_sensors().mean, posterior.response.sample(seed=0).at(targets)[0])
        results.append(
            [
                *map(acoustics.as_complex, pressures),
                found.cov,
                posterior.log_evidence,
                posterior.input(piston).at(targets).std,
            ]
        )
    for first, second in zip(*results, strict=True):
        assert_close(first, second)


@native
def test_a_complex_field_refuses_what_it_would_misread():
    prior = impedance_tube.Tube().prior()
    with pytest.raises(sf.InputError, match="Give complex values"):
        sf.condition(prior, sf.Observations([0.5], [1.0], 0.1))
    for quantity in (abs, ufl.conj):
        with pytest.raises(sf.InputError, match="conjugates"):
            prior.derive(quantity)


def test_an_indefinite_operator_is_solved_and_a_resonance_refused():
    grid, V = Grid(10), lagrange(square(10))
    u, v, f, k2 = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), constant(V.mesh, 30.0)
    a, L = (
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - k2 * ufl.inner(u, v)) * ufl.dx,
        ufl.inner(f, v) * ufl.dx,
    )
    uncertain = {f: sf.Matern(1.0, 0.3, boundary="neumann")}
    G = np.linalg.solve(grid.stiffness - 30 * grid.mass, grid.mass)
    prior = sf.pde_prior(a, L, uncertain=uncertain)
    assert_close(
        prior.at(np.tile(grid.points, (2, 1))).std[:121] ** 2,
        (G @ grid.matern(1, 0.3, 1) @ G.T).diagonal(),
    )
    k2.value = scipy.linalg.eigvalsh(grid.stiffness, grid.mass)[3]
    with pytest.raises(sf.InputError, match="undamped resonance"):
        sf.pde_prior(a, L, uncertain=uncertain)
    k2.value *= 1 + 1e-11
    with pytest.warns(sf.AccuracyWarning, match="nearly singular"):
        sf.pde_prior(a, L, uncertain=uncertain)
