import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf

from support import assert_close, bar, constant

X = np.array([0.0, 0.5, 1.0])


def declared_bar():
    """u(x) = start + force · x · exp(−κ), with a uniform κ."""
    b = bar(4)
    b.start = constant(b.V.mesh, 2.0)
    bcs = [fem.dirichletbc(b.start, fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0), b.V)]
    uncertain = {
        b.kappa: sf.SquaredExponential(0.3, 1e6),
        b.force: sf.Normal(0.2),
        b.start: sf.Normal(0.1),
    }
    b.prior = sf.pde_prior(b.a, b.L, bcs=bcs, uncertain=uncertain).discrete
    return b


@pytest.fixture(scope="module")
def b():
    return declared_bar()


@given(st.floats(-2, 2), st.floats(0.1, 3), st.floats(-5, 5))
def test_linearising_anywhere_gives_the_tangent_there(b, kappa, force, start):
    point = {b.kappa: kappa, b.force: force, b.start: start}
    at = {key: np.full_like(b.prior.inputs[key].offset, value) for key, value in point.items()}
    moved = b.prior.forward_model.linearise(at)
    gradient = np.array([-force * X * np.exp(-kappa), X * np.exp(-kappa), 1 + 0 * X]).T
    there = sf.Field(moved).at(X)
    steps = [0 - kappa, 1 - force, 2 - start]
    assert_close(there.mean, start + force * X * np.exp(-kappa) + gradient @ steps)
    assert_close(there.cov, gradient * [0.09, 0.04, 0.01] @ gradient.T)

    assert moved.law is b.prior.law and moved.linearised_at.keys() == {*at, None}
    assert all(np.array_equal(moved.linearised_at[key], at[key]) for key in at)
    exact = start + force * moved.space.points[:, 0] * np.exp(-kappa)
    np.testing.assert_allclose(moved.linearised_at[None], exact, rtol=0, atol=1e-11)


@pytest.mark.parallel
def test_inputs_that_are_left_out_stay_at_their_means(b):
    model, rows = b.prior.forward_model, b.prior.inputs[b.force].offset
    assert not b.prior.linearised_at and not model.linearise().linearised_at
    point = model.linearise({b.force: 3 * rows}).linearised_at
    assert (point[b.start] == 2).all() and (point[b.force] == 3).all()
    with pytest.raises(sf.InputError, match="own uncertain keys"):
        model.linearise({constant(b.V.mesh, 1.0): rows})


def test_a_guess_at_the_solution_chooses_the_root():
    b = bar(4)
    u, v = fem.Function(b.V), ufl.TestFunction(b.V)
    u.x.array[:] = 3.0
    F = ufl.inner(u * u - b.force, v) * ufl.dx
    prior = sf.pde_prior(F, u, uncertain={b.force: sf.Normal(0.1)}).discrete
    other = prior.forward_model.linearise({None: -2 * prior.mean})
    assert_close([sf.Field(x).at([0.5]).mean[0] for x in (prior, other)], [1, -1])


def test_a_random_field_is_its_own_linearisation(b):
    field = sf.random_field(b.Q, sf.SquaredExponential(2.0, 0.3), mean=1.0)
    again = sf.Field(field.discrete.forward_model.linearise()).at([0.4])
    assert_close([again.mean[0], again.std[0]], [1, 2])


def test_a_model_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        b = declared_bar()
        b.prior.forward_model.values({}, 1)
        model = weakref.ref(b.prior.forward_model)
        del b
        assert model() is None
    finally:
        gc.enable()
