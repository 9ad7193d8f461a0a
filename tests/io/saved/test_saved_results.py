"""Mixtures, outliers, experiments, blocks and other elements, saved and loaded on other ranks.

What is loaded on one rank must equal what the original gives on all, or a closed form.
"""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import scipy.stats
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, clamped, constant, everywhere, lagrange, square

X = np.linspace(0.125, 1, 8)
ALONE = MPI.COMM_SELF


def in_order(function):
    values, points = everywhere(function)
    return values[np.lexsort(points.round(9).T)]


def at(function, points):
    """A Function's values at points, by way of a field without spread."""
    return sf.random_field(function.function_space, sf.WhiteNoise(0.0), function).at(points).mean


def pulled(comm=COMM, cells=8):
    b = bar(cells, comm)
    b.prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain={b.force: sf.Normal(0.2)})
    return b


def again(folder, result, *space, samples=None, **options):
    COMM.barrier()  # all ranks have read the file before
    sf.save(folder / "result.npz", result, samples=samples, overwrite=True)
    return sf.load(folder / "result.npz", *space, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("samples", [None, 10])
def test_the_quantiles_of_a_mixture_survive(folder, samples):
    b, alone = pulled(), pulled(ALONE)
    data = sf.Observations(X[::3], [0.13, 0.56, 0.93], sf.Free())
    post = sf.infer(b.prior, data, progress=False)
    loaded = again(folder, post, alone.V, samples=samples, uncertain=[alone.force])
    assert loaded.intervals == post.intervals and str(post) in str(loaded)
    for p in (1e-4, 0.3, 0.975):
        assert_close(in_order(loaded.response.quantile(p)), in_order(post.response.quantile(p)))
    found, exact = loaded.input(alone.force), post.input(b.force)
    assert float(found.quantile(1e-4)) == pytest.approx(float(exact.quantile(1e-4)))
    assert float(found.exceedance(float(exact.quantile(0.9)))) == pytest.approx(0.1)
    # A Gaussian with the same moments would be far off in the tail.
    assert float(found.quantile(1e-4)) < float(exact.mean) - 4 * float(exact.std())


def test_a_gaussian_and_a_sampled_field_keep_their_distributions(folder):
    V, W = (lagrange(mesh.create_unit_interval(comm, 3)) for comm in (COMM, ALONE))
    field = sf.random_field(V, sf.SquaredExponential(0.5, 0.4))
    loaded = again(folder, field, W)
    assert_close(in_order(loaded.quantile(0.9)), np.full(4, 0.5 * scipy.stats.norm.ppf(0.9)), 1e-6)
    assert_close(in_order(loaded.exceedance(1.0)), np.full(4, scipy.stats.norm.sf(2)), 1e-6)

    sampled, exact = field.derive(ufl.exp, V, samples=4000), scipy.stats.lognorm(0.5)
    for samples in (None, 5):
        loaded = again(folder, sampled, W, samples=samples)
        assert_close(in_order(loaded.quantile(0.05)), in_order(sampled.quantile(0.05)))
        error = 4 * loaded.quantile(0.7).probability_error
        assert error == pytest.approx(2 / 4000**0.5)
        assert exact.cdf(in_order(loaded.quantile(0.7))) == pytest.approx(0.7, abs=error)
        assert in_order(loaded.exceedance(1.5)) == pytest.approx(exact.sf(1.5), abs=error)
        assert in_order(loaded.exceedance(-5.0)).min() > 0.9999
    with pytest.raises(sf.InputError, match=r"from 0\.001 to 0\.999"):
        again(folder, sampled, W).quantile(1e-5)


@pytest.mark.parallel
def test_weights_offsets_and_the_trend_come_back_with_the_readings(folder):
    robust = sf.Observations(X, X + 0.3 * (X == 0.5), sf.StudentT(0.01, 3), bias=0.005)
    camera = sf.Observations(X[:3], X[:3], 0.01, bias=sf.SquaredExponential(0.01, 0.3))
    post = sf.condition(pulled().prior, [robust, camera], trend="constant")
    loaded = again(folder, post)
    assert loaded.outliers.tolist() == [3] and loaded.trend().names == ("constant",)
    for found, kept in [
        (loaded.weights, post.weights),
        (loaded.trend().cov, post.trend().cov),
        (loaded.at_sensors().noise, post.at_sensors().noise),
        *zip(loaded.bias(), post.bias(), strict=True),
        *zip(loaded.at_sensors(), post.at_sensors(), strict=True),
    ]:
        assert_close(np.concatenate(found), np.concatenate(kept))
    first, second = loaded.observations
    assert (first.noise.scale, first.noise.dof, first.bias) == (0.01, 3, 0.005)
    with pytest.raises(sf.InputError, match=r"SquaredExponential.*is not saved"):
        sf.condition(pulled().prior, second)
    second.bias = camera.bias
    anew = sf.condition(pulled().prior, [first, second], trend="constant")
    assert anew.log_evidence == pytest.approx(loaded.log_evidence)
    assert sf.compare({"new": anew, "loaded": loaded}).probability["new"] == pytest.approx(0.5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_samples_of_an_inversion_add_up_to_its_response(folder):
    b, data = pulled(), sf.Observations(X[::3], [0.13, 0.56, 0.93], 0.02)
    result = sf.invert(
        b.prior, data, discrepancy=sf.Matern(0.03, 0.5), draws=10, chains=2, progress=False
    )
    loaded = again(folder, result, pulled(ALONE).V, samples=6)
    fields = (loaded.solution, loaded.discrepancy, loaded.response)
    u, d, response = (x.sample(5, seed=0).at(X) for x in fields)
    assert_close(u + d, response)
    assert d.std(axis=0).min() > 1e-4 and np.array_equal(loaded.weights, result.weights)


def two_bars(comm):
    """Bars on two meshes, which share their force and each have a stiffness of their own."""
    short, long = bar(4, comm), bar(6, comm, length=2.0)
    shared, v = {short.force: sf.Normal(0.2)}, ufl.TestFunction(long.V)
    pull = ufl.inner(short.force, v) * ufl.ds(domain=long.V.mesh)
    priors = {
        "short": sf.pde_prior(short.a, short.L, bcs=short.bcs, uncertain=shared),
        "a/b": sf.pde_prior(
            long.a, pull, bcs=long.bcs, uncertain={long.kappa: sf.Matern(0.1, 1.0)} | shared
        ),
    }
    spaces = {"short": short.V, "a/b": long.V}
    return SimpleNamespace(priors=priors, spaces=spaces, force=short.force, kappa=long.kappa)


def test_several_experiments_keep_their_own_meshes_and_their_joint_samples(folder):
    here, alone = two_bars(COMM), two_bars(ALONE)
    data = {"short": sf.Observations([1.0], [1.1], 0.1), "a/b": sf.Observations([2.0], [2.3], 0.3)}
    post = sf.condition(here.priors, data)
    loaded = again(folder, post, alone.spaces, samples=50, uncertain=[alone.force, alone.kappa])
    assert list(loaded) == list(loaded.observations) == ["short", "a/b"]
    assert (loaded.log_evidence, loaded.p_value) == (post.log_evidence, post.p_value)
    assert float(loaded.input(alone.force).std()) == float(post.input(here.force).std())
    assert_close(in_order(loaded["a/b"].response.std()), in_order(post["a/b"].response.std()))
    assert_close(in_order(loaded.input(alone.kappa).mean), in_order(post.input(here.kappa).mean))
    # The short bar's end moves by the force, which the other experiment has too.
    ends = loaded["short"].solution.sample(3, seed=1).at([1.0])
    assert_close(loaded["a/b"].input(alone.force).sample(3, seed=1).at([0.5]), ends)
    assert sf.compare({"kept": post, "loaded": loaded}).probability["kept"] == pytest.approx(0.5)
    with pytest.raises(sf.InputError, match="no experiment 'long'"):
        sf.load(folder / "result.npz", {"long": alone.spaces["a/b"]})


def constrained(comm):
    """−Δu = f + c, with u = 0 on the left by a multiplier and ∫u = 1 by the real number c."""
    domain = square(3, comm)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    edge, to_parent, *_ = mesh.create_submesh(domain, 1, left)
    real = basix.ufl.real_element(domain.basix_cell(), ())
    spaces = [lagrange(domain), lagrange(edge), fem.functionspace(domain, real)]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, flux, c), (v, q, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, left, 1))(1)
    dx, f = ufl.dx(domain), constant(domain, 1.0)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + (ufl.inner(u, d) - ufl.inner(c, v)) * dx
    a += (ufl.inner(flux, v) + ufl.inner(u, q)) * ds
    L = (ufl.inner(f, v) + ufl.inner(constant(domain, 1.0), d)) * dx
    return SimpleNamespace(a=a, L=L, f=f, spaces=spaces, W=W, maps=[to_parent])


@pytest.mark.long
def test_blocks_on_a_submesh_and_on_a_real_space(folder):
    here, alone = constrained(COMM), constrained(ALONE)
    prior = sf.pde_prior(here.a, here.L, uncertain={here.f: sf.Normal(0.3)}, entity_maps=here.maps)
    for spaces, samples in ((alone.spaces, None), (alone.W, 4)):
        loaded = again(folder, prior, spaces, samples=samples)
        for index in (0, 1):
            assert_close(in_order(loaded.sub(index).mean), in_order(prior.sub(index).mean))
        # The multiplier c takes up any change of f.
        assert float(loaded.sub(2).std()) == pytest.approx(0.3)
        assert float(loaded.sub(2).quantile(0.5)) == pytest.approx(float(prior.sub(2).mean))
    sf.write_paraview(folder / "a.pvd", {"u": prior})
    whole, edge = pyvista.read(folder / "a.pvd")
    assert_close(whole.cell_data["u_2_std"], np.full(18, 0.3))
    # What flows out through the edge is all that f and c put in.
    outflow = edge.integrate_data()["u_1_mean"]
    assert edge.n_cells == 3 and outflow == pytest.approx(1 + float(prior.sub(2).mean))
    with pytest.raises(sf.InputError, match="list of its blocks' spaces"):
        sf.load(folder / "result.npz", alone.spaces[0])


@pytest.mark.long
@pytest.mark.parametrize(("element", "other"), [("BDM", "RT"), ("N1curl", "RT")])
def test_unknowns_whose_signs_depend_on_the_partition(folder, element, other):
    V, W = (fem.functionspace(square(3, comm), (element, 2)) for comm in (COMM, ALONE))
    field = sf.random_field(V, sf.Matern(1.0, 0.5), lambda x: [x[1] ** 2, np.sin(3 * x[0])])
    points = np.random.default_rng(0).uniform(size=(20, 2))
    for samples in (None, 3):
        loaded = again(folder, field, W, samples=samples)
        assert loaded.mean.function_space is W
        assert_close(at(loaded.std(), points), at(field.std(), points))
        assert_close(at(loaded.quantile(0.5), points), field.at(points).mean)
    assert_close(loaded.at(points).mean, field.at(points).mean)
    with pytest.raises(sf.InputError, match="another space"):
        sf.load(folder / "result.npz", fem.functionspace(W.mesh, (other, 2)))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["quadrature", "symmetric"])
def test_coefficients_at_quadrature_points_and_symmetric_ones(folder, kind):
    element = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    element = (
        basix.ufl.quadrature_element("triangle", degree=2) if kind == "quadrature" else element
    )
    V, W = (fem.functionspace(square(4, comm), element) for comm in (COMM, ALONE))
    field = sf.random_field(V, sf.Matern(1.0, 0.5))
    field = sf.random_field(V, sf.Matern(1.0, 0.5), field.sample(1, seed=0)[0])
    points = np.random.default_rng(0).uniform(size=(9, 2))
    loaded = again(folder, field, W, samples=3)
    assert_close(loaded.at(points).mean, field.at(points).mean)
    sf.write_paraview(folder / "a.pvd", {"k": field})
    total = pyvista.read(folder / "a.pvd")[0].integrate_data()["k_mean"].flat[0]
    assert total == pytest.approx(field.integral(ufl.dx).mean.flat[0])


def string(comm):
    """A string of unit length and mass under the tension T sounds at n √T / 2."""
    V = lagrange(mesh.create_unit_interval(comm, 24), 2)
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1.0)
    forms = T * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    return SimpleNamespace(V=V, T=T, forms=forms, bcs=clamped(V))


def test_natural_frequencies_need_no_space_and_keep_their_mode_shapes(folder):
    s, alone = string(COMM), string(ALONE)
    prior = sf.frequency_prior(*s.forms, modes=[1, 3], bcs=s.bcs, uncertain={s.T: sf.Normal(0.1)})
    loaded = again(folder, prior, alone.V)
    assert_close(in_order(loaded.std()), [0.025, 0.075], 1e-4)
    shape = np.sqrt(2) * np.sin(3 * np.pi * np.linspace(0, 1, 49))
    assert_close(abs(in_order(loaded.mode_shape(3))), abs(shape), 1e-3)
    if figure := sf.plot(loaded):
        assert figure.axes[0].get_xlabel() == "mode"
        assert_close(figure.axes[0].lines[0].get_xydata(), [[1, 0.5], [2, np.nan], [3, 1.5]], 1e-4)

    post = sf.condition(prior, sf.Observations([1], [0.51], 1e-6))
    loaded = again(folder, post, samples=4, uncertain=[s.T])
    assert_close(loaded.response.at([3]).mean, [1.53], 1e-4)
    assert float(loaded.input(s.T).mean) == pytest.approx(1.04, rel=1e-4)
