"""OFF, OBJ, STL and PLY."""

import meshio
import numpy as np
import pytest

SQUARE = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n"


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.off", {}), ("a.obj", {})]
    + [(name, {"binary": binary}) for name in ("a.stl", "a.ply") for binary in (False, True)],
)
def test_a_surface_in_which_three_sheets_meet(read, name, options):
    points = np.array([[9, 9, 9], [0, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 3], [0, -3, 0]], float)
    surface = meshio.Mesh(points, [("triangle", np.array([[1, 2, 3], [1, 2, 4], [1, 2, 5]], "i4"))])
    with np.errstate(over="ignore"):
        data = read(name, lambda path: surface.write(path, **options))
    assert data.middles(2) == [[1, -1, 0], [1, 0, 1], [1, 1, 0]]
    assert data.mesh.topology.index_map(0).size_global == 5


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.msh"])
def test_a_text_file_as_a_windows_editor_saves_it(read, name):
    def write(path):
        options = {"binary": False} | ({"file_format": "gmsh22"} if name == "a.msh" else {})
        meshio.write_points_cells(
            path, 3 * np.eye(3), [("triangle", np.array([[0, 1, 2]], "i4"))], **options
        )
        path.write_bytes((path.read_text() + "\n\n").replace("\n", "\r\n").encode("utf-16"))

    assert read(name, write).middles(2) == [[1, 1, 1]]


def test_quadrilaterals_colours_groups_and_relative_indices(read):
    off = f"COFF # coloured\n4  1 0\n{SQUARE.replace(' 0\n', ' 0 255 0 0\n')}\n4 0 1 2 3 0.5 0 0\n"
    assert read("a.off", off, gdim=3).middles(2) == [[0.5, 0.5, 0]]
    obj = (
        "o lid\nv 0 0 0\nv 3 0 0\nv 3 3 0\nvn 0 0 1\nf -3//1 -2//1 -1//1\nv 0 3 0\ng b\nf 1 3 -1\n"
    )
    assert read("a.obj", obj).places == {"lid": [[1, 2], [2, 1]], "b": [[1, 2]]}
