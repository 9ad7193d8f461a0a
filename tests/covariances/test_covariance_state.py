"""A field keeps what it was made with, or says that it changed. No attribute is ignored."""

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.base import Covariance

from support import assert_close, constant, lagrange, poisson, square

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
DATA = sf.Observations(POINTS, np.sin(4 * POINTS[:, 0]), 0.05)


def exponential(x, y):
    return np.exp(-np.abs(x - y).sum(axis=-1))


def constant_kernel(x, y):
    return 1 + 0 * (x - y).sum(axis=-1)


class Weighted(Covariance):
    def __init__(self, length, weight):
        super().__init__(1.0, length=length)
        self.weight = weight

    def precision(self, V, length):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return (
            self.weight
            * (ufl.inner(u, v) / length**2 + ufl.inner(ufl.grad(u), ufl.grad(v)))
            * ufl.dx
        )


class Tilted(Covariance):
    def __init__(self, length, weight):
        super().__init__(1.0, length=length)
        self.weight = weight

    def functions(self, V, length):
        return [self.weight, lambda x: np.sin(x[0] / length)]


def filled(V, value):
    function = fem.Function(V)
    function.x.array[:] = value
    return function


def outputs(field):
    return np.vstack([field.at(POINTS).cov, field.sample(2, seed=0).at(POINTS)])


def fitted(field):
    return sf.fit(field, DATA, progress=False).response.at(POINTS).std


@pytest.fixture(scope="module")
def V():
    return lagrange(square(6))


@pytest.fixture(scope="module")
def basis(V):
    kernel = sf.MaternKernel(1.0, sf.Free(bounds=(0.3, 0.9)), 1.5)
    return sf.reduced_basis(V, kernel, terms=4, progress=False)


MATERN = {"sigma": 1.0, "length": 0.5, "nu": 1.2}
OPTIONS = {"boundary": "neumann", "normalise": True, "tolerance": 1e-2, "degree": 1}


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "first", "changes"),
    [
        (sf.Matern, MATERN | {"nu": 1.0}, {"sigma": 2.0, "anisotropy": np.diag([4.0, 1.0])}),
        pytest.param(sf.Matern, MATERN, OPTIONS | {"length": 0.8, "nu": 2}, marks=pytest.mark.long),
        (sf.MaternKernel, MATERN, {"sigma": 2, "length": 1, "nu": 2}),
        (sf.SquaredExponential, {"sigma": 1.0, "length": 0.5}, {"sigma": 2.0, "length": 0.8}),
        (sf.Kernel, {"function": exponential}, {"function": constant_kernel, "length": 0.5}),
        (sf.WhiteNoise, {"sigma": 1.0}, {"sigma": 2.0}),
        ("reduced", {"sigma": 1.0, "length": 0.5}, {"sigma": 2.0, "length": 0.8}),
        (Weighted, {"length": 0.5, "weight": 2}, {"length": 0.25}),
    ],
)
def test_an_attribute_counts_until_the_field_is_made(V, basis, make, first, changes):
    make = basis.covariance if make == "reduced" else make
    before = outputs(sf.random_field(V, make(**first)))
    for name, value in changes.items():
        early = sf.random_field(V, covariance := make(**first))
        setattr(covariance, name, value)
        after = outputs(sf.random_field(V, make(**first | {name: value})))
        assert np.abs(after - before).max() > 1e-6
        assert_close(outputs(sf.random_field(V, covariance)), after)
        assert_close(outputs(early), before)


def test_a_constants_std_and_the_solver_options_are_read_when_they_are_used(V):
    p, normal = poisson(V), sf.Normal(1.0)
    normal.std = 0.25
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.k: normal})
    normal.std = 9.0
    assert_close(prior.at(POINTS).std, 0.25 * prior.at(POINTS).mean)

    expected, covariance = outputs(sf.random_field(V, sf.Matern(1.0, 0.6))), sf.Matern(1.0, 0.6)
    early = sf.random_field(lagrange(V.mesh), covariance)
    covariance.petsc_options.update(pc_type="none", ksp_max_it=1)
    assert_close(outputs(early), expected)
    with pytest.raises(sf.InputError, match="statfem_matern_ failed"):
        outputs(sf.random_field(V, covariance))


def test_an_attribute_that_would_be_ignored_or_is_bad_is_refused(V, basis):
    modes, smooth, matern = basis.at(0.5), sf.SquaredExponential(1.0, 0.5), sf.Matern(1.0, 0.5)
    for thing, name in [
        *((modes, name) for name in ("eigenvalues", "terms", "left_out", "sigma")),
        *((basis, name) for name in ("lengths", "terms", "size", "error")),
        (smooth, "nu"),
        (matern, "kappa"),
        (sf.WhiteNoise(1.0), "length"),
        (sf.Normal(1.0), "sigma"),
    ]:
        with pytest.raises(AttributeError, match=name):
            setattr(thing, name, 2)
    smooth.function, matern.boundary = exponential, "periodic"
    for covariance, message in ((smooth, "takes no function"), (matern, "boundary must be")):
        with pytest.raises(sf.InputError, match=message):
            sf.random_field(V, covariance)


@pytest.mark.long
def test_the_users_arrays_and_functions_can_change_afterwards(V, basis):
    def fields(spoil):
        sigmas, H, each = [1.0], np.diag([2.0, 1.0]), np.ones(4)
        sigma, length, stretch = filled(V, 2.0), filled(V, 0.6), constant(V.mesh, 1.5)
        modes = basis.at(0.5)
        declared = [sf.Matern(sigmas, 0.5, anisotropy=H), modes.per_mode(each), modes]
        if spoil:
            sigmas[0], H[:], each[:], modes.eigenvalues[:] = 5.0, 0.0, 0.0, 0.0
        declared += [sf.Matern(sigma, length, anisotropy=stretch * ufl.Identity(2))]
        declared += [sf.WhiteNoise(sigma), Weighted(0.5, sigma), Tilted(0.5, sigma)]
        made = [sf.random_field(V, covariance) for covariance in declared]
        if spoil:
            sigma.x.array[:], length.x.array[:], stretch.value = 7.0, 9.0, 3.0
        return [*map(outputs, made), modes.eigenvalues]

    for found, expected in zip(fields(spoil=True), fields(spoil=False), strict=True):
        assert_close(found, expected)


@pytest.mark.parallel
def test_a_kernel_that_reads_a_changed_variable_says_so(V):
    rate = np.ones(1)
    field = sf.random_field(V, sf.Kernel(lambda x, y: exponential(rate * x, rate * y)))
    expected = field.at(POINTS).cov
    rate[0] = 1.01
    with pytest.raises(sf.InputError, match="something that it reads has changed"):
        _ = field.at(POINTS).cov
    rate[0] = 1.0
    assert_close(field.at(POINTS).cov, expected)


@pytest.mark.parametrize("kind", [Weighted, Tilted])
def test_a_method_that_fit_calls_again_keeps_its_attributes_or_says_so(V, kind):
    weight, length = filled(V, 2.0), sf.Free(bounds=(0.4, 0.4001))
    field = sf.random_field(V, covariance := kind(length, weight))
    covariance.weight = None
    assert_close(fitted(field), fitted(sf.random_field(V, kind(0.4, weight))), 1e-3)
    field = sf.random_field(V, kind(sf.Free(), weight))
    weight.x.array[:] = 3.0
    with pytest.raises(sf.InputError, match="something that it reads has changed"):
        fitted(field)


@pytest.mark.parametrize(
    "make",
    [
        lambda V: sf.Matern(1.0, 0.5, 1.3),
        lambda V: sf.Matern(1.0, 0.5, anisotropy=np.diag([2.0, 1.0])),
        lambda V: sf.Matern(1.0, sf.Free(bounds=(0.7, 0.8))),
        lambda V: sf.MaternKernel(1.0, sf.Free(), 1.5),
        lambda V: sf.WhiteNoise(1.0),
        lambda V: Weighted(0.5, 2),
        lambda V: Tilted(sf.Free(bounds=(0.4, 0.5)), filled(V, 1.0)),
    ],
)
def test_a_moved_mesh_changes_nothing_or_is_reported(make):
    def values(stretch):
        V = lagrange(square(6))
        field = sf.random_field(V, make(V))
        V.mesh.geometry.x[:] *= stretch
        field = (
            sf.fit(field, DATA, progress=False).response if field.discrete.law.has_free else field
        )
        return np.r_[field.std().x.array, field.sample(1, seed=0)[0].x.array]

    expected = values(1.0)
    try:
        found = values(2.0)
    except sf.InputError as error:
        assert "mesh has moved" in str(error)
    else:
        assert_close(found, expected)


def test_every_covariance_shows_its_content(V, basis):
    x = ufl.SpatialCoordinate(V.mesh)
    assert [
        repr(covariance)
        for covariance in (
            sf.Matern([1, 2], 0.5, anisotropy=np.eye(2), normalise=True),
            sf.MaternKernel(1, 0.5, 1.5),
            sf.SquaredExponential(1, 0.5),
            sf.Kernel(exponential, 2),
            sf.WhiteNoise(x[0]),
            sf.Normal([1, 2]),
            basis.covariance(scipy.stats.lognorm(0.3, scale=2), 0.5),
        )
    ] == [
        "Matern([1.0, 2.0], 0.5, nu=1.0, anisotropy=[[1.0, 0.0], [0.0, 1.0]], boundary='robin', "
        "normalise=True)",
        "MaternKernel(1.0, 0.5, 1.5)",
        "SquaredExponential(1.0, 0.5)",
        "Kernel(exponential, 2.0, 1.0)",
        "WhiteNoise(x[0])",
        "Normal([1.0, 2.0])",
        "ReducedCovariance(lognorm(0.3, scale=2.0), 0.5, 4 terms)",
    ]
    assert repr(basis.at(0.5).scaled(2.0)).endswith("of the variance left out, scaled)")
