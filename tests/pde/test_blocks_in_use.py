"""Multipliers and null spaces through sampling, fitting, saving and pictures."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from saddle_points import POINTS, SOURCE, Dense, channel, held_by_multiplier, insulated
from support import COMM, assert_close, constant, everywhere

pytestmark = pytest.mark.long
CELLS, SPREAD = 6, 0.3


@pytest.fixture(scope="module", params=["real", "submesh", "nullspace"])
def case(request):
    """The conductivity is exp(κ), so u is exp(−κ) times the dense one. No multiplier holds κ."""
    p = (held_by_multiplier if request.param == "submesh" else insulated)(CELLS)
    kappa, dense = (
        constant(p.V.mesh, 0.0),
        Dense(CELLS, "edge" if request.param == "submesh" else "mean"),
    )
    options, spaces = {}, p.V
    if request.param == "nullspace":
        forms, options = (ufl.exp(kappa) * p.singular[0], p.singular[1]), {"nullspace": "constant"}
    else:
        a, L = p.forms if request.param == "submesh" else map(ufl.extract_blocks, p.blocked)
        forms = [[ufl.exp(kappa) * a[0][0], a[0][1]], a[1]], L
        spaces = [p.V, a[1][0].arguments()[0].ufl_function_space()]
        options = {"entity_maps": p.options["entity_maps"]} if request.param == "submesh" else {}

    def prior(method=sf.pde_prior, uncertain=None, **more):
        return method(*forms, uncertain=uncertain or {kappa: sf.Normal(SPREAD)}, **options, **more)

    u = dense.sensors(POINTS) @ dense.mean
    return SimpleNamespace(
        prior=prior, kappa=kappa, f=p.f, dense=dense, u=u, spaces=spaces, name=request.param
    )


def assert_multiplier_is_certain(case, field):
    if case.name != "nullspace":
        multiplier = field.sub(1).at(case.dense.edge[:1])
        assert_close(multiplier.mean, case.dense.mean[case.dense.nodes :][:1], 1e-7)
        assert multiplier.std < 1e-7


def test_a_chaos_is_log_normal(case):
    chaos = case.prior(sf.chaos_prior, order=6)
    found, growth = chaos.at(POINTS), np.exp(SPREAD**2)
    assert_close(found.mean, case.u * growth**0.5, 1e-7)
    assert_close(found.std, np.abs(case.u) * np.sqrt(growth * (growth - 1)), 1e-7)
    assert_multiplier_is_certain(case, chaos)


def test_monte_carlo_solves_each_sample(case):
    dx = ufl.dx(case.f.function_space.mesh)
    quantities = {"kappa": lambda _: case.kappa * dx, "square": lambda u: u * u * dx}
    result = case.prior(sf.monte_carlo, samples=10, quantities=quantities)
    factors, u = np.exp(-result.quantities["kappa"].values), case.dense.mean[: case.dense.nodes]
    assert_close(result.at(POINTS).mean, case.u * factors.mean())
    assert_close(result.at(POINTS).std, np.abs(case.u) * factors.std(ddof=1), 1e-7)
    assert_close(result.quantities["square"].values, factors**2 * (u @ case.dense.grid.mass @ u))
    assert_multiplier_is_certain(case, result)


def test_invert_and_infer_find_the_conductivity(case):
    noise = 0.05 * np.abs(case.u).max()
    data, kappa = sf.Observations(POINTS, 1.5 * case.u, noise), np.linspace(-1, 1, 4001)
    misfits = ((np.exp(-kappa)[:, None] - 1.5) ** 2 * case.u**2).sum(axis=1) / noise**2
    weights = np.exp(-0.5 * (misfits + (kappa / SPREAD) ** 2))
    mean = np.average(kappa, weights=weights)
    std = np.average((kappa - mean) ** 2, weights=weights) ** 0.5
    for post in (sf.invert(case.prior(), data, draws=150, chains=2), sf.infer(case.prior(), data)):
        assert float(post.input(case.kappa).mean) == pytest.approx(mean, abs=0.3 * std)
        assert float(post.input(case.kappa).std()) == pytest.approx(std, rel=0.2)
        assert_multiplier_is_certain(case, post.solution)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_fit_finds_the_dense_peak(case, method):
    H = case.dense.sensors(POINTS)
    values = case.dense.readings() + 0.005 * np.random.default_rng(1).normal(size=len(POINTS))
    best = scipy.optimize.minimize_scalar(
        lambda x: -case.dense.given(H, values, np.exp(x))[2], bounds=(-9, 0), method="bounded"
    )
    data = sf.Observations(POINTS, values, sf.Free())
    post = sf.fit(case.prior(uncertain={case.f: SOURCE}), data, method=method)
    assert post.log_evidence == pytest.approx(-best.fun, abs=1e-5)


def test_infer_averages_the_multiplier_over_the_noise(case):
    data = sf.Observations(
        POINTS, case.dense.readings() + 0.005 * np.cos(9 * POINTS[:, 1]), sf.Free()
    )
    post = sf.infer(
        case.prior(uncertain={case.f: SOURCE}), data, discrepancy=sf.Matern(sf.Free(), 0.4)
    )
    assert np.isfinite(everywhere(post.response.std())[0]).all()
    if case.name != "nullspace":  # its integral is that of the source
        multiplier = post.solution.sub(1)
        outflow, put_in = (
            x.integral(ufl.dx(x.function_space.mesh)) for x in (multiplier, post.input(case.f))
        )
        assert_close([outflow.mean, outflow.std], [put_in.mean, put_in.std], 1e-7)


@pytest.mark.parametrize("samples", [None, 20])
def test_a_saved_posterior_keeps_its_multipliers(case, samples, folder):
    data = sf.Observations(POINTS, case.dense.readings(), 0.01)
    post = sf.condition(
        case.prior(uncertain={case.f: SOURCE}), data, discrepancy=sf.Matern(0.01, 0.4)
    )
    sf.save(folder / "post.npz", post, samples=samples)
    pairs = [(sf.load(folder / "post.npz", case.spaces).response, post.response)]
    if case.name != "nullspace":
        pairs.append(tuple(x.sub(1) for x in pairs[0]))
    for loaded, original in pairs:
        assert_close(everywhere(loaded.mean)[0], everywhere(original.mean)[0])
        if samples is None or loaded is pairs[0][0]:
            assert_close(everywhere(loaded.std())[0], everywhere(original.std())[0], 1e-7)


def test_blocks_are_drawn_and_written_for_paraview(folder):
    pyvista = pytest.importorskip("pyvista")
    c, p = channel("space"), held_by_multiplier(CELLS)
    flow = sf.pde_prior(*c.forms, bcs=c.bcs, uncertain={c.U: sf.Normal(0.2)})
    flux = sf.pde_prior(*p.forms, **p.options).sub(1)
    for name, field in (("pressure", flow.sub(1)), ("flow", flow), ("flux", flux)):
        sf.plot(field, folder / f"{name}.png")
        sf.write_paraview(folder / f"{name}.pvd", {name: field})
    if COMM.rank == 0:
        grid = pyvista.read(folder / "pressure.pvd")[0]
        assert_close(grid["pressure_std"], 3.2 * (1 - grid.points[:, 0]))
        assert len(list(folder.glob("*.png"))) == 3


def test_a_flux_and_a_pressure_in_blocks_conserve_a_random_source():
    p = insulated(10)
    Z = ufl.MixedFunctionSpace(*(fem.functionspace(p.V.mesh, x) for x in (("RT", 1), ("DG", 0))))
    (s, u), (t, v) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (ufl.inner(s, t) - ufl.inner(u, ufl.div(t)) - ufl.inner(ufl.div(s), v)) * ufl.dx
    prior = sf.pde_prior(a, -ufl.inner(p.f, v) * ufl.dx, uncertain={p.f: SOURCE})
    post = sf.condition(
        prior, sf.Observations(POINTS, 0.1 * POINTS, 0.02, block=0), method="sparse"
    )
    normal = ufl.FacetNormal(p.V.mesh)
    outflow = post.solution.sub(0).integral(ufl.ds(p.V.mesh), lambda s: ufl.dot(s, normal))
    put_in = post.input(p.f).integral(ufl.dx(p.V.mesh))
    assert_close([outflow.mean, outflow.std], [put_in.mean, put_in.std], 1e-7)
    std, x = everywhere(post.solution.sub(1).std())
    assert_close(std[::9], post.solution.sub(1).at(x[::9]).std, 1e-7)
