"""The live filter, against the dense Gaussian, and across a kill."""

import gc
import tracemalloc
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest

import statfem_dolfinx as sf

from loops import Dense, Waves, dense_rod, in_time, interpolation, rod, waves
from support import COMM, assert_close

TIMES = np.array([0.0, 0.1, 0.25, 0.35, 0.45, 0.55, 0.65])
READ = np.array([0.0, 0.1, 0.13, 0.2, 0.41, 0.45])
SENSORS, POINTS = np.array([0.2, 0.55, 1.0]), np.array([0.3, 0.81])
VALUES = np.random.default_rng(6).normal(0.5, 0.1, (6, 3))
VALUES[2, 1] = np.nan


def parts(comm=COMM, noise=0.1):
    """The prior's times end early, and the filter goes on with steps of the last length."""
    p = rod(comm=comm)
    uncertain = {p.old: Waves(0.3), p.k: sf.Normal(0.03), p.f: sf.InTime(Waves(2.0, 3), 0.3)}
    sensors = sf.Observations(SENSORS, np.full(3, np.nan), noise, bias=0.04)
    return p, p.prior(TIMES[:4], uncertain), sensors, sf.InTime(Waves(0.1, 2), 0.5)


def twin(comm=COMM, noise=0.1):
    p, prior, sensors, discrepancy = parts(comm, noise)
    return p, sf.Filter(prior, sensors, discrepancy=discrepancy)


@pytest.fixture(scope="module")
def dense():
    roots = {"f": in_time(waves(2.0, 3), TIMES, 0.3), "d": in_time(waves(0.1, 2), TIMES, 0.5)}
    prior = Dense(start=waves(0.3), k=[0.03], bias=0.04 * np.eye(3), **roots)

    def response(x, times, points=POINTS):
        nodal = interpolation(times, TIMES) @ dense_rod(TIMES, x.start, x.k, x.f)
        return (nodal + x.d[np.searchsorted(TIMES, times)]) @ interpolation(points).T

    linear = prior.linear(lambda x: response(x, READ, SENSORS) + x.bias)

    def after(count):
        return prior.given(
            None, np.where(np.arange(6)[:, None] < count, VALUES, np.nan), 0.1, linear=linear
        )

    return SimpleNamespace(response=response, after=after, linear=linear)


def assert_field(field, dense, time):
    mean, std = dense.after(6).moments(lambda x: dense.response(x, [time])[0])
    found = field.at(POINTS)
    assert_close([found.mean, found.std], [mean, std], 1e-8)


def test_innovations_state_and_forecast(dense):
    p, live = twin()
    for count, (time, values) in enumerate(zip(READ, VALUES, strict=True)):
        found, before, (offset, G) = live.update(time, values), dense.after(count), dense.linear
        std = np.sqrt(((G[count] @ before.cov) * G[count]).sum(axis=1) + 0.01)
        assert_close(found.score, (values - offset[count] - G[count] @ before.mean) / std, 1e-8)
    assert live.log_evidence == pytest.approx(dense.after(6).log_evidence, abs=1e-8)
    for time in (0.65, 0.5):
        assert_field(live.forecast(time), dense, time)
    assert live.time == pytest.approx(0.45)
    assert_field(live.response, dense, 0.45)
    assert float(live.input(p.k).mean) == pytest.approx(
        dense.after(6).moments(lambda x: 0.3 + x.k)[0]
    )
    assert p.g.value == 0  # the user's objects are as they were


def test_it_goes_on_from_a_posterior(dense):
    _, prior, _, discrepancy = parts()
    early = sf.Observations(SENSORS, VALUES[:3], 0.1, bias=0.04, times=READ[:3])
    live = sf.Filter(sf.condition(prior, early, discrepancy=discrepancy))
    for time, values in zip(READ[3:], VALUES[3:], strict=True):
        live.update(time, values)
    assert_field(live.response, dense, 0.45)


@pytest.mark.parallel
def test_it_resumes_on_other_ranks(dense, folder):
    """It is saved within a step, on one rank and on all, and resumed on the others."""
    alone, together = folder / f"alone{COMM.rank}.npz", folder / "together.npz"
    for comm, path in ((MPI.COMM_SELF, alone), (COMM, together)):
        live = twin(comm)[1]
        for time, values in zip(READ[:3], VALUES[:3], strict=True):
            live.update(time, values)
            sf.save(path, live, overwrite=True)
    COMM.barrier()
    for comm, path in ((COMM, folder / "alone0.npz"), (MPI.COMM_SELF, together)):
        live = sf.load(path, into=twin(comm)[1])
        assert live.last_reading == READ[2]
        for time, values in zip(READ[3:], VALUES[3:], strict=True):
            live.update(time, values)
        assert_field(live.response, dense, 0.45)
        assert live.log_evidence == pytest.approx(dense.after(6).log_evidence, abs=1e-8)
    with pytest.raises(sf.InputError, match=r"another filter: its noise was 0.1"):
        sf.load(together, into=twin(noise=0.2)[1])
    with pytest.raises(sf.InputError, match=r"into="):
        sf.load(together)


def test_a_failing_sensor_shows_and_gets_no_weight():
    p, times = rod(), np.linspace(0, 1, 11)
    sensors = sf.Observations(SENSORS, np.full(3, np.nan), sf.StudentT(0.01))
    live = sf.Filter(p.prior(times, {p.f: sf.InTime(Waves(0.1), 0.3)}), sensors)
    truth = dense_rod(times) @ interpolation(SENSORS).T
    for time, values in zip(times, truth, strict=True):
        found = live.update(time, values + np.array([0, 0.5, 0]) * (time > 0.65))
        assert (
            (found.p_value < 1e-6)
            == (found.score[1] > 10)
            == (found.weights[1] < 0.01)
            == (time > 0.65)
        )
    assert_close(live.response.at(SENSORS).mean, truth[-1], 2e-3)


def test_what_is_set_by_hand_counts():
    p = rod()
    p.dt.value = 0.1
    prior = p.prior([0.0, 0.1], {p.old: Waves(0.1)}, before_step=None)
    live = sf.Filter(prior, sf.Observations([0.5], [np.nan], 0.1))
    for time, value in ((0.1, 2.0), (0.3, 0.0)):
        p.g.value = value
        live.update(time)
        assert live.response.at([0.0]).mean == pytest.approx([value])


def test_bad_updates_leave_the_filter_as_it_was():
    live = twin()[1]
    live.update(0.2, VALUES[0])
    for time, values, message in (
        (0.2, VALUES[1], "t = 0.2 comes after 0.2"),
        (0.3, VALUES[1, :2], r"shape \(3,\)"),
        (1e9, VALUES[1], "t = 1000000000 is over a million steps ahead"),
        (np.nan, VALUES[1], "finite"),
    ):
        with pytest.raises(sf.InputError, match=message):
            live.update(time, values)
    assert (live.time, live.last_reading) == (0.25, 0.2)
    with pytest.raises(sf.InputError, match=r"keeps no past"):
        live.forecast(0.2)
    with pytest.raises(sf.InputError, match=r"Free: noise"):
        twin(noise=sf.Free())


@pytest.mark.long
@pytest.mark.serial
def test_memory_does_not_grow():
    live, sizes = twin()[1], []
    tracemalloc.start()
    for step in range(1, 301):
        live.update(0.1 * step, VALUES[0])
        if step % 100 == 0:
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 10_000
