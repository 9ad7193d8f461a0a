import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statfem_dolfinx.quadrature.hermite import Expansion, Hermite
from statfem_dolfinx.quadrature.importance import integrate

pytestmark = pytest.mark.serial


@settings(max_examples=8)
@given(st.integers(1, 4), st.sampled_from([0.1, 1.0, 100.0]), st.integers(0, 99))
def test_a_linear_misfit_has_the_gaussian_integral(dimension, scale, seed):
    rng = np.random.default_rng(seed)
    A = scale * rng.normal(size=(3, dimension))
    b = A @ rng.normal(size=dimension) + rng.normal(size=3)
    found = integrate(Expansion(Hermite(dimension, 1), np.column_stack([b, A])), 256, 0)
    S = np.eye(3) + A @ A.T
    exact = -0.5 * (b @ np.linalg.solve(S, b) + np.linalg.slogdet(S)[1])
    assert found.log == pytest.approx(exact, abs=1e-6)


def test_both_peaks_of_a_quadratic_misfit_are_found():
    x, step = np.linspace(-8, 8, 200_001, retstep=True)
    misfit = -20 + 3 * x + 30 * (x**2 - 1) / np.sqrt(2)
    density = step * np.exp(-0.5 * (misfit**2 + x**2)) / np.sqrt(2 * np.pi)
    found = integrate(Expansion(Hermite(1, 2), np.array([[-20.0, 3, 30]])), 512, 2)
    assert abs(found.log - np.log(density.sum())) < 4 * found.error < 0.01
    assert found.germs[0] @ found.weights == pytest.approx(x @ density / density.sum(), abs=0.02)
