"""MED and Exodus."""

from contextlib import nullcontext

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

import statfem_dolfinx as sf


def test_med_families_become_groups_of_cells_facets_and_nodes(read):
    points = np.array([[0, 0], [3, 0], [3, 3], [0, 3.0]])
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    mesh = meshio.Mesh(points, cells, {"point_tags": [0, 0, 1, 1]}, {"cell_tags": [[-3], [-1, -2]]})
    assert read("a.med", mesh.write).places == {
        "-1": [[2, 1]], "-2": [[1, 2]], "-3": [[1.5, 0]], "1": [[1.5, 3]],
    }  # fmt: skip
    mesh.cell_tags = {-1: ["all", "lower half"], -2: ["all"], -3: ["base"]}
    mesh.point_tags = {1: ["top"]}
    assert read("a.med", mesh.write).places == {
        "all": [[1, 2], [2, 1]], "lower half": [[2, 1]], "base": [[1.5, 0]], "top": [[1.5, 3]],
    }  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*were split into")
def test_med_polyhedra_and_polygons(read):
    def write(path):
        points = np.vstack([np.zeros(3), 6 * np.eye(3)])
        meshio.Mesh(points, [("vertex", [[0]])]).write(path)
        with h5py.File(path, "a") as file:
            (step,) = file["ENS_MAA/mesh"].values()
            solid = {"NOD": [1, 2, 3, 1, 2, 4, 1, 3, 4, 2, 3, 4], "INN": [1, 4, 7, 10, 13]}
            face = {"NOD": [1, 2, 3], "INN": [1, 4], "FAM": [-2]}
            for kind, arrays in (("POE", solid | {"IFN": [1, 5], "FAM": [-1]}), ("POG", face)):
                for name, values in arrays.items():
                    step[f"MAI/{kind}/{name}"] = values

    data = read("a.med", write)
    assert [data.size("-1"), data.size("-2")] == pytest.approx([36, 18])


def write_exodus(path, variables, is_hdf5):
    """Write arrays as netCDF. A pair is a block's element type and its nodes."""
    with h5py.File(path, "w") if is_hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, value in variables.items():
            kind, array = value if isinstance(value, tuple) else ("", value)
            array = np.array(array)
            if array.dtype.kind == "U":
                array = array.astype("S33").view("S1").reshape(-1, 33)
            if is_hdf5:
                file[name] = array
                file[name].attrs["elem_type"] = np.bytes_(kind)
                continue
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, length in zip(axes, array.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(
                name, {"S": "c", "i": "i", "f": "d"}[array.dtype.kind], axes
            )
            variable[:], variable.elem_type = array, kind


@pytest.mark.parallel
@pytest.mark.parametrize("is_hdf5", [False, True])
@pytest.mark.parametrize(("kind", "shift"), [("QUAD4", 0), ("SHELL4", 2)])
def test_exodus_blocks_side_sets_and_node_sets(read, is_hdf5, kind, shift):
    variables = {
        "coordx": [0.0, 2, 4, 0, 2, 4], "coordy": [0.0, 0, 0, 2, 2, 2],
        "connect1": (kind, [[1, 2, 5, 4]]), "connect3": (kind, [[2, 3, 6, 5]]),
        "eb_prop1": [10, 15, 20], "eb_names": ["steel", "empty", ""],
        "elem_ss1": [1, 2], "side_ss1": [4 + shift, 2 + shift], "ss_prop1": [5],
        "node_ns1": [1, 2], "node_ns2": [6], "ns_prop1": [5, 6], "ns_names": ["", "pin"],
    }  # fmt: skip
    data = read("a.exo", lambda path: write_exodus(path, variables, is_hdf5))
    assert data.places == {
        "steel": [[1, 1]], "20": [[3, 1]], "5": [[0, 1], [4, 1]], "5:nodes": [[1, 0]],
        "pin": [[4, 2]],
    }  # fmt: skip
    assert [data.physical_groups[x].tag for x in ("steel", "20", "5")] == [10, 20, 5]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*were split into")
@pytest.mark.parametrize(
    ("cell", "kind", "sides"),
    [
        ("Hexahedron", "HEX8", 6),
        ("Tetrahedron", "TETRA", 4),
        ("Wedge", "WEDGE", 5),
        ("Pyramid", "PYRAMID", 5),
    ],
)
def test_exodus_sides_cover_the_cell(read, cell, kind, sides):
    pytest.importorskip("pyvista")
    from pyvista.examples import cells

    grid = getattr(cells, cell)()
    variables = {
        "coord": grid.points.T.astype(float),
        "connect1": (kind, [grid.cell_connectivity + 1]),
    }
    for side in range(1, sides + 1):
        variables |= {f"elem_ss{side}": [1], f"side_ss{side}": [side]}
    data = read("a.e", lambda path: write_exodus(path, variables, False))
    assert sum(data.size(x) for x in data.places if x != "1:cells") == pytest.approx(data.surface())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*were split into")
@pytest.mark.parametrize(
    "cell",
    ["QuadraticHexahedron", "QuadraticWedge", "QuadraticTetrahedron"],
)
@pytest.mark.filterwarnings("ignore:.*sorted by where they lie")
def test_curved_cells_from_vtks_exodus_writer(read, cell):
    pytest.importorskip("pyvista")
    from pyvista.examples import cells
    from vtkmodules.vtkIOExodus import vtkExodusIIWriter

    grid = getattr(cells, cell)()

    def write(path):
        writer = vtkExodusIIWriter()
        writer.SetFileName(str(path))
        writer.SetInputData(grid)
        writer.Write()

    data = read("a.exo", write)
    assert data.size() == pytest.approx(abs(grid.volume))
    data.assert_straight(1e-6)


@pytest.mark.parametrize("is_swapped", [False, True])
def test_the_nodes_of_a_hexahedron_with_27(read, is_swapped):
    # Their places in Exodus's order, in half sides: corners, edges, the centre and faces.
    places = "000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012 111 "
    points = np.array([[*x] for x in (places + "110 112 011 211 101 121").split()], float)
    nodes = np.r_[1:13, 17:21, 13:17, 21:28] if is_swapped else np.r_[1:28]
    variables = {"coord": points.T, "connect1": ("HEX27", [nodes])}
    with pytest.warns(sf.AccuracyWarning, match="sorted by where") if is_swapped else nullcontext():
        data = read("a.g", lambda path: write_exodus(path, variables, True))
    assert data.middles() == [[1, 1, 1]]
    data.assert_straight()


def test_the_sides_of_triangles_with_three_coordinates(read):
    def triangle(sides):
        variables = {
            "coord": [[0, 4.0, 0], [0, 0, 4], [0, 0, 0]],
            "connect1": ("TRI3", [[1, 2, 3]]),
        }
        variables |= {"elem_ss1": [1, 1], "side_ss1": sides, "ss_names": ["edges"]}
        return read("a.e", lambda path: write_exodus(path, variables, False)).places["edges"]

    assert triangle([3, 4]) == [[2, 0], [2, 2]]
    with pytest.warns(sf.AccuracyWarning, match="taken as edges"):
        assert triangle([1, 2]) == [[2, 0], [2, 2]]
