"""Mixed Poisson and Maxwell problems, from the prior to files, against closed forms."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf

from piola import shuffled_mesh, values_at
from support import COMM, assert_close, constant, dense_posterior

X = np.array([[0.21, 0.33], [0.72, 0.41], [0.45, 0.83], [0.88, 0.9]])
MEAN, STD = np.array([2.0, 1.0]), np.array([0.5, 0.2])
# The flux for a unit source and for a unit slope, at X.
FLUX = np.column_stack([X.ravel() / 2, np.tile([1.0, 0.0], len(X))])


def darcy(comm=COMM, family="RT", degree=1, scale=1.0):
    """q = −grad p and div q = f, with p = −f |x|²/4 − s x on the boundary: q = f x/2 + (s, 0)."""
    domain = shuffled_mesh("triangle", comm, scale=scale)
    parts = [basix.ufl.element(*x) for x in ((family, "triangle", degree), ("DG", "triangle", 0))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (q, p), (r, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    f, s = (constant(domain, x) for x in MEAN)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    a = (ufl.inner(q, r) - ufl.inner(p, ufl.div(r)) + ufl.inner(ufl.div(q), v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx + ufl.inner((f * ufl.dot(x, x) / 4 + s * x[0]) * n, r) * ufl.ds
    uncertain = {f: sf.Normal(STD[0]), s: sf.Normal(STD[1])}
    prior = sf.pde_prior(a, L, uncertain=uncertain)
    return SimpleNamespace(W=W, a=a, L=L, f=f, s=s, uncertain=uncertain, prior=prior)


def flux(w):
    return ufl.split(w)[0]


def flux_std(V):
    """The exact standard deviation of the flux at the nodes of a Lagrange space, ghosts too."""
    x = V.tabulate_dof_coordinates()[:, :2]
    return np.hypot(STD[0] * x / 2, [STD[1], 0.0]).ravel()


def assert_nodal(function, expected, tolerance=1e-9):
    own = (function.x.array.real, expected(function.function_space))
    assert_close(*(np.concatenate(COMM.allgather(x)) for x in own), tolerance)


@pytest.fixture(scope="module")
def model():
    return darcy()


@pytest.mark.parallel
def test_a_flux_has_its_mean_on_its_own_space_and_its_statistics_at_nodes(model):
    q = model.prior.sub(0)
    assert_close(values_at(q.mean, X).ravel(), FLUX @ MEAN)
    assert q.mean.ufl_element() == model.W.ufl_element().sub_elements[0]
    assert_close(q.at(X).cov.reshape(8, 8), FLUX * STD**2 @ FLUX.T)
    assert_nodal(q.std(), flux_std)
    assert_nodal(model.prior.std().sub(0).collapse(), flux_std)
    upper = q.quantile(scipy.stats.norm.cdf(1.0))
    assert_close(values_at(upper, X) - values_at(q.std(), X), q.at(X).mean)
    divergence, outflow = q.derive(ufl.div).at(X), q.integral(ufl.dx, ufl.div)
    assert_close([divergence.mean, divergence.std], np.outer([2.0, 0.5], np.ones(4)))
    assert_close([outflow.mean, outflow.std], [2.0, 0.5])
    assert_nodal(model.prior.derive(flux, q.function_space).std(), flux_std)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_readings_of_a_flux_and_its_divergence_with_a_discrepancy_and_a_trend(model, method):
    q, y = model.prior.sub(0), np.r_[FLUX @ [2.4, 0.9] + 0.03 * np.cos(np.arange(8)), 2.3]
    data = [
        sf.Observations(X, y[:8].reshape(4, 2), 0.05),
        sf.Observations(X[:1], y[8:], 0.05, quantity=ufl.div),
    ]
    options = {"discrepancy": sf.Matern([0.1, 0.2], 0.7), "trend": "constant", "method": method}
    posterior = sf.condition(q, data, **options)

    # The discrepancy is DOLFINx's interpolant of a field on linear elements.
    P = fem.functionspace(model.W.mesh, ("P", 1, (2,)))
    nodes = np.concatenate(
        COMM.allgather(P.tabulate_dof_coordinates()[: P.dofmap.index_map.size_local])
    )
    C = sf.random_field(P, options["discrepancy"]).at(nodes).cov.reshape(2 * len(nodes), -1)
    hat, edge, columns = fem.Function(P), fem.Function(q.function_space), []
    for node, entry in np.ndindex(len(nodes), 2):
        hat.interpolate(
            lambda x, n=node, e=entry: np.outer(np.eye(2)[e], np.isclose(x.T, nodes[n]).all(axis=1))
        )
        edge.interpolate(hat)
        there = values_at(edge, np.r_[X, X[:1] + np.array([1e-3, 0])])
        columns.append([*there[:4].ravel(), 2e3 * (there[4, 0] - there[0, 0])])
    G = np.c_[np.r_[FLUX, [[1.0, 0.0]]], np.transpose(columns)]
    T = np.r_[np.tile(np.eye(2), (4, 1)), [[0.0, 0.0]]]
    prior = np.r_[MEAN, np.zeros(len(C))], scipy.linalg.block_diag(np.diag(STD**2), C)
    mean, cov, evidence = dense_posterior(*prior, G, y, 0.05**2 * np.eye(9), T)
    read, there = np.c_[G, T][:8], posterior.response.at(X)
    assert_close(posterior.log_evidence, evidence)
    assert_close(float(posterior.input(model.f).mean), mean[0])
    assert_close(there.mean.ravel(), read @ mean)
    assert_close(there.cov.reshape(8, 8), read @ cov @ read.T)
    assert_close(
        posterior.response.std().x.array, posterior.response.derive(lambda u: u).std().x.array
    )


def test_fit_finds_the_noise_of_readings_of_a_mixed_field(model):
    y = FLUX @ [2.4, 0.9] + 0.03 * np.cos(np.arange(8))
    posterior = sf.fit(model.prior, sf.Observations(X, y.reshape(4, 2), sf.Free(), quantity=flux))

    def misfit(noise):
        return -dense_posterior(MEAN, np.diag(STD**2), FLUX, y, noise**2 * np.eye(8))[2]

    best = scipy.optimize.minimize_scalar(misfit, bounds=(1e-3, 1), options={"xatol": 1e-10})
    assert_close(posterior.hyperparameters["noise"], best.x, 1e-3)


def drawn(comm, scale=1.0):
    model, x = darcy(comm, scale=scale), scale * X
    data = sf.Observations(x, np.ones((4, 2)), 0.1, quantity=flux)
    response = sf.condition(model.prior, data, discrepancy=sf.Matern(0.2, 0.5 * scale)).response
    noise = sf.random_field(model.W, sf.WhiteNoise(1.0))
    return [field.sample(2, seed=3).at(x) for field in (response, noise)]


def test_samples_do_not_depend_on_the_partition():
    for shared, alone in zip(drawn(COMM), drawn(MPI.COMM_SELF), strict=True):
        assert_close(shared, alone)


def test_white_noise_has_the_inverse_mass_matrix_as_its_covariance(model):
    # So its integral against any function of the space has that function's squared norm.
    x = ufl.SpatialCoordinate(model.W.mesh)
    noise = sf.random_field(model.W, sf.WhiteNoise([2.0, 2.0, 3.0]))
    total = noise.integral(ufl.dx, lambda w: ufl.dot(flux(w), x) + w[2])
    assert_close(total.std**2, 4 * 2 / 3 + 9)


def test_a_sigma_that_varies_multiplies_the_components(model):
    V, x = model.prior.sub(0).function_space, ufl.SpatialCoordinate(model.W.mesh)
    uniform = sf.Kernel(lambda x, y: 1 + 0 * (x * y)[..., 0], [1 + x[0], 0.0])
    expected = fem.Function(V)
    expected.interpolate(lambda x: [1 + x[0], 0 * x[0]])
    assert_close(sf.random_field(V, uniform).at(X).std, np.abs(values_at(expected, X)))


@pytest.mark.parallel
def test_files_do_not_depend_on_the_partition(model, folder):
    sf.save(folder / "field.npz", model.prior)
    sf.save(folder / "samples.npz", model.prior, samples=8)
    sf.save(
        folder / "chaos.npz", sf.chaos_prior(model.a, model.L, uncertain=model.uncertain, order=1)
    )
    W = darcy(MPI.COMM_SELF).W
    for name in ("field", "samples", "chaos"):
        loaded = sf.load(folder / f"{name}.npz", W)
        assert_close(values_at(loaded.mean.sub(0).collapse(), X).ravel(), FLUX @ MEAN)
        assert_nodal(loaded.std().sub(0).collapse(), flux_std)
    assert_close(loaded.sub(0).at(X).cov.reshape(8, 8), FLUX * STD**2 @ FLUX.T)


def test_a_file_of_another_element_is_refused(model, folder):
    V = fem.functionspace(model.W.mesh, ("BDM", 1))
    sf.save(folder / "bdm.npz", sf.random_field(V, sf.Matern(1.0, 0.5), lambda x: x[1::-1]))
    with pytest.raises(sf.InputError, match="another space"):
        sf.load(folder / "bdm.npz", model.prior.sub(0).function_space)


def test_paraview_gets_the_flux_and_its_std(model, folder):
    pyvista = pytest.importorskip("pyvista")
    sf.write_paraview(folder / "darcy.pvd", {"w": model.prior})
    grid = pyvista.read(folder / "darcy.pvd")[0]
    x = grid.points[:, :2]
    assert_close(grid["w_0_mean"][:, :2], x + np.array([1.0, 0.0]))
    assert_close(grid["w_0_std"][:, :2], np.hypot(STD[0] * x / 2, [STD[1], 0.0]))


def test_monte_carlo_has_its_moments_at_nodes(model):
    results = [
        sf.monte_carlo(x.a, x.L, uncertain=x.uncertain, samples=256, quasi=True)
        for x in (model, darcy(MPI.COMM_SELF))
    ]
    assert_nodal(results[0].std().sub(0).collapse(), flux_std, 0.02)
    assert_close(results[0].sub(0).at(X).std.ravel(), np.sqrt(FLUX**2 @ STD**2), 0.02)
    assert_close(*(x.sample(2, seed=1).at(X) for x in results))


def test_what_cannot_be_done_with_moments_is_refused(model):
    q, data = model.prior.sub(0), sf.Observations(X, np.ones((4, 2)), 0.1)
    with pytest.raises(sf.InputError, match="same rho"):
        sf.condition(q, data, rho=[1.0, 2.0]).response.at(X)
    with pytest.raises(sf.InputError, match=r"moments.*list of functions"):
        sf.condition(q, data, trend="linear")


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "degree"), [("tetrahedron", 2), ("hexahedron", 2), ("surface", 1)]
)
def test_maxwell_with_an_uncertain_current_and_readings_of_the_curl(cell, degree):
    """curl curl E + k E = J, where E = j × x for the current k j × x. k is complex if it can be."""
    domain = shuffled_mesh(cell)
    V, x = fem.functionspace(domain, ("N1curl", degree)), ufl.SpatialCoordinate(domain)
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    amplitude = 1 + 0.5j if is_complex else 1.0
    u, v, j = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 2.0)
    axis, points = np.array([-0.5, 0.3, 1.0]), np.c_[X, X @ [0.5, -0.3]]
    points[:, 2] += 0.0 if cell == "surface" else 0.4
    field = amplitude * j * ufl.cross(ufl.as_vector(axis), x)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + amplitude * ufl.inner(u, v)) * ufl.dx
    L = (ufl.inner(ufl.curl(field), ufl.curl(v)) + amplitude * ufl.inner(field, v)) * ufl.dx
    prior = sf.pde_prior(a, L, uncertain={j: sf.Normal(0.5)})
    assert_close(prior.at(points).mean, 2 * amplitude * np.cross(axis, points))
    data = sf.Observations(points[:1], [4.8 * amplitude], 1.0, quantity=lambda u: ufl.curl(u)[2])
    posterior, weight = sf.condition(prior, data), abs(amplitude) ** 2
    assert_close(float(posterior.input(j).mean), (2 + 2.4 * weight) / (1 + weight))
    std = posterior.solution.std()
    unit = np.abs(np.cross(axis, std.function_space.tabulate_dof_coordinates())).ravel()
    assert_close(std.x.array, amplitude * unit * 0.5 / np.sqrt(1 + weight), 1e-7)
    vague = sf.condition(prior, data, discrepancy=sf.Matern(0.1, 1.0)).response
    assert_close(vague.std().x.array, vague.derive(lambda u: u).std().x.array, 1e-2)
