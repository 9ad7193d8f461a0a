"""A view such as g.sub(0) as a key of uncertain, in closed form."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import assert_close, clamped, lagrange, square

X = [[0.3, 0.6]]


def uniform(sigma):
    """The covariance of a function that is one random number everywhere."""
    return sf.Kernel(lambda x, y: 1 + 0 * (x * y)[..., 0], sigma)


@pytest.fixture(scope="module")
def p():
    """u is the projection of a load, and g is (1, 2)."""
    V = lagrange(square(3), 1, (2,))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="g")
    g.x.array.reshape(-1, 2)[:] = [1.0, 2.0]

    def prior(uncertain, load=g, method=sf.pde_prior, **options):
        a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(load, v) * ufl.dx
        return method(a, L, uncertain=uncertain, **options)

    return SimpleNamespace(V=V, u=u, v=v, g=g, prior=prior)


@pytest.mark.parallel
@pytest.mark.parametrize("is_whole", [True, False])
def test_one_component_of_a_load_is_learnt(p, is_whole, folder):
    g = p.g
    prior = p.prior({g.sub(1): uniform(0.5)}, g if is_whole else ufl.as_vector(g.split()))
    assert_close([prior.at(X).mean[0], prior.at(X).std[0]], [[1, 2], [0, 0.5]])
    posterior = sf.condition(prior, sf.Observations(X, [3.0], 0.5, component=1))
    learnt = posterior.input(g.sub(1)).at(X)
    assert_close([learnt.mean, learnt.std], [[2.5], [0.125**0.5]])
    total = posterior.solution.derive(lambda u: u + g).at(X)
    assert_close([total.mean[0], total.std[0]], [[2, 5], [0, 0.5**0.5]])
    sf.save(folder / "post.npz", posterior)
    loaded = sf.load(folder / "post.npz", p.V, uncertain=[g.sub(1)]).input(g.sub(1))
    assert np.allclose(loaded.mean.x.array, 2.5)


@pytest.mark.parallel
def test_components_of_dirichlet_values_are_apart(p):
    a = ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) * ufl.dx
    L = ufl.inner(fem.Function(p.V), p.v) * ufl.dx
    for stds in ([0.0, 0.5], [0.2, 0.5]):
        uncertain = {view: uniform(x) for view, x in zip(p.g.split(), stds, strict=True) if x}
        there = sf.pde_prior(a, L, bcs=clamped(p.V, p.g), uncertain=uncertain).at(X)
        assert_close([there.mean[0], there.std[0]], [[1, 2], stds])
    assert (p.g.x.array.reshape(-1, 2) == [1, 2]).all()


def test_experiments_share_a_view_that_each_takes_anew(p):
    covariance, data = uniform(0.5), sf.Observations(X, [3.0], 0.5, component=1)
    priors = {name: p.prior({p.g.sub(1): covariance}) for name in "ab"}
    posterior = sf.condition(priors, dict.fromkeys(priors, data))
    assert_close(posterior.input(p.g.sub(1)).at(X).mean, [8 / 3])
    assert_close(
        posterior["b"].solution.derive(lambda u: 3 * u - p.g).at(X).std[0], [0, 2 / 12**0.5]
    )


def test_a_view_in_chaos(p):
    modes = sf.karhunen_loeve(p.V.sub(1).collapse()[0], uniform(0.5), terms=1)
    chaos = p.prior({p.g.sub(1): modes}, method=sf.chaos_prior, order=1)
    assert_close(chaos.at(X).std[0], [0, 0.5])


def test_an_entry_of_a_symmetric_tensor_moves_its_mirror_image(p):
    element = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    S = fem.Function(fem.functionspace(p.V.mesh, element))
    assert_close(p.prior({S.sub(1): uniform(0.5)}, S * p.g).at(X).std[0], [1.0, 0.5])


def test_a_view_and_its_whole_are_refused_together(p):
    with pytest.raises(sf.InputError, match="share one vector"):
        p.prior({p.g: uniform(1.0), p.g.sub(0): uniform(1.0)})
