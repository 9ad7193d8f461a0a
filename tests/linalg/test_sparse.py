import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Layout
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.rational import inverse_power
from statfem_dolfinx.linalg.streams import RandomStream

from support import COMM, assert_close


def distribute(dense):
    rows, columns = (Layout.even(COMM, size) for size in dense.shape)
    return Sparse.from_block(dense[rows.mine], rows, columns)


@pytest.mark.parallel
@given(*[st.integers(1, 9)] * 3, st.integers(0, 99))
def test_products_match_numpy_also_on_ranks_without_rows(m, n, k, seed):
    rng = np.random.default_rng(seed)
    A, B = (rng.normal(size=s) * (rng.random(s) < 0.6) for s in ((m, n), (n, k)))
    left, right = distribute(A), distribute(B)
    assert_close(left.rows.gather(left @ B[left.columns.mine]), A @ B)
    product, unit = left @ right, distribute(np.eye(k))
    for matrix, expected in (
        (product @ unit, A @ B),
        (abs(product), abs(A @ B)),
        (product @ unit, A @ B),
        (product.T, B.T @ A.T),
    ):
        assert_close(matrix.rows.gather(matrix.csr.toarray()), expected)


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1, 2, 30])
@pytest.mark.parametrize("structure", ["definite", "symmetric", "general"])
@pytest.mark.parametrize("copies", [False, True])
def test_solves_and_determinants_match_numpy(structure, size, copies):
    rng = np.random.default_rng(size)
    A, B = rng.normal(size=(size, size)), rng.normal(size=(size, 7))
    A = {"definite": A @ A.T + np.eye(size), "symmetric": A + A.T, "general": A}[structure]
    if structure == "symmetric" and size > 1:
        np.fill_diagonal(A, 0.0)
    factor = Factor(distribute(A), Settings(structure, "test_"), many_columns=copies)
    rows = factor.layout
    assert_close(rows.gather(factor.solve(B[rows.mine])), np.linalg.solve(A, B))
    assert_close(rows.gather(factor.solve(B[rows.mine], transpose=True)), np.linalg.solve(A.T, B))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("copies", [False, True])
def test_factors_that_share_an_analysis_keep_their_own_values(copies):
    A, analysis = np.random.default_rng(0).normal(size=(9, 9)), Analysis()
    matrices = [A, 2 * A + np.eye(9), np.triu(A)]
    general = Settings("general", "test_")
    factors = [Factor(distribute(x), general, analysis, many_columns=copies) for x in matrices]
    for index in (0, 1, 2, 1, 0):
        factor, matrix = factors[index], matrices[index]
        assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
        inverse = factor.solve(factor.layout.unit_columns(slice(None)))
        assert_close(factor.layout.gather(inverse), np.linalg.inv(matrix))


@pytest.mark.parallel
def test_a_singular_matrix_is_reported():
    with pytest.raises(SingularMatrix):
        _ = Factor(distribute(np.ones((4, 4))), Settings("general", "test_")).logdet


@pytest.mark.serial
@pytest.mark.long
@given(st.floats(1e-3, 0.999), st.integers(1, 14))
def test_rational_powers_converge_at_the_known_rate(exponent, power):
    top, degree = 4.0**power, 6
    eigenvalues = np.geomspace(1, top, 2000)
    fractions = inverse_power(exponent, top, degree)
    bound = 4 * np.exp(-2 * np.pi**2 * degree / np.log(16 * top))
    assert np.abs(fractions(eigenvalues) - eigenvalues**-exponent).max() < max(bound, 1e-10)
    assert min(fractions.constant, *fractions.residues, *fractions.shifts) >= 0


@pytest.mark.serial
def test_four_poles_give_an_inverse_square_root():
    roots = np.linspace(1, 10, 50)
    assert_close(inverse_power(0.5, 100.0, 4)(roots**2), 1 / roots, 1e-4)


@pytest.mark.serial
def test_noise_is_standard_normal_and_independent():
    stream = RandomStream(3, range(4))
    draws = np.hstack(
        [x.normal(np.arange(50_000)) for x in (stream, stream.child(0), RandomStream(4, range(2)))]
    )
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    neighbours = np.hstack([draws[1:], draws[:-1]])
    assert np.abs(np.corrcoef(neighbours.T) - np.eye(20)).max() < 0.02
    assert (RandomStream(3, range(2, 4)).normal(np.array([7])) == draws[7, 2:4]).all()
