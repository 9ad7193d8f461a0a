"""Pictures are checked by their pixels and by the data of their Matplotlib artists."""

import io
import pickle
import resource

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

import statfem_dolfinx as sf

from support import COMM, assert_close, lagrange, square


def function(domain, element, formula, **options):
    result = fem.Function(fem.functionspace(domain, element), **options)
    result.interpolate(formula)
    return result


def cube(cells=2, comm=COMM, **options):
    return mesh.create_unit_cube(comm, cells, cells, cells, **options)


def image_of(axes):
    return np.asarray(axes.images[0].get_array(), float)


def bar_of(axes):
    return axes.child_axes[0]


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def assert_shows(axes, colours, places, values):
    """The pixels at these shares of the part's width and height match the bar at these values."""
    image, (low, high) = image_of(axes), bar_of(axes).get_ylim()
    x, y = (0.5 + (np.array(places) - 0.5) / 1.02).T
    pixels = image[((1 - y) * image.shape[0]).astype(int), (x * image.shape[1]).astype(int)]
    expected = 255 * colormaps[colours]((np.array(values) - low) / (high - low))[:, :3]
    np.testing.assert_allclose(pixels, expected, atol=6)


PLACES = np.array([[0.1, 0.23], [0.32, 0.9], [0.6, 0.45], [0.93, 0.7]])


def test_a_map_shows_the_mean_the_std_and_the_sensors(folder):
    domain = square(6)
    domain.geometry.x[:, :2] += 5e6
    covariance = sf.Matern(2.0, 0.5, normalise=True)
    field = sf.random_field(lagrange(domain, 2), covariance, lambda x: x[0])
    field.mean.x.array[:] = 0  # a copy: the field stays as it was
    data = sf.Observations(5e6 + np.array([[0.25, 0.5], [0.75, 0.75]]), [0, 0], 1.0)
    figure = sf.plot(field, folder / "map.png", observations=data)
    assert (folder / "map.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(sf.InputError, match="exists"):
        sf.plot(field.mean, folder / "map.png")
    assert (figure is None) == (COMM.rank > 0)
    if figure is not None:
        mean, std = figure.axes
        assert titles(figure) == ["mean", "standard deviation"]
        assert_shows(mean, "viridis", PLACES, 5e6 + PLACES[:, 0])
        assert_shows(std, "magma", PLACES, [2.0] * 4)
        dots = mean.collections[0].get_offsets().data
        assert_close(dots, [[-0.25, 0], [0.25, 0.25]] / np.sqrt(2), 1e-6)


@pytest.mark.parametrize(
    ("cell", "element"),
    [("triangle", ("CR", 1)), ("triangle", ("P", 3)), ("quadrilateral", ("DG", 2))],
)
def test_a_signed_function_gets_a_diverging_map_about_zero(cell, element):
    def formula(x):
        return 1e-12 * (x[0] ** element[1] - 0.3 * x[1])

    figure = sf.plot(function(square(3, cell_type=mesh.CellType[cell]), element, formula))
    if COMM.rank == 0:
        assert_close(bar_of(figure.axes[0]).get_ylim(), (-1e-12, 1e-12))
        assert_shows(figure.axes[0], "coolwarm", PLACES, formula(PLACES.T))


def test_missing_values_are_grey_and_leave_the_colours_to_the_rest():
    u = function(square(2), ("DG", 0), lambda x: np.where(x[0] < 0.5, np.nan, 1 + (x[1] > 0.5)))
    figure = sf.plot(u)
    if COMM.rank == 0:
        assert_shows(figure.axes[0], "viridis", PLACES[2:], [1, 2])
        assert_close(image_of(figure.axes[0])[400, 200], [128] * 3, 0.01)


def test_components_have_names_and_can_be_chosen_by_them():
    domain = square(2)
    stress = function(domain, ("DG", 0, (2, 2)), lambda x: np.outer([1, 2, 3, 4], 1 + 0 * x[0]))
    parts = [lagrange(domain, 2, (2,)).ufl_element(), lagrange(domain, 1, (3,)).ufl_element()]
    mixed = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)), name="w")
    mixed.sub(1).interpolate(lambda x: np.outer([5, 6, 7], 1 + 0 * x[0]))
    wave = function(domain, ("P", 1), lambda x: 8 + 9j + 0 * x[0], dtype=complex, name="p")
    for fields, component, expected in [
        ({"σ": stress}, None, {"σ: xx": 1, "σ: xy": 2, "σ: yx": 3, "σ: yy": 4}),
        ({"σ": stress}, "yx", {"σ: yx": 3}),
        (mixed, 3, {"w: part 1, component 1": 6}),
        (wave, None, {"p: real": 8, "p: imaginary": 9}),
    ]:
        if figure := sf.plot(fields, component=component):
            middles = {x.get_title(): np.mean(bar_of(x).get_ylim()) for x in figure.axes}
            assert middles == pytest.approx(expected)


@pytest.mark.serial
@pytest.mark.parametrize(
    "corner", [(12, 1), *(pytest.param(x, marks=pytest.mark.long) for x in [(1, 1), (1, 6)])]
)
def test_the_exponent_stays_clear_of_titles_and_parts(corner):
    domain = mesh.create_rectangle(COMM, [(0, 0), corner], (2, 2))
    small = function(domain, ("P", 1), lambda x: 3e-7 * x[0] / corner[0])
    offset = function(domain, ("P", 1), lambda x: 12.25 + 2e-5 * x[0] / corner[0])
    figure = sf.plot({"a name of many words, " * 4: small, "log E": offset})
    (canvas := FigureCanvasAgg(figure)).draw()
    labels = [bar_of(axes).yaxis.label for axes in figure.axes]
    assert "10^{−7}" in labels[0].get_text() and "1.225" in labels[1].get_text()
    ticks = [float(x.get_text()[14:-2]) for x in bar_of(figure.axes[0]).get_yticklabels()]
    assert_close(1e-7 * np.array(ticks), bar_of(figure.axes[0]).get_yticks())
    for label, own in zip(labels, figure.axes, strict=True):
        box = label.get_window_extent(canvas.get_renderer())
        others = [x for axes in figure.axes for x in (axes.title, axes.images[0])]
        assert not any(box.overlaps(x.get_window_extent()) for x in others)
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not bar_of(own).yaxis.get_offset_text().get_visible()


@pytest.mark.parametrize(
    "options",
    [{}, {"slice": ((0.1, 0.1, 0.1), (1, 1, 1))}],
)
def test_a_solid_looks_the_same_on_any_number_of_ranks(options):
    figures = [
        sf.plot(function(cube(3, comm), ("DG", 0), lambda x: x[0] + 2 * x[2]), **options)
        for comm in (COMM, MPI.COMM_SELF)
    ]
    alone = image_of(figures[1].axes[0])
    assert 0.3 < (alone < 250).any(axis=2).mean() < 0.9
    if COMM.rank == 0:
        assert (np.abs(image_of(figures[0].axes[0]) - alone) > 8).mean() < 0.01


@pytest.mark.parametrize(
    ("cell", "where", "point"),
    [
        ("tetrahedron", "y", lambda a, b: (a, 0.5, b)),  # along the faces of cells
        ("hexahedron", ("z", 0), lambda a, b: (a, b, 0)),
        ("tetrahedron", ("x", 1), lambda a, b: (1, a, b)),
        ("hexahedron", ((0, 0, 0.3), (0, 0, -2)), lambda a, b: (1 - a, b, 0.3)),
    ],
)
def test_a_slice_shows_the_values_in_its_plane(cell, where, point):
    def formula(x):
        return 1 + x[0] + 2 * x[1] + 4 * x[2]

    u = function(cube(cell_type=mesh.CellType[cell]), ("P", 2), formula)
    data = sf.Observations([point(0.2, 0.2), (0.7, 0.7, 0.7)], [0, 0], 1.0)
    if figure := sf.plot(u, slice=where, observations=data):
        (axes,) = figure.axes
        assert_shows(axes, "viridis", PLACES, formula(point(*PLACES.T)))
        corners = formula(point(*np.indices((2, 2))))
        assert_close(bar_of(axes).get_ylim(), (corners.min(), corners.max()), 1e-5)
        in_plane, off_plane = (dots.get_offsets().data for dots in axes.collections)
        assert_close(in_plane, [[-0.3, -0.3]] / np.sqrt(2), 1e-5)
        assert len(off_plane) == 1 and axes.get_xlabel().startswith("slice")


@pytest.mark.parametrize("degree", [1, 2])
def test_a_slice_keeps_the_jumps_between_cells(degree):
    step = function(domain := cube(), ("DG", 0), lambda x: 1 + (x[0] > 0.5))
    if figure := sf.plot(function(domain, ("DG", degree), step), slice=("z", 0.3)):
        places = [(x, y) for x in (0.49, 0.51) for y in np.linspace(0.02, 0.98, 9)]
        assert_shows(figure.axes[0], "viridis", places, [1] * 9 + [2] * 9)


def test_a_deformed_shape_carries_its_colours_and_sensors_along():
    domain = square(1)  # a third rank has no cell
    stretch = function(domain, ("P", 2, (2,)), lambda x: [1e-3 * x[0] ** 2, 0 * x[0]])
    u, data = function(domain, ("P", 1), lambda x: x[0]), sf.Observations([[0.5, 1]], [0], 1.0)
    figure = sf.plot(u, deform=stretch, deform_scale=1000, observations=data)
    automatic = sf.plot(stretch, deform=True, component="x")
    if COMM.rank == 0:
        # The point x goes to x + x², so the square becomes 2 by 1.
        (axes,), (x, y) = figure.axes, PLACES.T
        assert_shows(axes, "viridis", np.c_[(x + x**2) / 2, y], x)
        dots, _, outline = axes.collections
        assert_close(dots.get_offsets().data, [[-0.25, 0.5]] / np.sqrt(5), 1e-6)
        corners = outline.get_paths()[0].get_extents().get_points()
        assert_close(corners, [[-1, -0.5], [0, 0.5]] / np.sqrt(5), 0.005)
        assert axes.get_xlabel() == "deformed × 1000"
        assert automatic.axes[0].get_xlabel() == "deformed × 100"


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_scalar_on_a_plane_mesh_is_a_height(element):
    height, data = function(square(2), element, lambda x: 3 + 0 * x[0]), [[0.5, 0.5]]
    data = sf.Observations(data, [0], 1.0)
    if figure := sf.plot(height, deform=True, view=(0, -1, 1), observations=data):
        # Lifted by 0.3 and seen at 45°, it spans 1 across, and 1.3/√2 both up and in depth.
        assert figure.axes[0].get_xlabel() == "deformed × 0.1"
        dots = figure.axes[0].collections[0].get_offsets().data
        assert_close(dots, [[0, 0.15 / np.sqrt(2) / np.sqrt(1 + 1.3**2)]], 1e-6)


@pytest.mark.parallel
def test_a_line_gets_95_percent_bands_also_from_a_file(folder):
    V = lagrange(mesh.create_unit_interval(COMM, 100), 1, (2,))
    covariance = sf.Matern(2.0, 1.0, 1.5, normalise=True)
    field = sf.random_field(V, covariance, lambda x: np.array([5 + 0 * x[0], x[0]]))
    sf.save(folder / "u.npz", field)
    fields = {"u": field, "loaded": sf.load(folder / "u.npz", V), "mean": field.mean}
    both = sf.Observations([0.2], [[5.5, 0.1]], 1.0)
    second = sf.Observations([0.7], [0.6], 1.0, component=1)
    if figure := sf.plot(fields, observations=[both, second]):
        first, other = figure.axes
        assert len(first.collections) == 2 and other.get_ylabel() == "component 1"
        for band in first.collections:
            heights = band.get_paths()[0].vertices[:, 1]
            assert_close([heights.min(), heights.max()], [5 - 3.92, 5 + 3.92], 1e-4)
        for curve in other.lines[:3]:
            assert_close(curve.get_ydata(), np.linspace(0, 1, 1001))
        assert_close(first.lines[3].get_xydata(), [[0.2, 5.5]])
        assert_close(other.lines[3].get_xydata(), [[0.2, 0.1], [0.7, 0.6]])


@pytest.mark.long
def test_drawing_on_the_users_axes(folder):
    V, own = lagrange(square(4)), Figure()
    sf.save(folder / "u.npz", sf.random_field(V, sf.Matern(1.0, 0.6), lambda x: x[1]))
    loaded, axes = sf.load(folder / "u.npz", V), own.subplots(2, 2)
    pair, single = (axes[0], axes[1, 0]) if COMM.rank == 0 else (None, None)
    with pytest.raises(sf.InputError, match="Give 2 for all panels, or 1"):
        sf.plot(loaded, ax=axes)
    figures = sf.plot(loaded, ax=pair), sf.plot({"alone": loaded}, folder / "a.pdf", ax=single)
    assert (folder / "a.pdf").read_bytes().startswith(b"%PDF")
    if COMM.rank == 0:
        assert figures == (own, own) and own.get_size_inches().tolist() == [6.4, 4.8]
        assert titles(own) == ["mean", "standard deviation", "alone: mean", ""]
        assert_shows(single, "viridis", PLACES, PLACES[:, 1])


@pytest.mark.serial
def test_a_figure_offers_a_notebook_its_picture():
    figure = sf.plot(function(mesh.create_unit_interval(COMM, 4), ("P", 1), lambda x: x[0]))
    picture = imread(io.BytesIO(pickle.loads(pickle.dumps(figure))._repr_png_()))
    assert picture.shape == (546, 910, 4) and 0.005 < (picture[..., 0] < 0.5).mean() < 0.2


def test_an_interactive_view_has_linked_maps_in_the_meshs_coordinates(monkeypatch):
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    if COMM.size > 1:
        with pytest.raises(sf.InputError, match="write_paraview"):
            sf.plot(fem.Function(lagrange(cube())), interactive=True)
        return
    u = function(cube(), ("P", 1, (3,)), lambda x: x * [[1], [2], [3]])
    plotter = sf.plot(u, interactive=True, deform=True, deform_scale=1)
    for index, renderer in enumerate(plotter.renderers):
        (mapper,) = (x.mapper for x in renderer.actors.values() if isinstance(x, pyvista.Actor))
        assert_close(mapper.scalar_range, (0, index + 1))
        assert_close(mapper.dataset.bounds, (0, 2, 0, 3, 0, 4))
        positions = mapper.dataset.points[:, index] / (index + 2)
        assert_close(mapper.dataset[mapper.array_name], (index + 1) * positions)
        assert renderer.camera is plotter.renderers[0].camera
    assert len(plotter.scalar_bars) == 3
    assert 0.1 < (plotter.screenshot() < 250).any(axis=2).mean() < 0.6
    plotter.close()


@pytest.mark.serial
def test_a_full_disk_leaves_the_earlier_picture(folder):
    u = fem.Function(lagrange(mesh.create_unit_interval(COMM, 4)))
    sf.plot(u, path := folder / "a.png")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        with pytest.raises(sf.InputError, match="Free some space"):
            sf.plot(u, path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


def test_bad_input_is_refused_on_every_rank(folder):
    line, solid = (fem.Function(lagrange(x)) for x in (mesh.create_unit_interval(COMM, 4), cube()))
    u = fem.Function(lagrange(square(2), 1, (2,)))
    for fields, options, message in [
        (u.x.array, {}, "plot takes"),
        ({}, {}, "plot takes"),
        ({"a": line, "b": u}, {}, "differ in dimension"),
        (u, {"path": folder / "a.txt"}, "picture's ending"),
        (u, {"component": "z"}, "from 0 to 1 or one of 'x', 'y', not 'z'"),
        (u, {"component": [0]}, "component must be"),
        (u, {"observations": np.zeros((2, 2))}, "must be Observations"),
        (u, {"view": "top"}, "direction towards the camera"),
        (u, {"view": (0, 0, 0)}, "direction towards the camera"),
        (u, {"ax": "left"}, "Matplotlib axes"),
        (u, {"slice": "z"}, "Only a solid"),
        (u, {"deform": 100}, "deform_scale="),
        (u, {"deform_scale": 100}, "without deform"),
        (u, {"deform": True, "deform_scale": "big"}, "must be a number"),
        (u, {"deform": fem.Function(lagrange(square(2), 1, (2,)))}, "another mesh"),
        (u, {"interactive": True, "path": folder / "a.png"}, "path= does not apply"),
        (line, {"deform": True}, "on a line"),
        (solid, {"deform": True}, "vector of 3 entries"),
        (solid, {"slice": "w"}, "slice must be"),
        (solid, {"slice": (0, 0, 1)}, "slice must be"),
        (solid, {"slice": ("z", "top")}, "slice must be"),
        (solid, {"slice": ("z", 2), "path": folder / "a.png"}, "z = 2 misses the mesh"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.plot(fields, **options)
    COMM.barrier()
    assert list(folder.iterdir()) == []
