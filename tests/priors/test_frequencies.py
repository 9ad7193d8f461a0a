"""Natural frequencies, against closed forms and dense eigenproblems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.streams import RandomStream

from support import COMM, assert_close, clamped, constant, dense_posterior, lagrange, square


class String:
    """A string of linear elements with a tension in each cell, and a uniform density."""

    def __init__(self, cells, length=1.0, tension=1.0, density=1.0, comm=COMM):
        V = lagrange(mesh.create_interval(comm, cells, [0, length]))
        self.V, self.cells, self.h = V, cells, length / cells
        u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.T = fem.Function(fem.functionspace(V.mesh, ("DG", 0)), name="T")
        self.T.x.array[:], self.rho = tension, constant(V.mesh, density)
        self.k = self.T * ufl.inner(u.dx(0), self.v.dx(0)) * ufl.dx
        self.m = self.rho * ufl.inner(u, self.v) * ufl.dx
        ends = fem.locate_dofs_geometrical(
            V, lambda x: np.isclose(np.sin(np.pi * x[0] / length), 0)
        )
        self.bcs = [fem.dirichletbc(constant(V.mesh, 0.0), ends, V)]
        self.centres = (np.arange(cells) + 0.5) * self.h

    def prior(self, uncertain, modes=3, **options):
        options.setdefault("bcs", self.bcs)
        return sf.frequency_prior(self.k, self.m, modes=modes, uncertain=uncertain, **options)

    def matrices(self, tensions, density):
        difference = np.diff(np.eye(self.cells + 1), axis=0)
        K = difference.T @ (tensions[:, None] * difference) / self.h
        gram = np.abs(difference).T @ np.abs(difference)
        return K, density * self.h * (gram + np.diag(gram.diagonal())) / 6

    def dense(self, inputs, count=3):
        """The frequencies for the tensions and then the density."""
        K, M = (x[1:-1, 1:-1] for x in self.matrices(inputs[:-1], inputs[-1]))
        return np.sqrt(scipy.linalg.eigvalsh(K, M)[:count]) / (2 * np.pi)

    def covariance(self):
        """That of the inputs as `declared` gives them."""
        gaps = self.centres - self.centres[:, None]
        return scipy.linalg.block_diag(0.01 * np.exp(-(gaps**2) / 0.08), 0.05**2)

    def declared(self):
        return {self.T: sf.SquaredExponential(0.1, 0.2), self.rho: sf.Normal(0.05)}


def differences(function, point, step=1e-5):
    columns = [function(point + x) - function(point - x) for x in step * np.eye(len(point))]
    return np.transpose(columns) / (2 * step)


@pytest.mark.parallel
def test_the_prior_and_posterior_are_those_of_the_dense_eigenproblem():
    string = String(12)
    string.T.interpolate(lambda x: 1 + x[0])
    means, C = np.r_[1 + string.centres, 1.0], string.covariance()
    f, J = string.dense(means), differences(string.dense, means)
    prior = string.prior(string.declared())
    assert_close(prior.at([1, 2, 3]).mean, f)
    assert_close(prior.at([1, 2, 3]).cov, J @ C @ J.T, 1e-7)

    read = f[[2, 0]] * [1.02, 0.97]
    post = sf.condition(prior, sf.Observations([3, 1], read, 0.002))
    change, spread, evidence = dense_posterior(
        0 * means, C, J[[2, 0]], read - f[[2, 0]], 0.002**2 * np.eye(2)
    )
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert_close(post.input(string.T).at(string.centres).mean, (means + change)[:-1], 1e-7)
    assert float(post.input(string.rho).std()) == pytest.approx(np.sqrt(spread[-1, -1]))
    assert_close(post.response.at([2]).mean, f[[1]] + J[[1]] @ change, 1e-7)


@settings(max_examples=4)
@given(*[st.integers(-9, 9).map(lambda x: 10.0**x)] * 3)
def test_a_uniform_string_has_its_closed_form_in_any_units(length, tension, density):
    string, n = String(256, length, tension, density), np.array([1, 2, 5])
    prior = string.prior({string.rho: sf.Normal(0.1 * density)}, modes=n)
    cosine = np.cos(n * np.pi / 256)
    exact = np.sqrt(6 * tension / density * (1 - cosine) / (2 + cosine)) / (2 * np.pi * string.h)
    np.testing.assert_allclose(prior.at(n).mean, exact, rtol=1e-9)
    np.testing.assert_allclose(prior.at(n).std, 0.05 * exact, rtol=1e-8)
    with pytest.raises(sf.InputError, match="outside"):
        prior.at([3])


def test_a_mode_shape_has_unit_mass():
    string = String(256)
    prior = string.prior({})
    shape, x = prior.mode_shape(2), ufl.SpatialCoordinate(string.V.mesh)[0]
    overlap = fem.assemble_scalar(fem.form(shape * 2**0.5 * ufl.sin(2 * np.pi * x) * ufl.dx))
    assert abs(COMM.allreduce(overlap)) == pytest.approx(1, abs=1e-6)
    with pytest.raises(sf.InputError, match="from 1 to 3"):
        prior.mode_shape(4)


def membrane(cells):
    """A square whose mesh has all its symmetries, so that modes 2 and 3 have one frequency."""
    V = lagrange(square(cells, cell_type=mesh.CellType.quadrilateral))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    T, rho = fem.Function(V, name="T"), constant(V.mesh, 1.0)
    T.x.array[:] = 1.0
    k, m = T * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, rho * ufl.inner(u, v) * ufl.dx

    def prior(uncertain, modes):
        return sf.frequency_prior(k, m, modes=modes, bcs=clamped(V), uncertain=uncertain)

    return prior, T, rho


@pytest.mark.parallel
def test_repeated_frequencies_are_all_found_and_kept_unless_they_split():
    prior, T, rho = membrane(16)
    cosine = np.cos(np.arange(1, 5) * np.pi / 16)
    along = 6 * 16**2 * (1 - cosine) / (2 + cosine)
    exact = np.sqrt(np.sort((along + along[:, None]).ravel())[:6]) / (2 * np.pi)
    together = prior({rho: sf.Normal(0.1)}, 6).at(np.arange(1, 7))
    assert_close(together.mean, exact)
    assert_close(together.std, 0.05 * exact, 1e-7)
    with pytest.raises(sf.InputError, match=r"Modes 2 and 3 have the same .* T would split"):
        prior({T: sf.SquaredExponential(0.05, 0.3)}, 2)


@pytest.mark.long
def test_the_mean_of_a_repeated_pair_leaves_a_remainder_of_second_order():
    prior, T, _ = membrane(6)
    field = prior({T: sf.SquaredExponential(0.01, 0.3)}, [1, (2, 3)]).discrete
    draws = field.law.draw(RandomStream(0, range(3)))

    def remainder(scale):
        scaled = {source: scale * block for source, block in draws.items()}
        first_order, exact = (x.values(scaled, 3) for x in (field.value, field.forward_model))
        return field.space.layout.gather(exact - first_order)

    np.testing.assert_allclose(remainder(1.0) / remainder(0.1), 100, rtol=0.05)


@pytest.mark.parametrize("sigma", [0.05, sf.Free()])
def test_close_frequencies_that_may_mix_bring_a_warning(sigma):
    prior, T, _ = membrane(6)
    T.interpolate(lambda x: 1 + 0.01 * x[0] ** 2)
    with pytest.warns(sf.AccuracyWarning, match="modes 2 and 3 are only"):
        prior({T: sf.SquaredExponential(sigma, 0.3)}, 3)


@pytest.mark.parametrize("cells", [8, 256])
def test_a_free_body_has_the_modes_beside_its_rigid_motion(cells):
    string = String(cells)
    string.T.interpolate(lambda x: 1 + x[0])
    # A mass at one end keeps the mass from being a multiple of the L² inner product.
    u, x = ufl.TrialFunction(string.V), ufl.SpatialCoordinate(string.V.mesh)[0]
    string.m += ufl.conditional(x > 1 - 1e-9, 0.5, 0) * ufl.inner(u, string.v) * ufl.ds
    K, M = string.matrices(1 + string.centres, 1.0)
    M[-1, -1] += 0.5
    exact = np.sqrt(scipy.linalg.eigvalsh(K, M)[1:4]) / (2 * np.pi)
    assert_close(string.prior({}, bcs=[], nullspace="constant").at([1, 2, 3]).mean, exact, 1e-8)
    with pytest.raises(sf.InputError, match='nullspace="rigid"'):
        string.prior({}, bcs=[])


@pytest.mark.filterwarnings("ignore:The model is far from linear")  # only the peak is compared
def test_infer_ends_at_the_most_probable_inputs():
    string = String(12)
    means, C = np.ones(13), string.covariance()
    read = string.dense(np.r_[1 - 0.25 * np.exp(-((string.centres - 0.3) ** 2) / 0.05), 1.0])
    values, axes = np.linalg.eigh(C)
    root = axes * np.sqrt(np.maximum(values, 0))
    best = scipy.optimize.least_squares(
        lambda z: np.r_[(string.dense(means + root @ z) - read) / 0.004, z], np.zeros(13)
    )
    post = sf.infer(string.prior(string.declared()), sf.Observations([1, 2, 3], read, 0.004))
    found = post.input(string.T).at(string.centres)
    assert (np.abs(found.mean - (means + root @ best.x)[:-1]) < 0.05 * found.std).all()


def test_frequencies_beside_a_static_test_tell_the_density_from_the_tension():
    string = String(12)
    uncertain, means, C = string.declared(), np.ones(13), string.covariance()
    L = ufl.conj(string.v) * ufl.dx
    sag = sf.pde_prior(string.k, L, bcs=string.bcs, uncertain={string.T: uncertain[string.T]})

    def readings(inputs):
        K = string.matrices(inputs[:-1], 1.0)[0][1:-1, 1:-1]
        return np.r_[np.linalg.solve(K, np.full(11, string.h))[5], string.dense(inputs)]

    change = readings(means) * [0.03, 0.01, 0.0, -0.01]
    read = readings(means) + change
    post = sf.condition(
        {"sag": sag, "pluck": string.prior(uncertain)},
        {
            "sag": sf.Observations([0.5], read[:1], 1e-3),
            "pluck": sf.Observations([1, 2, 3], read[1:], 1e-3),
        },
    )
    J = differences(readings, means)
    moved, spread, evidence = dense_posterior(0 * means, C, J, change, 1e-6 * np.eye(4))
    density = post.input(string.rho)
    assert_close(
        [float(density.mean), float(density.std())], [1 + moved[-1], spread[-1, -1] ** 0.5], 1e-7
    )
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)


def test_a_posterior_of_frequencies_is_drawn_and_saved(folder):
    string = String(12)
    prior = string.prior(string.declared())
    data = sf.Observations([1, 2, 3], [0.51, 1.0, 1.55], 0.002)
    post = sf.fit(prior, data, discrepancy=sf.WhiteNoise(sf.Free()))
    sf.plot({"frequency": post.response}, folder / "f.png", observations=data)
    sf.save(folder / "f.npz", post)
    loaded = sf.load(folder / "f.npz", prior.function_space)
    assert_close(loaded.response.mean.x.array, post.response.mean.x.array)
    assert (folder / "f.png").stat().st_size > 1000


def test_bad_input_is_named():
    string = String(4)
    for modes in (0, [], [0, 1], 2.5, "3", [(1, 2), ()]):
        with pytest.raises(sf.InputError, match="modes is"):
            string.prior({}, modes)
    with pytest.raises(sf.InputError, match="twice"):
        string.prior({}, [1, (1, 2)])
    with pytest.raises(sf.InputError, match="only 3 modes"):
        string.prior({}, 4)
    with pytest.raises(sf.InputError, match="mass must be a bilinear"):
        sf.frequency_prior(string.k, ufl.conj(string.v) * ufl.dx, modes=1, uncertain={})
    string.T.x.array[:] = -1
    with pytest.raises(sf.InputError, match="not positive"):
        string.prior({})
    string.rho.value[...] = 0
    with pytest.raises(sf.InputError, match="mass is zero"):
        string.prior({})
