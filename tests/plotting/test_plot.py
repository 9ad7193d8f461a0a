from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import colormaps

import statfem_dolfinx as sf

from support import COMM, assert_close, lagrange, square


def images(figure):
    return [np.asarray(axes.images[0].get_array(), float) for axes in figure.axes if axes.images]


def test_a_map_shows_the_mean_the_std_and_the_sensors(folder):
    domain = square(6)
    domain.geometry.x[:, :2] += 5e6
    field = sf.random_field(lagrange(domain, 2), sf.Matern(1.0, 0.5), lambda x: x[0])
    data = sf.Observations(5e6 + np.array([[0.25, 0.5], [0.75, 0.75]]), [0, 0], 1.0)
    figure = sf.plot(field, folder / "map.png", observations=data)
    assert (folder / "map.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(sf.InputError, match="exists"):
        sf.plot(field.mean, folder / "map.png")
    assert (figure is None) == (COMM.rank > 0)
    if figure is not None:
        mean, _ = images(figure)
        x = np.array([0.1, 0.3, 0.6, 0.9])
        pixels = mean[300, ((0.5 + (x - 0.5) / 1.02) * mean.shape[1]).astype(int)]
        assert_close(pixels, 255 * colormaps["viridis"](x)[:, :3], 0.03)
        assert_close(
            figure.axes[0].collections[0].get_offsets().data,
            [[-0.25, 0], [0.25, 0.25]] / np.sqrt(2),
            1e-6,
        )


def test_a_solid_looks_the_same_on_any_number_of_ranks():
    figures = []
    for comm in (COMM, MPI.COMM_SELF):
        function = fem.Function(fem.functionspace(mesh.create_unit_cube(comm, 3, 3, 3), ("DG", 0)))
        function.interpolate(lambda x: x[0] + 2 * x[2])
        figures.append(sf.plot(function))
    (alone,) = images(figures[1])
    assert 0.3 < (alone < 250).any(axis=2).mean() < 0.9
    if COMM.rank == 0:
        assert (np.abs(images(figures[0])[0] - alone) > 8).mean() < 0.01


def test_a_line_gets_a_95_percent_band():
    V = lagrange(mesh.create_unit_interval(COMM, 100))
    figure = sf.plot(sf.random_field(V, sf.Matern(2.0, 1.0, 1.5, normalise=True), 5.0))
    if COMM.rank == 0:
        heights = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
        assert_close([heights.min(), heights.max()], [5 - 3.92, 5 + 3.92], 1e-4)
