"""Charts of sensors, against the closed form of regression with a dense kernel matrix."""

import numpy as np
import pytest
from dolfinx import mesh
from matplotlib.figure import Figure

import statfem_dolfinx as sf
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from support import COMM, assert_close, lagrange, square

X, NOISE = np.arange(1, 10) / 10, 0.1
K = np.exp(-0.5 * (X[:, None] - X) ** 2 / 0.3**2)
NAMES = [f"G{i}" for i in range(9)]


def prior_on_line(mean=0.0):
    V = lagrange(mesh.create_unit_interval(COMM, 10))
    return sf.random_field(V, sf.SquaredExponential(1.0, 0.3), mean)


def half_lengths(lines):
    return np.array([np.ptp(segment, axis=0).max() / 2 for segment in lines.get_segments()])


@pytest.mark.parallel
def test_predicted_against_measured_with_both_bands():
    values = np.sin(4 * X) + NOISE * np.random.default_rng(0).normal(size=(4, 9))
    data = sf.Observations(X, values, NOISE, repeated=True, sensor_names=NAMES)
    if figure := sf.plot(sf.condition(prior_on_line(), data)):
        gain = K @ np.linalg.inv(K + NOISE**2 / 4 * np.eye(9))
        measured, std = values.mean(axis=0), np.sqrt(np.diag(K - gain @ K))
        parity, differences = figure.axes
        dots, _, (across, upright) = parity.containers[0]
        assert_close(dots.get_xydata(), np.c_[measured, gain @ measured], 1e-6)
        assert_close(half_lengths(across), np.full(9, 1.96 * NOISE / 2))
        assert_close(half_lengths(upright), 1.96 * std, 1e-6)
        assert parity.get_xlim() == parity.get_ylim()
        dots = differences.containers[0][0].get_xydata()
        assert_close(dots, np.c_[range(9), measured - gain @ measured], 1e-6)
        assert_close(half_lengths(differences.collections[0]), 1.96 * std, 1e-6)
        assert [x.get_text() for x in differences.get_xticklabels()] == NAMES


def test_leave_one_out_residuals_point_to_the_faulty_sensor(folder):
    values = np.sin(4 * X) + 1.5 * (np.arange(9) == 6)
    data = sf.Observations(X, values, NOISE, sensor_names=NAMES)
    check = sf.condition(prior_on_line(), data).leave_one_out()
    figure = sf.plot(check, folder / "a.svg", observations=data)
    assert "</svg>" in (folder / "a.svg").read_text() and (figure is None) == (COMM.rank > 0)
    if figure:
        precision = np.linalg.inv(K + NOISE**2 * np.eye(9))
        std = np.diag(precision) ** -0.5
        z = precision @ values * std
        scores, residuals = figure.axes
        assert_close(scores.lines[0].get_ydata(), z, 1e-6)
        assert [(x.get_text(), x.xy[0]) for x in scores.texts] == [("G6", 6)]
        assert f"{(abs(z) < 1.96).sum()} of 9 in the 95% band" in scores.get_title()
        assert_close(residuals.lines[0].get_ydata(), z * std, 1e-6)
        assert_close(half_lengths(residuals.collections[0]), 1.96 * std, 1e-6)


def test_each_set_has_its_panels_and_each_component_its_name():
    prior = sf.random_field(lagrange(square(4), 1, (2,)), sf.Matern(1.0, 0.8))
    points = np.c_[X, X**2]
    values = 0.1 * points
    values[2], values[3, 0] = np.nan, np.nan
    sets = [
        sf.Observations(points, values, NOISE, name="camera"),
        sf.Observations(points[:3] + 0.01, [0.0, 9.0, 0.0], NOISE, component=1),
        sf.Observations(points[:1], [np.nan], NOISE, component=0, name="dead"),
    ]
    posterior, own = sf.condition(prior, sets), Figure().subplots(3)
    figure, check = sf.plot(posterior, observations=sets), posterior.leave_one_out()
    sf.plot(check, ax=own)
    with pytest.raises(sf.InputError, match="not those that were left out"):
        sf.plot(check, observations=sets[0])
    with pytest.raises(sf.InputError, match="its own readings"):
        sf.plot(posterior, observations=sf.Observations(points, points, NOISE))
    with pytest.raises(sf.InputError, match="component= does not apply to a posterior"):
        sf.plot(posterior, component=0)
    if figure:
        owners = [axes.get_title().split(":")[0] for axes in figure.axes[::2]]
        assert owners == ["camera", "observations1", "dead"]
        assert [x.get_text() for x in figure.axes[0].get_legend().texts] == ["x", "y"]
        for column, (dots, *_) in enumerate(figure.axes[0].containers):
            assert_close(dots.get_xydata()[:, 0], values[:, column])
        assert own[1].lines[0].get_xdata().tolist() == [9, 10, 11]
        assert "10" in [x.get_text() for x in own[1].texts]


@pytest.mark.skipif(not COMPLEX_BUILD, reason="needs complex PETSc")
def test_complex_readings_are_two_series():
    values = np.exp(3j * X)
    posterior = sf.condition(prior_on_line(1j), sf.Observations(X, values, NOISE))
    figure, left_out = sf.plot(posterior), sf.plot(posterior.leave_one_out())
    if figure:
        real, imaginary = figure.axes[0].containers
        assert_close(real[0].get_xydata()[:, 0], values.real)
        assert_close(imaginary[0].get_xydata()[:, 0], values.imag)
        assert_close(half_lengths(imaginary[2][0]), np.full(9, 1.96 * NOISE))
        assert [x.get_text() for x in left_out.axes[0].get_legend().texts] == ["real", "imaginary"]


def test_dense_readings_get_a_band_of_their_noise_in_place_of_bars():
    x = np.linspace(0, 1, 2001)
    prior = sf.random_field(lagrange(mesh.create_unit_interval(COMM, 20)), sf.Matern(1.0, 0.5, 1.5))
    if figure := sf.plot(sf.condition(prior, sf.Observations(x, x, NOISE))):
        parity, differences = figure.axes
        assert len(parity.lines[0].get_xdata()) == 2001 and not parity.collections
        heights = differences.collections[0].get_paths()[0].vertices[:, 1]
        assert_close(np.abs(heights), np.full(len(heights), 1.96 * NOISE))
