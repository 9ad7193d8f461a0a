"""Histories in files and pictures. The model is u̇ = f, so that u = x + t f at every time."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from PIL import Image

import statfem_dolfinx as sf

from support import COMM, assert_close, constant, everywhere, lagrange, square

TIMES, X = np.arange(5) / 2, np.array([0.25, 0.75])
READ = np.array([[1.0, 1.6], [np.nan, 2.2], [3.3, 3.7]])
WHEN, NOISE = np.array([0.5, 1.0, 2.0]), 0.5


def warming(domain):
    V = lagrange(domain)
    u, v, old, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), constant(domain, 1.0)
    old.interpolate(lambda x: x[0])
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(old + f / 2, v) * ufl.dx

    def prior(rate=None):
        uncertain = {f: rate or sf.Normal(0.3)}
        return sf.transient_prior(a, L, times=TIMES, state={old: lambda u: u}, uncertain=uncertain)

    return SimpleNamespace(V=V, f=f, prior=prior)


def rod(comm=COMM):
    return warming(mesh.create_unit_interval(comm, 4))


def rate_given(rows):
    """The mean and the std of f, given the first rows of the readings."""
    t = np.where(np.isnan(READ), 0, WHEN[:, None])[:rows]
    variance = 1 / (0.3**-2 + np.sum(t**2) / NOISE**2)
    return variance * (0.3**-2 + np.nansum(t * (READ - X)[:rows]) / NOISE**2), variance**0.5


@pytest.fixture(scope="module")
def post():
    data = sf.Observations(X, READ, NOISE, times=WHEN, sensor_names=["A", "B"])
    return sf.condition(rod().prior(), data)


def series_in(path):
    reader = pyvista.get_reader(path)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


@pytest.mark.parallel
def test_paraview_gets_a_time_series_and_a_shorter_one_replaces_it_whole(folder):
    p = warming(square(2))
    fields = {"u": (history := p.prior()), "start": history.at_time(0.0).mean}
    sf.write_paraview(folder / "a.pvd", fields)
    steps = list(series_in(folder / "a.pvd"))
    assert [time for time, _ in steps] == TIMES.tolist()
    for time, grid in steps:
        x = grid.points[:, 0]
        assert_close(
            [grid["u_mean"], grid["u_std"], grid["start"]], [x + time, 0 * x + 0.3 * time, x]
        )
    COMM.barrier()
    truth = [history.at_time(t).mean for t in (0.5, 1.0)]
    sf.write_paraview(
        folder / "a.pvd", {"u": history, "w": truth}, times=[0.1, 1 / 3], overwrite=True
    )
    (first, _), (second, grid) = series_in(folder / "a.pvd")
    assert (first, second) == (0.1, 1 / 3)
    assert_close(grid["w"] - grid["u_mean"], np.full(grid.n_points, 2 / 3))
    for given, times, message in [
        ({"u": history}, [1.0, 2.5], "2.5"),
        ({"u": history}, [1.0, 0.5], "increasing"),
        ({"w": truth}, None, "Pass times="),
        ({"w": truth[0]}, [1.0], "Leave times= out"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.write_paraview(folder / "a.pvd", given, times=times, overwrite=True)
    COMM.barrier()
    assert len(list(folder.iterdir())) == 1 + 2 * (1 + COMM.size)


@pytest.mark.parallel
def test_a_table_has_a_row_for_each_time_and_sensor_and_reads_back(post, folder):
    path, data, (mean, std) = folder / "a.csv", post.observations, rate_given(3)

    def written(columns, values, **options):
        sf.write_table(path, columns, overwrite=True, **options)
        return sf.read_observations(path, noise=1, times="t", values=values)

    columns = {"u": post.response, "read": data.values, "depth": [7, 8]}
    table = written(
        columns, ["u_mean", "u_std", "u_q0.975", "read", "depth"], at=data, quantiles=[0.975]
    )
    assert table.times.tolist() == WHEN.tolist() and table.sensor_names.tolist() == ["A", "B"]
    u, spread = X + mean * WHEN[:, None], std * WHEN[:, None] + 0 * X
    expected = [u, spread, u + 1.959964 * spread, READ, 0 * u + [7, 8]]
    assert_close(table.values, np.stack(expected, axis=2), 1e-7)
    assert_close(written({"u": post.at_sensors()}, "u_mean").values, X + mean * TIMES[:, None])

    sf.write_table(path, {"total": post.response.integral(ufl.dx)}, overwrite=True)
    assert_close(
        np.loadtxt(path, delimiter=",", skiprows=1), np.c_[TIMES, 0.5 + mean * TIMES, std * TIMES]
    )
    with pytest.raises(sf.InputError, match="other times"):
        sf.write_table(path, {"u": post.at_sensors()}, times=WHEN, overwrite=True)


@pytest.mark.parallel
def test_a_posterior_comes_back_on_another_number_of_ranks(post, folder):
    alone, (mean, std), (early, _) = rod(MPI.COMM_SELF), rate_given(3), rate_given(1)
    sf.save(folder / "a.npz", post, times=[0.5, 2.0])
    loaded = sf.load(folder / "a.npz", alone.V, uncertain=[alone.f])
    assert loaded.response.times.tolist() == [0.5, 2.0]
    for history, rate in ((loaded.response, mean), (loaded.filtered, early)):
        values, points = everywhere(history.at_time(0.5).mean)
        assert_close(values, points[:, 0] + rate / 2)
    assert_close(everywhere(loaded.solution.at_time(2.0).std())[0], np.full(5, 2 * std))
    assert float(loaded.input(alone.f).mean) == pytest.approx(mean)
    assert_close(loaded.at_sensors().mean, X + mean * TIMES[:, None])
    assert_close(loaded.innovations, post.innovations)
    assert loaded.observations.times.tolist() == WHEN.tolist() and str(post) in str(loaded)
    assert sf.compare({"kept": post, "loaded": loaded}).probability["kept"] == pytest.approx(0.5)
    with pytest.raises(sf.InputError, match=r"the nearest is 0\.5"):
        loaded.response.at_time(1.0)
    with pytest.raises(sf.InputError, match="save with samples"):
        loaded.response.at(X)
    with pytest.raises(sf.InputError, match="Leave out times="):
        sf.save(folder / "b.npz", post.response.at_time(1.0), times=[1.0])


def test_samples_give_a_loaded_history_its_points_and_quantities(folder):
    p, alone = rod(), rod(MPI.COMM_SELF)
    sf.save(folder / "a.npz", p.prior(), samples=500, times=[1.0, 2.0])
    loaded = sf.load(folder / "a.npz", alone.V, uncertain=[alone.f])
    series = loaded.at([0.1])
    assert_close(series.mean, [[1.1], [2.1]])
    assert_close(series.std, [[0.3], [0.6]], 0.1)
    # Only the joint samples can show that u − f is certain at t = 1.
    assert_close(loaded.derive(lambda u: u - alone.f).at([0.1]).std, [[0.0], series.std[0]], 1e-6)


@pytest.mark.long
def test_inferred_experiments_with_a_fluctuating_input_keep_their_quantiles(folder):
    p, alone = rod(), rod(MPI.COMM_SELF)
    prior = p.prior(sf.InTime(sf.Normal(0.3), 1.0))
    data = sf.Observations(X, READ, sf.Free(), times=WHEN, bias=0.1)
    other = sf.Observations(X[:1], READ[:1, :1], NOISE, times=WHEN[:1])
    post = sf.infer({"a": prior, "b": prior}, {"a": data, "b": other}, progress=False)
    for samples in (None, 400):
        sf.save(folder / f"{samples}.npz", post, samples=samples, times=[1.5])
        loaded = sf.load(folder / f"{samples}.npz", alone.V, uncertain=[alone.f])
        found, kept = (x["a"].input(y.f).at_time(1.5) for x, y in ((loaded, alone), (post, p)))
        assert float(found.quantile(0.001)) == pytest.approx(float(kept.quantile(0.001)))
        assert_close(loaded["a"].at_sensors().quantile(0.01), post["a"].at_sensors().quantile(0.01))
        assert_close(loaded["a"].bias().std, post["a"].bias().std)
    found, kept = (x["a"].response.at([0.1], times=[1.5]) for x in (loaded, post))
    assert_close(found.mean, kept.mean)
    assert abs(found.quantile(0.9) - kept.quantile(0.9)) < 0.3 * kept.std
    if figure := sf.plot(loaded):
        assert [axes.get_title() for axes in figure.axes] == [
            "a: x = 0.25",
            "a: x = 0.75",
            "b: x = 0.25",
        ]


def test_bands_against_time_show_the_response_and_the_readings(post, folder):
    sf.save(folder / "a.npz", post, times=[2.0])
    data, (mean, std) = post.observations, rate_given(3)
    for result, sensors in [
        (post, None),
        (sf.load(folder / "a.npz"), None),
        ({"u": post.response}, data),
        (post.response.at(X), data),
    ]:
        if figure := sf.plot(result, observations=sensors):
            assert [axes.get_title() for axes in figure.axes] == ["A", "B"]
            curve, dots = figure.axes[1].lines
            assert_close(curve.get_xydata(), np.c_[TIMES, 0.75 + mean * TIMES])
            assert_close(dots.get_xydata(), np.c_[WHEN, READ[:, 1]])
            top = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1].max()
            assert top == pytest.approx(0.75 + 2 * (mean + 1.96 * std), 1e-4)
    with pytest.raises(sf.InputError, match="at the points of the series"):
        sf.plot(post.response.at(X[::-1]), observations=data)


@pytest.mark.long
def test_among_many_sensors_the_one_with_an_outlier_is_shown():
    x = np.linspace(0, 1, 60)
    values = x + WHEN[:, None] + 1.0 * np.outer([0, 1, 0], np.arange(60) == 1)
    post = sf.condition(rod().prior(), sf.Observations(x, values, sf.StudentT(0.01), times=WHEN))
    if figure := sf.plot(post):
        assert len(figure.axes) == 24 and "(24 of 60 shown)" in figure.axes[0].get_title()
        assert_close(figure.axes[1].lines[-1].get_xydata(), [[1.0, values[1, 1]]])


@pytest.mark.long
def test_snapshots_and_frames_share_their_scale(folder):
    history = warming(square(2)).prior()
    if figure := sf.plot({"u": history}):
        assert [x.get_title() for x in figure.axes[::2]] == [f"u, t = {t}: mean" for t in range(3)]
        assert_close([x.child_axes[0].get_ylim() for x in figure.axes], [[0, 3], [0, 0.6]] * 3)
    sf.plot(history, folder / "a.gif", times=[0, 2], deform=history)
    if figure := sf.plot(rod().prior(), folder / "a.apng"):
        low, high = figure.axes[0].get_ylim()
        assert low < 0 and high > 3 + 1.96 * 0.6
    for name, frames in (("a.gif", 2), ("a.apng", 5)):
        with Image.open(folder / name) as film:
            assert film.n_frames == frames and film.convert("RGB").getpixel((0, 0)) == (255,) * 3
