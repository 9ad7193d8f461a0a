"""Every file is read back by VTK's own readers, and compared with the formula that it came from."""

import resource
import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, geometry, mesh
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.vtkCommonCore import reference

import statfem_dolfinx as sf
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from support import COMM, assert_close, lagrange, square

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell, comm=COMM):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, 5)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, 3, 2, kind)
    return mesh.create_unit_cube(comm, 2, 2, 1, kind)


def polynomial(degree):
    return lambda x: (0.3 + x[0] - 2 * x[1] + 0.7 * x[2]) ** degree + x[1] * (degree > 0)


def function(domain, element, formula):
    result = fem.Function(fem.functionspace(domain, element))
    result.interpolate(formula)
    return result


def read(path):
    return pyvista.read(path)[0]


def written(folder, fields):
    COMM.barrier()  # all ranks have read the file before
    sf.write_paraview(folder / "a.pvd", fields, overwrite=True)
    return read(folder / "a.pvd")


def inside_cells(grid, name):
    """A point off the nodes in each cell, shape (3, cells), and VTK's interpolation there."""
    points, values = [], []
    for index in range(grid.n_cells):
        cell, point = grid.GetCell(index), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), (0.13, 0.29, 0.41), point, weights)
        points.append(point)
        values.append(weights @ grid[name][[cell.GetPointId(i) for i in range(len(weights))]])
    return np.array(points).T, np.array(values)


def size_of(grid):
    """Length, area or volume, with the sign that ParaView gives it."""
    sizes = grid.compute_cell_sizes()
    return sum(sizes[name].sum() for name in ("Length", "Area", "Volume"))


def component_names(grid, name):
    array = grid.GetPointData().GetArray(name) or grid.GetCellData().GetArray(name)
    return " ".join(array.GetComponentName(i) for i in range(array.GetNumberOfComponents()))


def names_in(folder):
    COMM.barrier()
    return COMM.bcast(sorted(x.name for x in folder.iterdir()))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_vtk_interpolates_the_same_polynomial(folder, cell, family, degree):
    u = function(box(cell), (family, degree), polynomial(degree))
    grid = written(folder, {"u": u})
    points, values = inside_cells(grid, "u")
    assert_close(values, polynomial(degree)(points))
    assert size_of(grid) == pytest.approx(1)
    if COMM.size == 1:
        assert grid.n_points == len(u.x.array)


@pytest.mark.parametrize("degree", [1, 2])
def test_prisms(folder, degree):
    grid = written(folder, {"u": function(box("prism"), ("Lagrange", degree), polynomial(degree))})
    points, values = inside_cells(grid, "u")
    assert_close(values, polynomial(degree)(points))
    assert size_of(grid) == pytest.approx(1)


@pytest.mark.parametrize(
    "cell", [pytest.param("triangle", marks=pytest.mark.parallel), "tetrahedron"]
)
def test_fields_on_different_elements_share_a_file(folder, cell):
    domain = box(cell)
    elements = {"P1": ("P", 1), "P3": ("P", 3), "DG2": ("DG", 2), "CR": ("CR", 1)}
    fields = {name: function(domain, x, polynomial(x[1])) for name, x in elements.items()}
    grid = written(folder, fields | {"DG0": function(domain, ("DG", 0), polynomial(1))})
    for name, (_, degree) in elements.items():
        points, values = inside_cells(grid, name)
        assert_close(values, polynomial(degree)(points))
    assert_close(grid.cell_data["DG0"], polynomial(1)(grid.cell_centers().points.T), 1e-6)
    assert size_of(grid) == pytest.approx(1)


@pytest.mark.parametrize("family", ["DG", "CR"])
def test_jumps_between_cells_are_kept(folder, family):
    def rough(domain):
        u = function(domain, (family, 1), lambda x: np.sin(9 * x[0] + 5 * x[1]))
        if family == "DG":
            dofs = u.function_space.dofmap.list
            u.x.array[dofs] += u.x.array[dofs].sum(axis=1, keepdims=True)
        return u

    points, values = inside_cells(written(folder, {"u": rough(square(3))}), "u")
    u = rough(alone := square(3, MPI.COMM_SELF))
    tree = geometry.bb_tree(alone, 2)
    candidates = geometry.compute_collisions_points(tree, points.T.copy())
    cells = geometry.compute_colliding_cells(alone, candidates, points.T.copy()).array
    assert_close(values, u.eval(points.T.copy(), cells)[:, 0].real)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 3)])
def test_curved_cells_and_surfaces_keep_their_shape(folder, cell, element):
    # Quadratic cells hold the map z = Z + X² exactly. Those of two dimensions form a surface.
    flat = lagrange(box(cell, MPI.COMM_SELF), 2)
    x, cells = flat.tabulate_dof_coordinates(), flat.dofmap.list.astype(np.int64)
    x[:, 2] += x[:, 0] ** 2
    shape = ufl.Mesh(basix.ufl.element("Lagrange", cell, 2, shape=(3,)))
    mine = slice(None if COMM.rank == 0 else 0)
    domain = mesh.create_mesh(COMM, cells[mine], shape, x[mine])
    grid = written(folder, {"u": function(domain, element, lambda x: 3 + element[1] * x[1])})
    grid["Z"] = grid.points[:, 2] - grid.points[:, 0] ** 2
    (x, y, z), heights = inside_cells(grid, "Z")
    assert_close(z, heights + x**2)
    assert_close(inside_cells(grid, "u")[1] if element[1] else grid["u"], 3 + element[1] * y)


SHAPES = [
    # cell, shape, where VTK holds the entries 1, 2, ..., and the names
    ("interval", (1,), [1, 0, 0], "x y z"),
    ("interval", (2,), [1, 2, 0], "0 1 2"),
    ("interval", (1, 1), [1, 0, 0, 0, 0, 0, 0, 0, 0], "xx xy xz yx yy yz zx zy zz"),
    ("triangle", (1,), [1, 0, 0], "0 1 2"),
    ("triangle", (2,), [1, 2, 0], "x y z"),
    ("triangle", (3,), [1, 2, 3], "0 1 2"),
    ("triangle", (5,), [1, 2, 3, 4, 5], "0 1 2 3 4"),
    ("triangle", (2, 2), [1, 2, 0, 3, 4, 0, 0, 0, 0], "xx xy xz yx yy yz zx zy zz"),
    ("triangle", (3, 3), range(1, 10), "xx xy xz yx yy yz zx zy zz"),
    ("triangle", (3, 2), [1, 2, 0, 3, 4, 0, 5, 6, 0], "0,0 0,1 0,2 1,0 1,1 1,2 2,0 2,1 2,2"),
    ("triangle", (4, 1), [1, 2, 3, 4], "0,0 1,0 2,0 3,0"),
    ("triangle", (2, 2, 2), range(1, 9), "xxx xxy xyx xyy yxx yxy yyx yyy"),
    ("tetrahedron", (2,), [1, 2, 0], "0 1 2"),
    ("tetrahedron", (3,), [1, 2, 3], "x y z"),
    ("tetrahedron", (6,), range(1, 7), "0 1 2 3 4 5"),
    ("tetrahedron", (2, 2), [1, 2, 0, 3, 4, 0, 0, 0, 0], "0,0 0,1 0,2 1,0 1,1 1,2 2,0 2,1 2,2"),
    ("tetrahedron", (3, 3), range(1, 10), "xx xy xz yx yy yz zx zy zz"),
]


@pytest.mark.parametrize(("cell", "shape", "expected", "names"), SHAPES)
def test_every_entry_has_its_place_and_its_name(folder, cell, shape, expected, names):
    domain, entries = box(cell), 1.0 + np.arange(np.prod(shape))
    fields = {
        family: function(domain, (family, degree, shape), lambda x: np.outer(entries, 1 + x[0]))
        for family, degree in (("P", 1), ("DG", 0))
    }
    grid = written(folder, fields)
    assert_close(grid["P"], np.outer(1 + grid.points[:, 0], expected))
    assert_close(grid["DG"], np.outer(1 + grid.cell_centers().points[:, 0], expected), 1e-6)
    assert component_names(grid, "P") == component_names(grid, "DG") == names


@pytest.mark.parallel
def test_a_field_gives_its_mean_and_std_also_when_edited_or_loaded(folder):
    V = lagrange(square(4), 2, (2,))
    field = sf.random_field(V, sf.Matern(2.0, 0.6, normalise=True), lambda x: x[:2] * 3)
    sf.save(folder / "u.npz", field)
    field.mean.x.array[:] = field.std().x.array[:] = -1
    grid = written(folder, {"u": field, "loaded": sf.load(folder / "u.npz", V)})
    for name in ("u", "loaded"):
        assert_close(grid[f"{name}_mean"], 3 * grid.points)
        assert_close(grid[f"{name}_std"], np.tile([2.0, 2.0, 0.0], (grid.n_points, 1)))
    assert grid.point_data.active_vectors_name == "u_mean"


def test_mixed_fields_and_views_into_them(folder):
    domain = square(3)
    parts = [lagrange(domain, 2, (2,)).ufl_element(), lagrange(domain).ufl_element()]
    w = fem.Function(W := fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: x[:2] ** 2)
    w.sub(1).interpolate(lambda x: 1 - x[0])
    field = sf.random_field(W, sf.Matern(2.0, 0.6, normalise=True), w)
    grid = written(folder, {"w": w, "f": field, "p": w.sub(1), "uy": w.sub(0).sub(1)})
    for name in ("w_0", "f_0_mean"):
        assert_close(grid[name], grid.points**2)
    for name in ("w_1", "f_1_mean", "p"):
        assert_close(grid[name], 1 - grid.points[:, 0])
    assert_close(grid["uy"], grid.points[:, 1] ** 2)
    assert_close(grid["f_1_std"], np.full(grid.n_points, 2.0))


def test_functions_whose_unknowns_are_no_values_at_points(folder):
    domain = square(3)
    symmetric = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    stress = fem.Function(fem.functionspace(domain, symmetric))
    stress.x.array.reshape(-1, 3)[:] = [100, 7, 50]
    bubble = [basix.ufl.element(name, "triangle", n) for name, n in (("P", 1), ("Bubble", 3))]
    fields = {
        "flux": function(domain, ("RT", 2), lambda x: [x[1], 2 * x[0]]),
        "stress": stress,
        "mini": function(domain, basix.ufl.enriched_element(bubble), polynomial(1)),
    }
    grid = written(folder, fields)
    assert_close(grid["flux"], grid.points[:, [1, 0, 2]] * [1, 2, 0])
    assert_close(grid["stress"], np.tile([100, 7, 0, 7, 50, 0, 0, 0, 0], (grid.n_points, 1)))
    assert_close(grid["mini"], polynomial(1)(grid.points.T))


def test_a_macro_element_keeps_all_its_nodes(folder):
    grid = written(folder, {"u": function(square(2), ("iso", 1), polynomial(2))})
    points, values = inside_cells(grid, "u")
    assert_close(values, polynomial(2)(points))


def test_complex_values_are_written_as_two_arrays(folder):
    V = lagrange(square(3), 1, (2,))
    u = fem.Function(V, dtype=complex)
    u.interpolate(lambda x: x[:2] * (1 + 2j))
    fields = {"u": u} | ({"f": sf.random_field(V, sf.Matern(1.0, 0.9), u)} if COMPLEX_BUILD else {})
    grid = written(folder, fields)
    for name in ["u", "f_mean"][: len(fields)]:
        assert_close(grid[f"{name}_real"], grid.points)
        assert_close(grid[f"{name}_imag"], 2 * grid.points)


@pytest.mark.parallel
def test_values_keep_every_bit_with_empty_ranks_and_stale_ghosts(folder):
    def formula(x):
        return np.where(x[0] + x[1] == 2, np.nan, 1e-300 * np.pi * (1 + x[0] + 2 * x[1]))

    u = function(square(1), ("Lagrange", 1), formula)
    u.x.array[u.function_space.dofmap.index_map.size_local :] = 5.0
    grid = written(folder, {"u": u})
    assert grid.n_cells == 2
    np.testing.assert_array_equal(grid["u"], formula(grid.points.T))


def test_any_name_comes_back(folder):
    u = function(square(2), ("Lagrange", 1), lambda x: x[0])

    @given(st.text(st.characters(min_codepoint=32, max_codepoint=0x2FFF), min_size=1))
    def check(name):
        grid = written(folder, dict.fromkeys([name, "P(T>300) & <σ> \"'"], u))
        assert set(grid.point_data) == {name, "P(T>300) & <σ> \"'"}
        assert_close(grid[name], grid.points[:, 0])

    check()


@pytest.mark.parallel
def test_results_in_one_folder_stay_apart(folder):
    stems = ["noise_0.1", "noise_0.2", "noise_0", "noise_0_p0_", "a&b [1]>µ"]
    u = fem.Function(lagrange(square(3)))
    for _ in range(2):
        for u.x.array[:], stem in enumerate(stems):
            sf.write_paraview(folder / f"{stem}.pvd", {"u": u}, overwrite=True)
    for value, stem in enumerate(stems):
        grid = read(folder / f"{stem}.pvd")
        assert grid.n_cells == 18 and set(grid["u"]) == {value}
    assert len(names_in(folder)) == len(stems) * (2 + COMM.size)


@pytest.mark.parallel
def test_overwriting_from_other_ranks_leaves_nothing_stale(folder):
    path = folder / "a.pvd"
    sf.write_paraview(path, {"old": fem.Function(lagrange(square(4)))})
    with pytest.raises(sf.InputError, match="overwrite=True"):
        sf.write_paraview(path, {"new": fem.Function(lagrange(square(2)))})
    if COMM.rank == 0:
        alone = fem.Function(lagrange(square(2, MPI.COMM_SELF)))
        sf.write_paraview(path, {"new": alone}, overwrite=True)
    assert [Path(name).suffix for name in names_in(folder)] == [".pvd", ".pvtu", ".vtu"]
    assert (read(path).n_cells, read(path).array_names) == (8, ["new"])


@pytest.mark.serial
def test_overwriting_a_copy_a_renamed_or_a_broken_file_spares_the_rest(folder):
    u = fem.Function(lagrange(square(2)))
    sf.write_paraview(folder / "a.pvd", {"first": u})
    shutil.copy(folder / "a.pvd", folder / "copy.pvd")
    (folder / "a.pvd").rename(folder / "kept.pvd")
    (folder / "broken.pvd").write_text("<VTKFile")
    for stem in ("copy", "a", "broken"):
        sf.write_paraview(folder / f"{stem}.pvd", {stem: u}, overwrite=True)
        assert read(folder / f"{stem}.pvd").array_names == [stem]
    assert read(folder / "kept.pvd").array_names == ["first"]
    for piece in folder.glob("broken*vtu"):
        piece.unlink()
    sf.write_paraview(folder / "broken.pvd", {"mended": u}, overwrite=True)
    assert read(folder / "broken.pvd").array_names == ["mended"]


@pytest.mark.parallel
def test_a_full_disk_on_one_rank_leaves_the_earlier_result(folder):
    u, limits = fem.Function(lagrange(square(20))), resource.getrlimit(resource.RLIMIT_FSIZE)
    sf.write_paraview(folder / "a.pvd", {"old": u})
    before = names_in(folder)
    try:
        if COMM.rank == COMM.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        with pytest.raises(sf.InputError, match=r"Cannot write .*a.pvd.*Free some space"):
            sf.write_paraview(folder / "a.pvd", {"new": u}, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert names_in(folder) == before
    assert (read(folder / "a.pvd").n_cells, read(folder / "a.pvd").array_names) == (800, ["old"])


@pytest.mark.serial
def test_at_every_moment_of_overwriting_the_file_is_the_old_or_the_new(folder, monkeypatch):
    u, seen, rename = fem.Function(lagrange(square(2))), [], Path.replace
    sf.write_paraview(folder / "a.pvd", {"old": u})

    def rename_and_look(source, target):
        rename(source, target)
        seen.extend(read(folder / "a.pvd").array_names)

    monkeypatch.setattr(Path, "replace", rename_and_look)
    sf.write_paraview(folder / "a.pvd", {"new": u}, overwrite=True)
    assert seen == ["old", "old", "new"]


def test_bad_input_writes_nothing(folder):
    V = lagrange(square(2))
    u, field = fem.Function(V), sf.random_field(V, sf.WhiteNoise(1.0))
    quadrature = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    for name, fields, message in [
        ("a.vtu", {"u": u}, "must end in .pvd"),
        ("a.pvd", u, "must be a dict"),
        ("a.pvd", {"u": u.x.array}, "not ndarray"),
        ("a.pvd", {"": u}, "is empty"),
        ("a.pvd", {"a\nb": u}, "control character"),
        ("a.pvd", {"u": field, "u_std": u}, "Two arrays would be called 'u_std'"),
        ("a.pvd", {"u": u, "v": fem.Function(lagrange(square(2)))}, "its own file"),
        ("a.pvd", {"q": fem.Function(quadrature)}, "quadrature points"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.write_paraview(folder / name, fields)
    assert names_in(folder) == []


def test_components_take_the_names_that_they_are_given(folder):
    domain = square(2)
    fields = {
        "e": function(domain, ("P", 1, (3,)), lambda x: x),
        "T": function(domain, ("P", 1), sum),
    }
    fields["forces"] = function(domain, ("P", 1, (2,)), lambda x: x[:2])
    names = {"e": ["xx", "yy", "x<y"], "forces": ["N", "M"]}
    sf.write_paraview(folder / "a.pvd", fields, component_names=names)
    data = read(folder / "a.pvd").GetPointData()
    found = [[data.GetArray(name).GetComponentName(i) for i in range(3)] for name in names]
    assert found == [["xx", "yy", "x<y"], ["N", "M", "zero 2"]]


@pytest.mark.parallel
def test_a_result_is_not_written_on_a_mesh_that_has_moved(folder):
    V = lagrange(square(4))
    field = sf.random_field(V, sf.Matern(1.0, 0.5))
    sf.save(folder / "a.npz", field)
    loaded, mean, _ = sf.load(folder / "a.npz", V), field.mean, field.std()
    V.mesh.geometry.x[:] *= 2
    for result in (field, loaded):
        for write in (sf.plot, lambda x: sf.write_paraview(folder / "a.pvd", {"u": x})):
            with pytest.raises(sf.InputError, match="mesh has moved"):
                write(result)
    assert written(folder, {"u": mean}).bounds[1] == 2
