"""Learning hyperparameters and inputs from readings in time."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.inference.filtering.model import TransientModel
from statfem_dolfinx.inference.model.declaration import Arguments

from loops import Dense, Waves, dense_rod, in_time, interpolation, matrices, rod, waves
from support import assert_close, constant

TIMES = np.linspace(0, 1.5, 16)
SENSORS, POINTS = np.array([0.2, 0.55, 1.0]), np.array([0.3, 0.81])
H = interpolation(SENSORS)


def loaded(sigma, time):
    return Dense(f=in_time(waves(sigma, 2), TIMES, time))


def read(x):
    return dense_rod(TIMES, f=x.f) @ H.T


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(3)
    return loaded(1.5, 0.4).value(read, rng.normal(size=32)) + rng.normal(0, 0.03, (16, 3))


@pytest.mark.parametrize("is_robust", [False, True])
def test_gradient_of_the_evidence(values, is_robust):
    p, frees = rod(), [sf.Free() for _ in range(9)]
    uncertain = {
        p.old: sf.Matern(frees[0], frees[1], nu=1.5),
        p.f: sf.InTime(Waves(frees[2]), frees[3]),
        p.k: sf.Normal(frees[4]),
    }
    noise = sf.StudentT(frees[5]) if is_robust else frees[5]
    data = sf.Observations(SENSORS, values[1:], noise, times=TIMES[1:] - 0.03, bias=frees[6])
    discrepancy = sf.InTime(Waves(frees[7]), frees[8])
    arguments = Arguments(
        p.prior(TIMES, uncertain), data, discrepancy, 0.9, "constant", False, "error"
    )
    point = dict(zip(frees, [0.2, 0.5, 1.0, 0.3, 0.02, 0.05, 0.03, 0.04, 0.6], strict=True))
    route = TransientModel(arguments).route("auto", point)
    gradient = route.condition(point).gradient(None)
    for free, value in point.items():
        low, high = (route.condition(point | {free: value * x}).log_evidence for x in (0.99, 1.01))
        assert gradient[free] * value == pytest.approx((high - low) / 0.02, rel=2e-3, abs=2e-3)


def test_fit_finds_the_peak_of_the_dense_evidence(values):
    p = rod()
    prior = p.prior(TIMES, {p.f: sf.InTime(Waves(sf.Free(), 2), sf.Free())})
    post = sf.fit(prior, sf.Observations(SENSORS, values, sf.Free(), times=TIMES))
    offset, G = Dense(f=np.kron(np.eye(16), waves(1.0, 2)).reshape(16, 9, 32)).linear(read)
    G, residual = G.reshape(48, 32), (values - offset).ravel()

    def misfit(logs):
        sigma, time, noise = np.exp(logs)
        root = G @ in_time(sigma * np.eye(2), TIMES, time).reshape(32, 32)
        covariance = root @ root.T + noise**2 * np.eye(48)
        squares = residual @ np.linalg.solve(covariance, residual)
        return 0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariance)[1])

    best = scipy.optimize.minimize(misfit, np.log([1.5, 0.4, 0.03]))
    found = [post.hyperparameters[x] for x in ("f.sigma", "f.correlation_time", "noise")]
    assert post.converged and found == pytest.approx(np.exp(best.x), rel=1e-2)
    assert post.log_evidence == pytest.approx(-best.fun, abs=1e-4)


def test_infer_averages_as_a_grid_does(values):
    p, belief = rod(), scipy.stats.lognorm(1.0, scale=0.05)
    prior = p.prior(TIMES, {p.f: sf.InTime(Waves(1.5, 2), 0.4)})
    early = np.where(TIMES[:, None] < 0.25, values, np.nan)
    post = sf.infer(prior, sf.Observations(SENSORS, early, sf.Free(prior=belief), times=TIMES))
    dense, noises = loaded(1.5, 0.4), belief.ppf((np.arange(200) + 0.5) / 200)
    offset, G = dense.linear(read)
    each = [dense.given(None, early, x, linear=(offset, G)) for x in noises]
    weights = np.exp([x.log_evidence for x in each])
    means = np.array([offset + G @ x.mean for x in each])
    mean = np.average(means, 0, weights)
    variances = np.array([((G @ x.cov) * G).sum(axis=-1) for x in each]) + (means - mean) ** 2
    std, found = np.sqrt(np.average(variances, 0, weights)), post.response.at(SENSORS)
    assert post.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.03)
    assert_close(found.mean, mean, 2e-3)
    assert found.std[1:] == pytest.approx(std[1:], rel=0.03)
    field = post.response.at_time(0.2).at(SENSORS)
    assert_close(field.std, found.std[2])
    assert_close(field.quantile(0.99), found.quantile(0.99)[2], 1e-7)
    assert_close(found.exceedance(found.quantile(0.9))[1:], np.full((15, 3), 0.1), 1e-7)


def test_outliers_are_named_and_do_little_harm(values):
    p, spoilt = rod(), values.copy()
    spoilt[[4, 11], 1] += [1.0, -2.0]
    prior = p.prior(TIMES, {p.f: sf.InTime(Waves(1.5, 2), 0.4)})
    post = sf.condition(prior, sf.Observations(SENSORS, spoilt, sf.StudentT(0.03), times=TIMES))
    mean, std = (
        loaded(1.5, 0.4).given(read, np.where(spoilt == values, values, np.nan), 0.03).moments(read)
    )
    assert post.outliers.tolist() == [1] and "OUTLIERS" in repr(post)
    assert np.argwhere(post.weights < 0.05).tolist() == [[4, 1], [11, 1]]
    assert post.innovations[11, 1] < -10
    assert (np.abs(post.response.at(SENSORS).mean - mean) <= std + 1e-12).all()


def most_probable(dense, function, values, noise):
    def residuals(germ):
        return np.append((dense.value(function, germ) - values) / noise, germ)

    start = np.zeros(len(dense.mean))
    return scipy.optimize.least_squares(residuals, start, xtol=1e-12, ftol=1e-12).x


@pytest.mark.long
def test_infer_linearises_at_the_most_probable_inputs_of_several_experiments():
    """A conductivity of 0.3 ± 0.3 is really 0.08. The runs have meshes and times of their own."""
    one, other, rng = rod(), rod(), np.random.default_rng(4)
    other.a, other.L = (ufl.replace(x, {other.k: one.k}) for x in (other.a, other.L))
    shared, grids = sf.Normal(0.3), {"slow": TIMES, "quick": TIMES[:7] / 2}
    priors = {
        "slow": one.prior(grids["slow"], {one.k: shared, one.f: sf.InTime(Waves(0.1, 1), 0.4)}),
        "quick": other.prior(grids["quick"], {one.k: shared, other.old: Waves(0.1)}),
    }
    dense = Dense(k=[0.3], f=in_time(waves(0.1, 1), TIMES, 0.4), start=waves(0.1))

    def both(x):
        return (
            np.vstack([dense_rod(TIMES, k=x.k, f=x.f), dense_rod(grids["quick"], x.start, x.k)])
            @ H.T
        )

    truth = np.append(-0.22 / 0.3, rng.normal(size=21))
    values = dense.value(both, truth) + rng.normal(0, 0.005, (23, 3))
    tables = {"slow": values[:16], "quick": values[16:]}
    data = {x: sf.Observations(SENSORS, tables[x], 0.005, times=grids[x]) for x in grids}
    post, peak = sf.infer(priors, data), most_probable(dense, both, values, 0.005)
    given = dense.given(both, values, 0.005, at=peak)
    k, (mean, std) = post.input(one.k), given.moments(both, at=peak)
    assert [float(k.mean), float(k.std())] == pytest.approx(
        given.moments(lambda x: 0.3 + x.k), rel=1e-3
    )
    assert post.log_evidence == pytest.approx(given.log_evidence, abs=1e-2)
    found = [post[name].response.at(SENSORS) for name in post]
    assert_close(np.vstack([x.mean for x in found]), mean, 1e-5)
    assert_close(np.vstack([x.std for x in found]), std, 1e-3)
    assert_close(post["quick"].filtered.at(SENSORS).mean[-1], mean[-1], 1e-5)


def test_a_gauge_factor_in_a_sensor(values):
    p = rod()
    gain = constant(p.V.mesh, 1.0)
    prior = p.prior(TIMES, {p.f: sf.InTime(Waves(0.2, 2), 0.4), gain: sf.Normal(0.1)})
    dense = Dense(f=loaded(0.2, 0.4).roots["f"], gain=[0.1])
    data = sf.Observations(SENSORS, values, 0.2, times=TIMES, quantity=lambda u: gain * u)
    given = dense.given(lambda x: (1 + x.gain) * read(x), values, 0.2)
    post = sf.condition(prior, data)
    assert post.log_evidence == pytest.approx(given.log_evidence, abs=1e-8)
    assert float(post.input(gain).mean) == pytest.approx(1 + given.moments(lambda x: x.gain)[0])


class Logistic:
    """u̇ = 4 u (1 − u) + f at every node alike, which is a scalar filter's problem."""

    def __init__(self):
        p = rod(2)
        w, self.f = fem.Function(p.V), constant(p.V.mesh, 0.0)
        p.old.x.array[:] = 0.1
        F = ufl.inner((w - p.old) / 0.1 - 4 * w * (1 - w) - self.f, p.v) * ufl.dx
        uncertain = {self.f: sf.InTime(sf.Normal(0.2), 0.3)}
        self.prior = sf.transient_prior(
            F, w, times=TIMES, state={p.old: lambda u: u}, uncertain=uncertain
        )
        self.dense, rng = Dense(f=in_time([[0.2]], TIMES, 0.3)), np.random.default_rng(5)
        self.values = self.dense.value(self.run, rng.normal(size=16)) + rng.normal(0, 0.02, (16, 1))
        self.data = sf.Observations([0.4], self.values, 0.02, times=TIMES)

    @staticmethod
    def step(old, f):
        return (-6 + np.sqrt(36 + 16 * (10 * old + f))) / 8

    def run(self, x):
        u = [np.full(1, 0.1)]
        for f in x.f[1:]:
            u.append(self.step(u[-1], f))
        return np.array(u)


@pytest.fixture(scope="module")
def logistic():
    return Logistic()


@pytest.mark.long
def test_nonlinear_steps_give_the_extended_kalman_filter(logistic):
    mean, cov, kept, expected = np.array([0.1, 0.0]), np.diag([0, 0.04]), np.exp(-1 / 3), []
    for value in logistic.values[1:, 0]:
        mean, cov = mean * [1, kept], cov * np.outer([1, kept], [1, kept])
        cov[1, 1] += 0.04 * (1 - kept**2)
        mean[0] = logistic.step(*mean)
        F = np.array([np.array([10, 1]) / (6 + 8 * mean[0]), [0, 1]])
        cov = F @ cov @ F.T
        gain = cov[0] / (cov[0, 0] + 0.02**2)
        mean, cov = mean + gain * (value - mean[0]), cov - np.outer(gain, cov[0])
        expected.append([mean[0], np.sqrt(cov[0, 0])])
    found = sf.condition(logistic.prior, logistic.data).filtered.at([0.7])
    assert_close(np.hstack([found.mean, found.std])[1:], expected, 1e-8)
    live = sf.Filter(logistic.prior, logistic.data).response.at([0.7])
    assert_close([live.mean[0], live.std[0]], expected[-1], 1e-8)


@pytest.mark.long
def test_infer_gives_the_most_probable_path_of_nonlinear_steps(logistic):
    peak = most_probable(logistic.dense, logistic.run, logistic.values, 0.02)
    given = logistic.dense.given(logistic.run, logistic.values, 0.02, at=peak)
    mean, std = given.moments(logistic.run, at=peak)
    found = sf.infer(logistic.prior, logistic.data).response.at([0.7])
    assert_close(found.mean, mean, 1e-4)
    assert_close(found.std, std, 1e-3)


@pytest.mark.long
def test_a_strong_fluctuating_load_does_not_bias_a_coefficient():
    """The exact posterior of the conductivity comes from a grid, with the load integrated out."""
    p, times, rng = rod(), np.linspace(0, 6, 61), np.random.default_rng(0)
    root, nodes = in_time(waves(1.5, 3), times, 0.1), 0.3 + np.linspace(-0.15, 0.15, 31)
    values = dense_rod(times, f=root @ rng.normal(size=root.shape[-1])) @ H.T
    values += rng.normal(0, 0.01, values.shape)
    (M, K), logs = matrices(), []
    for k in nodes:
        solve, G = (
            np.pad(np.linalg.inv((M + 0.1 * k * K)[1:, 1:]), [(1, 0), (1, 0)]) @ M,
            [0 * root[0]],
        )
        for load in root[1:]:
            G.append(solve @ (G[-1] + 0.1 * load))
        G, mean = (H @ G).reshape(values.size, -1), dense_rod(times, k=k - 0.3) @ H.T
        law = scipy.stats.multivariate_normal(mean.ravel(), G @ G.T + 1e-4 * np.eye(len(G)))
        logs.append(law.logpdf(values.ravel()) - 0.5 * ((k - 0.3) / 0.05) ** 2)
    weights = np.exp(logs - np.max(logs))
    mean = np.average(nodes, weights=weights)
    std = np.sqrt(np.average((nodes - mean) ** 2, weights=weights))
    prior = p.prior(times, {p.k: sf.Normal(0.05), p.f: sf.InTime(Waves(1.5, 3), 0.1)})
    # The joint peak is four standard deviations too low. Without it, the product of the two
    # deviations is left out, which precise sensors make infer warn of.
    with pytest.warns(sf.AccuracyWarning, match="far from linear"):
        k = sf.infer(prior, sf.Observations(SENSORS, values, 0.01, times=times)).input(p.k)
    assert abs(float(k.mean) - mean) < 0.3 * std and float(k.std()) == pytest.approx(std, rel=0.2)
