"""The low-rank filter, against the exact one and against truths that plain NumPy simulates."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.fields.transient.reduced import course

from loops import interpolation, matrices, rod
from support import COMM, assert_close, clamped, constant, everywhere, lagrange, square

TIMES = np.linspace(0, 0.6, 25)
SENSORS = np.random.default_rng(7).uniform(0.1, 0.9, (6, 2))
POINTS = np.random.default_rng(8).uniform(0.1, 0.9, (12, 2))


def plate(comm=COMM):
    V = lagrange(square(9, comm))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    old, f, kappa = (fem.Function(V, name=x) for x in ("old", "f", "kappa"))
    f.x.array[:], dt = 1.0, constant(V.mesh, TIMES[1])
    a = (ufl.inner(u, v) + 0.2 * dt * ufl.exp(kappa) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    def prior(sigma=1.0, **options):
        uncertain = {
            old: sf.Matern(0.03, 0.5),
            f: sf.InTime(sf.Matern(sigma, 0.5), 0.2),
            kappa: sf.Matern(0.1, 0.8),
        }
        L, state = ufl.inner(old + dt * f, v) * ufl.dx, {old: lambda u: u}
        return sf.transient_prior(
            a, L, bcs=clamped(V), times=TIMES, state=state, uncertain=uncertain, **options
        )

    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def case():
    p, times = plate(), TIMES[1:-3] - 0.01
    exact = p.prior()
    values = exact.sample(1, seed=0).at(SENSORS, times=times)[0]
    values += np.random.default_rng(9).normal(0, 0.004, values.shape)
    data = sf.Observations(SENSORS, values, 0.004, times=times)
    options = {"discrepancy": sf.InTime(sf.Matern(0.003, 0.5), 0.2)}
    whole, low = (sf.condition(x, data, **options) for x in (exact, p.prior(tolerance=0.01)))
    return SimpleNamespace(**locals())


def assert_near(found, exact, tolerance=0.02):
    assert found.std == pytest.approx(exact.std, rel=tolerance)
    assert (np.abs(found.mean - exact.mean) <= 10 * tolerance * exact.std).all()


def test_it_is_near_the_exact_filter(case):
    low, whole = case.low, case.whole
    assert (low.method, whole.method) == ("low-rank filter", "exact filter")
    assert 0 < low.lost_variance <= 0.01 and f"rank {low.rank}" in repr(low)
    assert low.log_evidence == pytest.approx(whole.log_evidence, abs=0.5)
    assert_near(low.response.at(POINTS), whole.response.at(POINTS))
    assert_near(low.filtered.at(POINTS), whole.filtered.at(POINTS))


def test_inputs_keep_what_their_modes_leave_out(case):
    for key in (case.p.old, case.p.f, case.p.kappa):
        assert_near(*(x.input(key).at(POINTS) for x in (case.low, case.whole)))
    stds = (everywhere(x.response.at_time(0.31).std())[0] for x in (case.low, case.whole))
    assert_close(*stds, 0.01)


@pytest.mark.long
@pytest.mark.parametrize("time", [0.0, 0.31])
def test_samples_have_the_variance_too(case, time):
    for history in (case.low.response, case.low.input(case.p.f)):
        expected = history.at(POINTS, times=[time])
        paths, field = history.sample(1500, seed=1), history.at_time(time)
        for samples in (paths.at(POINTS, times=[time])[:, 0], field.sample(1500, 1).at(POINTS)):
            assert samples.std(axis=0) == pytest.approx(expected.std[0], rel=0.08)


@pytest.mark.long
def test_a_low_rank_warns_and_reports_its_loss(case):
    with pytest.warns(sf.AccuracyWarning, match="lost about"):
        post = sf.condition(case.p.prior(rank=12), case.data)
    exact, nodes = sf.condition(case.exact, case.data), everywhere(case.p.f)[1]
    found, true = ((x.filtered.at(nodes).std[1:] ** 2).sum(axis=1) for x in (post, exact))
    assert post.rank <= 12 and 0.5 < post.lost_variance / (1 - found / true).max() < 2


@pytest.mark.long
def test_frames_that_do_not_fit_in_memory_are_found_again(case, monkeypatch):
    monkeypatch.setattr(course, "_MEMORY_SHARE", 0.0)
    post = sf.condition(case.p.prior(tolerance=0.01), case.data, **case.options)
    for time in (0.5, 0.2):
        found, kept = (x.response.at_time(time).at(POINTS) for x in (post, case.low))
        assert_close([found.mean, found.std], [kept.mean, kept.std])


@pytest.mark.long
def test_the_live_filter_resumes_on_other_ranks(case, folder):
    def twin(comm):
        sensors = sf.Observations(SENSORS, np.full(6, np.nan), 0.004)
        return sf.Filter(plate(comm).prior(tolerance=0.01), sensors, **case.options)

    live, readings = twin(COMM), list(zip(case.times, case.values, strict=True))
    for reading in readings[:10]:
        live.update(*reading)
    sf.save(folder / "twin.npz", live)
    live = sf.load(folder / "twin.npz", into=twin(MPI.COMM_SELF))
    for reading in readings[10:]:
        live.update(*reading)
    assert_near(live.forecast(0.55).at(POINTS), case.whole.response.at_time(0.55).at(POINTS))


@pytest.mark.long
def test_fit_is_near_the_exact_one(case):
    data = sf.Observations(SENSORS, case.values, sf.Free(), times=case.times)
    exact, low = (sf.fit(case.p.prior(sf.Free(), tolerance=x), data) for x in (0, 0.01))
    assert low.hyperparameters == pytest.approx(exact.hyperparameters, rel=0.03)


@pytest.mark.long
def test_coverage_at_the_default_tolerance():
    """A rough source on 500 cells, read precisely. The truths come from NumPy's own loop."""
    cells, rng, times = 500, np.random.default_rng(10), np.linspace(0, 0.3, 16)
    p, x, (M, K) = rod(cells), np.linspace(0, 1, cells + 1), matrices(cells)
    p.k.value, sensors, points = 0.01, np.linspace(0.1, 1, 10), np.linspace(0.02, 1, 50)
    prior = p.prior(times, {p.f: sf.InTime(sf.MaternKernel(2.0, 0.1, nu=0.5), 0.1)})
    root = np.linalg.cholesky(4 * np.exp(-np.abs(x - x[:, None]) / 0.1))
    solve = np.pad(np.linalg.inv((M / 0.02 + 0.01 * K)[1:, 1:]), [(1, 0), (1, 0)]) @ M
    H, G = (interpolation(own, x) for own in (sensors, points))
    means, kept, scores = [prior.at(own).mean for own in (sensors, points)], np.exp(-0.2), []
    for _ in range(6):
        f, u = root @ rng.normal(size=len(x)), [0 * x]
        for _ in times[1:]:
            f = kept * f + np.sqrt(1 - kept**2) * root @ rng.normal(size=len(x))
            u.append(solve @ (u[-1] / 0.02 + f))
        values = means[0] + u @ H.T + rng.normal(0, 0.002, means[0].shape)
        post = sf.condition(prior, sf.Observations(sensors, values, 0.002, times=times))
        found = (post.response.at(points), post.filtered.at(points))
        scores.append([(means[1] + u @ G.T - own.mean)[1:] / own.std[1:] for own in found])
    assert post.method == "low-rank filter" and post.rank < 100
    assert (np.abs(scores) < 1.96).mean(axis=(0, 2, 3)) == pytest.approx([0.95, 0.95], abs=0.025)
