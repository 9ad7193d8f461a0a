"""Conditioning on several experiments, against dense algebra and closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import statfem_dolfinx as sf
from tests.inference.experiments.cases import (
    GRID,
    NODES,
    POINTS,
    VALUES,
    Dense,
    bars,
    membrane,
    options,
    readings,
)

from support import (
    COMM,
    assert_close,
    bar,
    lagrange,
    square,
)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_each_experiment_has_its_own_errors_and_is_informed_by_all(method):
    p, dense = membrane(), Dense()
    posterior = sf.condition(p.priors, readings(), method=method, **options())
    assert posterior.method == method
    assert list(posterior) == ["left", "right"]
    assert posterior.log_evidence == pytest.approx(dense.evidence, rel=1e-9)
    dense.check(posterior.input(p.f).at(GRID.points), dense.f)
    for index, name in enumerate(posterior):
        own = posterior[name]
        dense.check(own.solution.at(GRID.points), dense.solution[name])
        dense.check(own.response.at(GRID.points), dense.response[name])
        dense.check(own.input(p.g).at([[0.5, 0.5]]), dense.g[[index]])
        dense.check(posterior.at_sensors()[name], dense.seen[name])
    assert posterior.hyperparameters["right.noise"] == posterior["right"].hyperparameters["noise"]
    assert posterior.hyperparameters["left.discrepancy.length"] == 0.6
    assert posterior.hyperparameters["right.input1.std"] == 0.4
    assert posterior.hyperparameters["f.sigma"] == 0.5


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_sensor_that_is_left_out_is_predicted_from_all_experiments(method):
    values = VALUES | {"right": VALUES["right"][0]}
    posterior = sf.condition(membrane().priors, readings(values=values), method=method, **options())
    dense, left_out = Dense(values=values), posterior.leave_one_out()
    residuals, stds = [], []
    for index, row in enumerate(dense.G):
        mean, covariance, _ = dense.given(np.arange(9) != index)
        residuals.append(dense.y[index] - row @ mean)
        stds.append(np.sqrt(row @ covariance @ row + dense.errors[index, index]))
    assert_close(np.r_[left_out["left"].residuals, left_out["right"].residuals], residuals, 1e-7)
    assert_close(np.r_[left_out["left"].std, left_out["right"].std], stds, 1e-7)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_new_readings_of_one_experiment_update_all(method):
    p, new = membrane(), np.array([0.05, np.nan, 0.06, 0.08, 0.07])
    posterior = sf.condition(p.priors, readings(), method=method, **options())
    dense = Dense(values=VALUES | {"left": new})
    updated = posterior.update({"left": new})
    assert updated.log_evidence == pytest.approx(dense.evidence, rel=1e-9)
    dense.check(updated["right"].response.at(GRID.points), dense.response["right"])
    dense.check(posterior["left"].update(new).response.at(GRID.points), dense.response["left"])

    both = {name: np.vstack([x, x + 0.01]) for name, x in VALUES.items()}
    dense, more = Dense(values=both), {name: x + 0.01 for name, x in VALUES.items()}
    dense.check(posterior.update(more, keep=True).input(p.f).at(GRID.points), dense.f)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_varying_discrepancy_is_drawn_anew_in_each_reading_of_each_experiment(method):
    p, dense = membrane(), Dense()
    d = dense.G[:, NODES + 2 : -1]
    same_reading = scipy.linalg.block_diag(np.ones((5, 5)), np.ones((4, 4)), np.ones((4, 4)))
    dense.errors += same_reading * (d @ dense.prior[NODES + 2 :, NODES + 2 :] @ d.T)
    d[:] = 0.0
    dense.mean, dense.cov, evidence = dense.given(np.full(13, True))
    posterior = sf.condition(
        p.priors, readings(), method=method, discrepancy_varies=True, **options()
    )
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-9)
    dense.check(posterior["right"].response.at(GRID.points), dense.response["right"])


@pytest.mark.parallel
def test_experiments_on_different_meshes_share_a_constant_and_give_joint_samples():
    force, priors = bars({"short": (3, COMM, 1.0), "long": (7, COMM, 2.0)}, sf.Normal(0.2))
    data = {"long": sf.Observations([2.0], [2.2], 0.1), "short": sf.Observations([1.0], [1.3], 0.1)}
    posterior = sf.condition(priors, data)
    precision = 1 / 0.2**2 + 5 / 0.1**2
    mean = (1 / 0.2**2 + (1.3 + 2 * 2.2) / 0.1**2) / precision
    assert float(posterior.input(force).mean) == pytest.approx(mean)
    assert float(posterior.input(force).std()) == pytest.approx(precision**-0.5)
    strain = posterior["long"].response.derive(lambda u: u.dx(0) + force).at([0.3])
    assert_close(np.r_[strain.mean, strain.std], [2 * mean, 2 * precision**-0.5])
    short, long = (posterior[x].solution.sample(3, seed=1).at([1.0]) for x in posterior)
    assert_close(short, long)


def test_experiments_that_contradict_each_other_conflict_together_but_not_alone():
    _, priors = bars({"short": (3, COMM, 1.0), "long": (7, COMM, 2.0)}, sf.Normal(0.2))
    data = {
        "short": sf.Observations([1.0], [1.2], 0.01),
        "long": sf.Observations([2.0], [1.6], 0.01),
    }
    with pytest.warns(sf.ConflictWarning):
        posterior = sf.condition(priors, data)
    assert posterior.p_value < 1e-20
    assert posterior["short"].p_value == pytest.approx(scipy.stats.chi2.sf(0.04 / 0.0401, 1))
    assert "CONFLICT" in repr(posterior) and "alone" not in repr(posterior)


def test_an_earlier_posterior_can_stand_as_one_experiment():
    p, dense = membrane(), Dense()
    own = {x: {"discrepancy": options()["discrepancy"][x]} for x in p.priors}
    first, rest = (
        sf.Observations(POINTS["left"][x], VALUES["left"][x], 0.01) for x in np.s_[:3, 3:]
    )
    earlier = sf.condition(p.priors["left"], first, rho=1.2, **own["left"])
    posterior = sf.condition(
        {"right": p.priors["right"], "left": earlier.response}, readings() | {"left": rest},
        discrepancy={"right": own["right"]["discrepancy"]}, trend={"right": "constant"},
    )  # fmt: skip
    assert earlier.log_evidence + posterior.log_evidence == pytest.approx(dense.evidence, rel=1e-9)
    for name in posterior:
        dense.check(posterior[name].response.at(GRID.points), dense.response[name])


@pytest.mark.parallel
def test_bad_calls_are_refused_on_every_rank():
    p, data = membrane(), readings()
    outside = data | {"right": sf.Observations([[2.0, 0.5]], [0.1], 0.1)}
    varies = {"left": True, "right": False}
    cases = [
        (p.priors, data["left"], {}, "both the priors and the readings as dicts"),
        (p.priors["left"], data, {}, "both the priors and the readings as dicts"),
        (p.priors, {"left": data["left"]}, {}, "same names"),
        ({}, {}, {}, "Name each experiment"),
        (p.priors, data, {"rho": {"middle": 2.0}}, "rho names"),
        (p.priors | {"left": 1.0}, data, {}, "experiment 'left': The prior must be a Field"),
        (p.priors, outside, {}, "experiment 'right': .*outside"),
        (p.priors, data, options(discrepancy_varies=varies), "same for all"),
    ]
    if COMM.size > 1:
        own = sf.random_field(lagrange(square(2, MPI.COMM_SELF)), sf.SquaredExponential(1.0, 0.5))
        cases.append((p.priors | {"left": own}, data, {}, "different ranks"))
    for priors, observations, arguments, message in cases:
        with pytest.raises(sf.InputError, match=message):
            sf.condition(priors, observations, **arguments)

    posterior = sf.condition(p.priors, data, **options())
    for call, message in (
        (lambda: posterior.input(p.g), "each have their own value"),
        (lambda: posterior.response, r"posterior\['left'\].response"),
        (lambda: posterior.solution, r"posterior\['left'\].solution"),
        (lambda: posterior["middle"], "no experiment 'middle'"),
        (lambda: posterior.update(VALUES["left"]), "as a dict"),
    ):
        with pytest.raises(sf.InputError, match=message):
            call()


def test_a_chaos_cannot_share_a_coefficient_but_can_stand_beside_others():
    p, spread = bar(4), sf.Normal(0.2)
    chaos = sf.chaos_prior(
        p.a, p.L, bcs=p.bcs, uncertain={p.force: spread}, order=2, progress=False
    )
    data = sf.Observations([1.0], [1.2], 0.1)
    linear = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.force: spread})
    with pytest.raises(sf.InputError, match="cannot share"):
        sf.condition({"chaos": chaos, "linear": linear}, {"chaos": data, "linear": data})
    other = sf.random_field(p.V, sf.SquaredExponential(1.0, 0.3))
    both = sf.condition({"other": other, "chaos": chaos}, {"chaos": data, "other": data})
    apart = scipy.stats.norm.logpdf([0.2, 1.2], scale=np.sqrt([0.05, 1.01])).sum()
    assert both.log_evidence == pytest.approx(apart, abs=4 * both.evidence_error + 1e-6)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_bias_and_a_trend_are_read_from_their_own_experiment(method):
    offsets = np.r_[np.zeros((5, 4)), np.eye(4), np.eye(4)]
    data, dense = readings(), Dense(errors=0.03**2 * offsets @ offsets.T)
    data["right"] = readings(bias=0.03)["right"]
    posterior = sf.condition(membrane().priors, data, method=method, **options())
    assert posterior.log_evidence == pytest.approx(dense.evidence, rel=1e-9)
    dense.check(posterior["left"].response.at(GRID.points), dense.response["left"])
    dense.check(posterior["right"].trend(), np.eye(len(dense.mean))[-1:])
    weights = np.linalg.solve(dense.errors, dense.y - dense.G @ dense.mean)
    assert_close(posterior["right"].bias().mean, 0.03**2 * offsets.T @ weights, 1e-7)
    assert posterior.hyperparameters["right.bias"] == 0.03


def test_an_outlier_is_named_in_its_own_experiment():
    force, priors = bars({"short": (3, COMM, 1.0), "long": (7, COMM, 2.0)}, sf.Normal(0.2))
    x = np.array([0.5, 1.0, 1.5, 2.0])
    data = {
        "short": sf.Observations([1.0], [[1.1], [1.1]], 0.01, repeated=True),
        "long": sf.Observations(x, 1.1 * x + [0, 0, 0.5, 0], sf.StudentT(0.01)),
    }
    posterior = sf.condition(priors, data)
    assert posterior["long"].outliers.tolist() == [2] and "OUTLIERS" in repr(posterior)
    assert_close(posterior["short"].weights, np.ones((2, 1)))
    assert float(posterior.input(force).mean) == pytest.approx(1.1, abs=1e-3)
