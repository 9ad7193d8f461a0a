import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss

from statfem_dolfinx.quadrature.hermite import Hermite
from statfem_dolfinx.quadrature.smolyak import point_count, projection

from support import assert_close

pytestmark = pytest.mark.serial


@given(st.integers(1, 3), st.integers(1, 5))
def test_moments_and_derivatives_agree_with_a_tensor_rule(dimension, order):
    basis, (x, w) = Hermite(dimension, order), hermegauss(2 * order)
    points = np.reshape(np.meshgrid(*[x] * dimension), (dimension, -1))
    weights = np.prod(np.meshgrid(*[w / w.sum()] * dimension), axis=0).ravel()
    table, c = basis(points), np.random.default_rng(0).normal(size=(2, basis.size))
    assert_close((table * weights) @ table.T, np.eye(basis.size))
    assert_close(basis.third_moments(c), (c @ table) ** 3 @ weights)
    derivatives = basis.derivatives(c)[:, -1]
    step = 1e-6 * np.eye(dimension)[:, -1:]
    differences = c @ (basis(points + step) - basis(points - step)) / 2e-6
    assert_close(derivatives @ table[: derivatives.shape[1]], differences, 1e-7)


@pytest.mark.parametrize("order", range(1, 7))
def test_the_projection_is_exact_for_its_own_polynomials_and_its_points_are_counted(order):
    for dimension in (1, 2, 3, 4, 13)[: 4 + (order < 4)]:
        basis = Hermite(dimension, order)
        points, matrix = projection(basis)
        assert points.shape[1] == point_count(dimension, order)
        assert_close(basis(points) @ matrix, np.eye(basis.size))
