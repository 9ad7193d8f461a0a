"""A result does not change with what is done to its inputs, or to what it has returned."""

import copy
import pickle
import sys

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, constant, everywhere, lagrange, square

POINTS = np.array([[0.25, 0.5], [0.75, 0.25], [0.5, 0.5]])


def ramp(shape=()):
    """A field with the mean x and, at the nodes, the standard deviation 0.1."""
    V = lagrange(square(4), 1, shape)
    return sf.random_field(V, sf.SquaredExponential(0.1, 0.5), lambda x: x[0])


@pytest.mark.parallel
def test_editing_returned_functions_changes_nothing():
    field = ramp()
    samples, edited = field.sample(2, seed=0), field.mean
    assert field.mean is edited
    before, original = samples.at(POINTS), edited.x.array.copy()
    for function in (field.mean, field.std(), samples[0]):
        function.x.array[:] = 7.0
    if COMM.rank == COMM.size - 1:  # one rank alone must not wait for the others
        assert (field.mean.x.array == original).all() and "Samples(2 of" in repr(samples)
    values, nodes = everywhere(field.mean)
    assert_close(values, nodes[:, 0])
    assert (edited.x.array == 7).all()
    assert_close(everywhere(field.std())[0], np.full(25, 0.1))
    assert_close(field.derive(ufl.grad).at(POINTS).mean, [[1.0, 0.0]] * 3)
    assert_close(samples.at(POINTS), before)


def test_editing_the_mean_of_a_constant_changes_nothing():
    b = bar(4)
    prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain={b.force: sf.Normal(0.1)})
    force = sf.condition(prior, sf.Observations([1.0], [1.2], 0.1)).input(b.force)
    force.mean.value[...] = 9.0
    assert_close(float(force.mean), 1.1)


def test_editing_the_arrays_of_a_prediction_changes_nothing_else():
    prediction = ramp().at(POINTS)
    for array in (prediction.mean, prediction.std, prediction.cov, prediction.points):
        array *= 0
    assert_close(prediction.quantile(0.9), scipy.stats.norm.ppf(0.9, POINTS[:, 0], 0.1))
    prediction.mean += 2.0
    assert_close(prediction.mean, np.full(3, 2.0))
    assert_close(prediction.to_pandas()[["mean", "std"]].T, [POINTS[:, 0], [0.1] * 3])
    assert_close(prediction.points, POINTS)


def test_a_derived_field_keeps_the_values_of_its_coefficients():
    field = ramp()
    domain = field.function_space.mesh
    k, c = fem.Function(lagrange(domain, 1, (2,))), constant(domain, 2.0)
    k.x.array[:] = 3.0
    derived = field.derive(lambda u: c * k.sub(1) * u + field.mean)
    k.x.array[:], c.value, field.mean.x.array[:] = 0.0, 0.0, 0.0
    there = derived.at(POINTS)
    assert_close([there.mean, there.std], [7 * POINTS[:, 0], [0.6] * 3])
    assert_close(derived.integral(ufl.dx).mean, 3.5)


@pytest.mark.parallel
def test_a_moved_mesh_is_refused_until_it_is_moved_back():
    field = sf.random_field(lagrange(square(4)), sf.Matern(0.1, 0.8), lambda x: x[0])
    x = field.function_space.mesh.geometry.x
    step = 0.1 * (COMM.rank == COMM.size - 1)
    x += step
    calls = [
        lambda: field.at(POINTS),
        lambda: field.derive(ufl.grad),
        lambda: field.integral(ufl.dx),
        lambda: sf.condition(field, sf.Observations(POINTS, POINTS[:, 0], 0.1)),
    ]
    for call in calls:
        with pytest.raises(sf.InputError, match=r"mesh has moved.*old coordinates back"):
            call()
    x -= step
    assert_close(field.at(POINTS).mean, POINTS[:, 0])


def test_a_prediction_shows_its_numbers():
    field = ramp()
    assert repr(field.at(POINTS[:2])) == "Prediction(mean=[0.25, 0.75], std=[0.1, 0.1])"
    assert repr(field.average(ufl.dx)).startswith("Prediction(mean=0.5, std=0.0")
    assert len(repr(ramp((2,)).at(np.tile(POINTS, (100, 1))))) < 300


@pytest.mark.parallel
def test_a_pickled_gaussian_prediction_keeps_its_marginals():
    with pytest.warns(sf.AccuracyWarning):
        prediction = ramp().at(np.r_[POINTS, [[2.0, 2.0]]], outside="drop")
    pickled = COMM.bcast(pickle.dumps(prediction) if COMM.rank == 0 else None)
    twin, normal = pickle.loads(pickled), scipy.stats.norm(np.r_[POINTS[:, 0], np.nan], 0.1)
    assert_close(twin.quantile(0.9), normal.ppf(0.9))
    assert_close(twin.density([0.3])[0], normal.pdf(0.3))
    assert_close(twin.points[:3], POINTS)
    assert list(twin.dropped) == [3] and repr(twin) == repr(prediction)
    with pytest.raises(sf.InputError, match=r"cov needs.*before pickling"):
        _ = twin.cov
    assert_close(copy.deepcopy(prediction).cov.diagonal(), [0.01, 0.01, 0.01, np.nan])
    covariance = prediction.cov
    assert_close(pickle.loads(pickle.dumps(prediction)).cov, covariance)


def test_a_pickled_chaos_prediction_does_not_pass_for_gaussian():
    b = bar(4, MPI.COMM_SELF)
    k, (u, v) = constant(b.V.mesh, 0.0), (ufl.TrialFunction(b.V), ufl.TestFunction(b.V))
    a = ufl.exp(k) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    chaos = sf.chaos_prior(
        a, b.L, bcs=b.bcs, uncertain={k: sf.Normal(0.1)}, order=3, progress=False
    )
    twin = pickle.loads(pickle.dumps(chaos.at([1.0])))
    assert_close(twin.mean, [np.exp(0.005)], 1e-6)
    for call in (lambda: twin.quantile(0.9), twin.skewness, twin.sobol_indices):
        with pytest.raises(sf.InputError, match="pickling does not keep"):
            call()


def test_a_prediction_as_a_table_and_as_labelled_arrays():
    scalar, vector = ramp(), ramp((2,))
    table = scalar.at(POINTS).to_pandas()
    assert list(table) == ["x", "y", "mean", "std"]
    assert_close(table.to_numpy(), np.c_[POINTS, POINTS[:, 0], [0.1] * 3])
    assert list(vector.at(POINTS).to_pandas())[2:] == ["mean_0", "mean_1", "std_0", "std_1"]
    assert_close(scalar.average(ufl.dx).to_pandas()["mean"].to_numpy(), [0.5])
    gradient = vector.derive(ufl.grad).at(POINTS).to_xarray()
    assert gradient["std"].dims == ("point", "row", "column")
    assert_close(gradient["mean"].isel(point=1).to_numpy(), [[1.0, 0.0], [1.0, 0.0]])
    assert_close(gradient["y"].to_numpy(), POINTS[:, 1])
    assert_close(float(scalar.average(ufl.dx).to_xarray()["mean"]), 0.5)


@pytest.mark.parametrize("package", ["pandas", "xarray"])
def test_a_missing_package_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        getattr(ramp().at(POINTS), f"to_{package}")()
