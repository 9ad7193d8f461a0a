"""VTK's XML and legacy formats, with VTK as the writer."""

import re

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh

import statfem_dolfinx as sf

from support import COMM, lagrange


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_lagrange_cells_from_dolfinx_in_vtu(read, cell):
    def write(path):
        create = dmesh.create_unit_square if cell == "triangle" else dmesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[2] * (2 + (cell != "triangle")), dmesh.CellType[cell])
        with io.VTKFile(MPI.COMM_SELF, path.with_suffix(".pvd"), "w") as file:
            file.write_function(fem.Function(lagrange(mesh, 2)))
        path.with_name("a_p0_000000.vtu").rename(path)

    data = read("a.vtu", write)
    assert len(data.middles()) == 8 and data.mesh.geometry.cmaps[0].degree == 2
    data.assert_straight()


pv = pytest.importorskip("pyvista")
split = pytest.mark.filterwarnings("ignore:.*were split into")


def voxels():
    """Four voxels in a row, in two regions."""
    image = pv.ImageData(dimensions=(5, 2, 2))
    image.cell_data["region"] = [3, 3, 3, 8]
    return image


def assert_voxels(data):
    assert data.mesh.topology.cell_name() == "hexahedron"
    assert data.places == {"3": [[x, 0.5, 0.5] for x in (0.5, 1.5, 2.5)], "8": [[3.5, 0.5, 0.5]]}
    assert [data.size(), data.surface()] == pytest.approx([4, 18])


def xml_writer(path, grid, *settings):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(["SetCompressorTypeToLZ4"], marks=pytest.mark.parallel),
        pytest.param(["SetCompressorTypeToLZMA", "EncodeAppendedDataOff"], marks=pytest.mark.long),
        pytest.param(["SetByteOrderToBigEndian", "SetHeaderTypeToUInt64"], marks=pytest.mark.long),
    ],
)
def test_each_encoding_of_vtu(read, settings):
    grid = voxels().cast_to_unstructured_grid()
    assert_voxels(read("a.vtu", lambda path: xml_writer(path, grid, *settings)))


@pytest.mark.parametrize(
    ("name", "cast", "binary"),
    [
        ("a.vtk", "cast_to_unstructured_grid", True),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in (
                ("a.vtk", "cast_to_unstructured_grid", False), ("a.vtk", "copy", False),
                ("a.vtk", "cast_to_rectilinear_grid", True), ("a.vti", "copy", True),
                ("a.vts", "cast_to_structured_grid", True),
                ("a.vtr", "cast_to_rectilinear_grid", True),
            )
        ),
    ],
)  # fmt: skip
def test_legacy_files_and_structured_grids(read, name, cast, binary):
    assert_voxels(read(name, lambda path: getattr(voxels(), cast)().save(path, binary=binary)))


@pytest.mark.long
def test_pieces_are_joined_and_their_ghost_cells_dropped(read):
    def write(path):
        pieces = []
        for cells, ghosts in (([0, 1, 2], [0, 0, 1]), ([1, 2, 3], [1, 0, 0])):
            piece = voxels().extract_cells(cells)
            piece.cell_data["vtkGhostType"] = np.array(ghosts, np.uint8)
            xml_writer(path, piece, "SetDataModeToAscii")
            pieces.append(re.search("(?s)<Piece.*</Piece>", path.read_text())[0])
        path.write_text(path.read_text().replace(pieces[1], "\n".join(pieces)))

    with pytest.warns(sf.AccuracyWarning, match="4 node.* written in pieces"):
        assert_voxels(read("a.vtu", write))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*written in pieces")
def test_what_dolfinx_writes_from_all_ranks(folder, inspect):
    with io.VTKFile(COMM, folder / "a.pvd", "w") as file:
        file.write_mesh(dmesh.create_unit_square(COMM, 4, 4))
    COMM.barrier()
    data = inspect(folder / "a000000.pvtu")
    assert len(data.middles()) == 32 and data.surface() == pytest.approx(4)


@split
@pytest.mark.parametrize("name", ["a.vtk", pytest.param("a.vtp", marks=pytest.mark.long)])
def test_polygons_strips_and_lines_keep_their_tags(read, name):
    points = np.array([(x, y, 0.0) for x in range(5) for y in range(2)])
    faces, strips = [4, 0, 2, 3, 1, 6, 2, 4, 6, 7, 5, 3], [4, 7, 6, 9, 8]
    surface = pv.PolyData(points, faces, lines=[3, 0, 2, 4], strips=strips)
    surface.cell_data["part"] = [9, 1, 2, 3]
    data = read(name, surface.save)
    assert [data.size(x) for x in "9123"] == pytest.approx([2, 1, 2, 1])
    assert data.surface() == pytest.approx(10)


@pytest.mark.long
@split
@pytest.mark.filterwarnings("ignore:.*read as cells of order")
@pytest.mark.parametrize(
    "kinds",
    [
        "Pixel Polygon QuadraticLinearQuad BiQuadraticTriangle QuadraticPolygon BiQuadraticQuad",
        "Wedge Pyramid Voxel PentagonalPrism HexagonalPrism Polyhedron",
        "QuadraticWedge QuadraticPyramid QuadraticLinearWedge BiQuadraticQuadraticWedge "
        "BiQuadraticQuadraticHexahedron TriQuadraticPyramid TriQuadraticHexahedron "
        "QuadraticTetrahedron",
    ],
)
def test_each_type_of_cell_has_the_size_that_vtk_gives_it(read, kinds):
    from pyvista.examples import cells

    grids = []
    for k, kind in enumerate(kinds.split()):
        grid = getattr(cells, re.sub(r"Quad$", "Quadrilateral", kind))()
        if kind == "QuadraticPyramid":  # this example is curved, and VTK's size of it is rough
            grid.points[9:] = (grid.points[:4] + grid.points[4]) / 2
        grid.clear_data()
        grid.cell_data["kind"] = [k]
        grids.append(grid.translate([10 * k, 0, 0]))
    data = read("a.vtu", pv.merge(grids, merge_points=False).save)
    sizes = [x.compute_cell_sizes()["Volume" if data.tdim == 3 else "Area"][0] for x in grids]
    assert [data.size(str(k)) for k in range(len(grids))] == pytest.approx(list(map(abs, sizes)))


@pytest.mark.long
@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_a_file_that_is_cut_short_is_refused(read, name):
    def write(path):
        voxels().cast_to_unstructured_grid().save(path, binary=False)
        path.write_bytes(path.read_bytes()[:-60])

    with pytest.raises(sf.InputError, match="no valid VT"):
        read(name, write)


@pytest.mark.long
def test_a_vtu_file_as_a_windows_editor_saves_it(read):
    def write(path):
        voxels().cast_to_unstructured_grid().save(path, binary=False)
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))

    assert_voxels(read("a.vtu", write))
