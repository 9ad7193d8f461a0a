from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import statfem_dolfinx as sf

import meshes
from support import COMM, Grid, assert_close, bar, everywhere, lagrange, matern, square

POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (7, 2))


def cellwise(cells, comm=COMM):
    return fem.functionspace(square(cells, comm, cell_type=mesh.CellType.quadrilateral), ("DG", 0))


def midpoint_matrix(cells, length, nu):
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) / cells
    return matern(cdist(centres, centres), length, nu) / cells**2


def exponential_eigenvalues(length, count):
    """On the unit interval: 2ℓ/(1 + ℓ²ω²), with (ℓ²ω² − 1) sin ω = 2ℓω cos ω."""

    def equation(w):
        return (length**2 * w**2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    ends = [(k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)]
    roots = np.array([scipy.optimize.brentq(equation, *x) for x in ends])
    return 2 * length / (1 + length**2 * roots**2)


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2)])
def test_the_exponential_kernel_converges_to_its_analytic_eigenvalues(element):
    exact, errors = 4 * exponential_eigenvalues(0.3, 8), []
    for cells in (200, 400):
        V = fem.functionspace(mesh.create_unit_interval(COMM, cells), element)
        modes = sf.karhunen_loeve(V, sf.MaternKernel(2.0, 0.3, 0.5), terms=8)
        errors.append(np.abs(modes.eigenvalues / exact - 1).max())
    assert errors[1] < 4e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    assert modes.left_out == pytest.approx(1 - exact.sum() / 4, rel=1e-3)


@pytest.mark.parametrize("own", [False, True], ids=["by FFT and SLEPc", "in blocks"])
def test_repeated_eigenvalues_of_a_square_are_all_found(own):
    kernel = sf.Kernel(lambda x, y: np.exp(-np.linalg.norm(x - y, axis=-1)), 1.0, 0.4)
    modes = sf.karhunen_loeve(
        cellwise(20), kernel if own else sf.MaternKernel(1, 0.4, 0.5), terms=24
    )
    exact = np.linalg.eigvalsh(midpoint_matrix(20, 0.4, 0.5))[::-1]
    np.testing.assert_allclose(modes.eigenvalues, exact[:24], rtol=1e-10)
    values = np.array([everywhere(mode)[0] for mode in modes.modes])
    assert_close(values @ values.T / 400, np.eye(24))


@pytest.mark.long
@pytest.mark.serial
def test_white_noise_ties_all_its_eigenvalues_and_still_ends():
    modes = sf.karhunen_loeve(cellwise(30), sf.WhiteNoise(2.0), terms=3)
    assert_close(modes.eigenvalues, np.full(3, 4.0))


def test_an_spde_covariance_is_cut_by_its_variance():
    grid, covariance = Grid(18), sf.Matern(1.5, 0.4, boundary="neumann")
    roots = np.sqrt(grid.mass.sum(axis=1))
    values, axes = np.linalg.eigh(roots[:, None] * grid.matern(1.5, 0.4, 1.0) * roots)
    count = np.searchsorted(np.cumsum(values[::-1]), 0.98 * values.sum()) + 1
    V = lagrange(square(18))
    modes = sf.karhunen_loeve(V, covariance, variance=0.98)
    assert_close(modes.eigenvalues, values[::-1][:count])
    assert modes.left_out == pytest.approx(1 - values[-count:].sum() / values.sum())
    root = grid.evaluation(POINTS) @ (axes * np.sqrt(values) / roots[:, None])[:, -count:]
    field = sf.random_field(V, modes)
    assert_close(field.at(POINTS).cov, root @ root.T, 1e-8)
    assert field.covariance_error == modes.left_out


def test_a_sphere_has_the_spectrum_of_its_harmonics():
    V = lagrange(meshes.distributed(COMM, lambda: meshes.sphere(4), gdim=3))
    modes = sf.karhunen_loeve(V, sf.Matern(1.0, 0.5), terms=16)
    degrees = np.repeat(range(4), [1, 3, 5, 7])
    exact = 4 * np.pi * 8 / (8 + degrees * (degrees + 1)) ** 2
    np.testing.assert_allclose(modes.eigenvalues, exact, rtol=0.03)


@pytest.mark.parallel
def test_samples_do_not_depend_on_the_ranks_even_where_a_pair_is_cut():
    def samples(comm):
        V = cellwise(20, comm)
        modes = sf.karhunen_loeve(V, sf.MaternKernel(1.0, 0.4, 1.5), terms=7)
        return sf.random_field(V, modes).sample(2, seed=1).at(POINTS)

    assert_close(samples(COMM), samples(MPI.COMM_SELF), 1e-8)


def test_components_share_the_terms_and_scalar_modes_serve_a_vector():
    domain = square(6)
    V, W = lagrange(domain), lagrange(domain, shape=(2,))
    scalar = sf.karhunen_loeve(V, sf.SquaredExponential(1.0, 0.3), terms=12)
    both = sf.karhunen_loeve(W, sf.SquaredExponential([1.0, 0.5], 0.3), terms=12)
    merged = np.sort(np.r_[scalar.eigenvalues, scalar.eigenvalues / 4])[::-1]
    assert_close(both.eigenvalues, merged[:12])
    one = sf.random_field(V, scalar).at(POINTS).cov
    assert_close(sf.random_field(W, scalar.scaled(2.0)).at(POINTS).cov, np.kron(4 * one, np.eye(2)))
    sigma = np.linspace(0.5, 2, 24).reshape(2, 12)
    roots = scalar.modes.at(POINTS).T * np.sqrt(scalar.eigenvalues)
    std = sf.random_field(W, scalar.per_mode(sigma)).at(POINTS).std
    assert_close(std, np.sqrt(roots**2 @ sigma.T**2))


@given(st.floats(-8, 8), st.floats(-8, 8))
def test_eigenvalues_scale_with_the_units(log_metre, log_sigma):
    metre, sigma = 10**log_metre, 10**log_sigma
    b = bar(16, length=metre)
    modes = sf.karhunen_loeve(b.Q, sf.MaternKernel(sigma, 0.3 * metre, 1.0), variance=0.95)
    x = b.centres / metre
    exact = np.linalg.eigvalsh(matern(x[:, None] - x, 0.3, 1.0) / 16)[::-1]
    assert_close(modes.eigenvalues / (sigma**2 * metre), exact[:5])


@pytest.mark.parametrize(
    "nu", [0.5, *(pytest.param(nu, marks=pytest.mark.long) for nu in (1.0, 2.0))]
)
def test_a_reduced_basis_holds_for_any_smoothness_and_short_lengths(nu):
    kernel = sf.MaternKernel(1.0, sf.Free(bounds=(0.05, 1.4)), nu)
    basis = sf.reduced_basis(cellwise(16), kernel, terms=12, progress=False)
    assert basis.size < 100 and basis.error < 1e-6
    for length in (0.05, 0.083, 0.5, 1.4):
        exact = np.linalg.eigvalsh(midpoint_matrix(16, length, nu))[::-1][:12]
        np.testing.assert_allclose(basis.eigenvalues(length), exact, rtol=1e-6)
        assert basis.at(length).left_out == pytest.approx(1 - exact.sum(), rel=1e-4)


def test_a_small_basis_states_its_error_and_one_for_the_spde_works():
    V, length = lagrange(square(12)), sf.Free(bounds=(0.2, 1.0))
    basis = sf.reduced_basis(V, sf.Matern(1.0, length), terms=10, size=14, progress=False)
    errors = [
        basis.eigenvalues(x) / sf.karhunen_loeve(V, sf.Matern(1.0, x), terms=10).eigenvalues - 1
        for x in (0.2, 0.37, 1.0)
    ]
    assert 1e-6 < np.abs(errors).max() == pytest.approx(basis.error, rel=0.1)


@pytest.fixture(scope="module")
def line():
    b = bar(16)
    kernel = sf.MaternKernel(1.0, sf.Free(bounds=(0.1, 1.0)), 0.5)
    b.basis = sf.reduced_basis(b.Q, kernel, terms=16, progress=False)
    b.gaps = np.abs(b.centres[:, None] - b.centres)
    return b


@pytest.mark.long
def test_a_hierarchical_field_has_the_moments_and_tails_of_its_mixture(line):
    sigma, length = scipy.stats.lognorm(0.3), scipy.stats.uniform(0.1, 0.9)
    field = sf.random_field(line.Q, line.basis.covariance(sigma, length))
    lengths = length.ppf((np.arange(4000) + 0.5) / 4000)
    exact = sigma.moment(2) * np.exp(-line.gaps[..., None] / lengths).mean(axis=-1)
    assert_close(field.at(line.centres).cov, exact, 1e-6)
    samples = field.sample(3000, seed=1).at(line.centres)
    assert_close(np.cov(samples.T), exact, 0.12)
    assert scipy.stats.kurtosis(samples).mean() == pytest.approx(3 * np.expm1(0.36), abs=0.5)
    sigmas = sigma.ppf((np.arange(4000) + 0.5) / 4000)
    upper = field.at([0.5]).quantile(0.9, samples=1024)[0]
    assert scipy.stats.norm.cdf(upper / sigmas).mean() == pytest.approx(0.9, abs=0.03)


def test_a_random_sigma_multiplies_the_covariance_by_its_second_moment(line):
    field = sf.random_field(line.Q, line.basis.covariance(scipy.stats.lognorm(0.3), 0.4))
    assert_close(field.at(line.centres).cov, np.exp(0.18 - line.gaps / 0.4), 1e-6)


def test_fit_learns_the_length_in_a_basis_as_it_does_with_the_kernel(line):
    truth = sf.random_field(line.Q, sf.MaternKernel(1.0, 0.3, 0.5)).sample(1, seed=4)
    data = sf.Observations(line.centres, truth.at(line.centres)[0], 0.05)
    reduced, full = (
        sf.fit(sf.random_field(line.Q, covariance), data, progress=False)
        for covariance in (
            line.basis.covariance(sf.Free(), sf.Free()),
            sf.MaternKernel(sf.Free(), sf.Free(bounds=(0.1, 1.0)), 0.5),
        )
    )
    assert reduced.hyperparameters["prior.length"] == pytest.approx(
        full.hyperparameters["prior.length"], rel=1e-3
    )
    assert reduced.log_evidence == pytest.approx(full.log_evidence, abs=1e-5)


def test_bad_input_is_refused(line):
    Q, basis, kernel = line.Q, line.basis, sf.MaternKernel(1.0, 0.3, 0.5)
    for message, call in {
        "outside the basis's range": lambda: basis.at(1.2),
        "reaches 0,": lambda: basis.covariance(1.0, scipy.stats.lognorm(0.5)),
        "reaches 0.05": lambda: basis.covariance(1.0, sf.Free(bounds=(0.05, 0.5))),
        "positive": lambda: basis.covariance(scipy.stats.norm(1, 0.1), 0.5),
        "bounds=": lambda: sf.reduced_basis(Q, kernel, terms=3),
        "16 unknowns": lambda: sf.karhunen_loeve(Q, kernel, terms=17),
        "share": lambda: sf.karhunen_loeve(Q, kernel, variance=99),
        "whole number": lambda: sf.karhunen_loeve(Q, kernel, terms=2.5),
        "reduced_basis": lambda: sf.karhunen_loeve(Q, sf.Matern(1.0, sf.Free())),
        "is zero": lambda: sf.karhunen_loeve(Q, sf.MaternKernel(0.0, 0.3, 0.5)),
        "another mesh": lambda: sf.random_field(bar(8).Q, basis.at(0.5)),
        "each of the 16": lambda: basis.at(0.5).per_mode([1.0, 2.0]),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
