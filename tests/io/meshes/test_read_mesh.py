"""What holds for every format: groups, nodes, options, warnings and errors."""

from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf

from support import COMM, assert_close, lagrange, public_data

# A 2 by 1 strip of four triangles, with gaps in the numbers and a node that nothing uses.
GMSH = (Path(__file__).parent / "fixtures/strip.msh").read_text()
ABAQUS = (Path(__file__).parent / "fixtures/bricks.inp").read_text()
SQUARE = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n"


def test_overlapping_groups_are_each_whole(read):
    twice = GMSH.replace("$Elements\n7", "$Elements\n8\n8 2 2 2 1 10 20 50")
    with pytest.warns(sf.AccuracyWarning, match="overlap"):
        data = read("strip.msh", twice)
    assert len(data.middles(2)) == 4
    assert COMM.allreduce(
        fem.assemble_scalar(fem.form(1 * data.measure("Stahl")))
    ) == pytest.approx(1)
    assert len(data.places["soft"]) == 2
    with pytest.raises(sf.InputError, match="overlaps another"):
        _ = data.physical_groups["soft"].tag


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_numbers_order_units_and_overlaps_do_not_matter(tmp_path_factory, inspect, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("any") / "line.inp"
    x, numbers = np.arange(9) * 10.0 ** rng.integers(-9, 9), rng.choice(10**6, 9, replace=False) + 1
    sets = {name: np.flatnonzero(rng.random(8) < 0.5).tolist() or [0] for name in "ABC"}
    lines = ["*NODE", *rng.permutation([f"{n}, {a}" for n, a in zip(numbers, x, strict=True)])]
    lines += ["*ELEMENT, TYPE=T2D2"]
    lines += [
        *rng.permutation([f"{i + 1}, {a}, {b}" for i, (a, b) in enumerate(pairwise(numbers))])
    ]
    lines += [f"*ELSET, ELSET={k}\n" + ", ".join(str(i + 1) for i in v) for k, v in sets.items()]
    path.write_text("\n".join(lines))
    data = inspect(path, scale=1 / x[1])
    assert data.places == {name: [[i + 0.5] for i in cells] for name, cells in sets.items()}


@pytest.mark.parametrize("name", [pytest.param("a.vtu", marks=pytest.mark.long), "a.xdmf"])
def test_tags_from_an_array_on_cells_and_facets(read, name):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    arrays = {"region": [[5], [1, 2]], "owner": [[0], [0, 0]]}
    write = meshio.Mesh(3 * np.loadtxt(SQUARE.splitlines()), cells, cell_data=arrays).write
    with pytest.warns(sf.AccuracyWarning, match="Choose tag_array="):
        assert read(name, write).cell_tags is None
    data = read(name, write, tag_array="region")
    assert data.places == {"1": [[2, 1]], "2": [[1, 2]], "5": [[1.5, 0]]}
    with pytest.raises(sf.InputError, match="no array 'part'"):
        read(name, write, tag_array="part")


def test_nodes_at_one_place_are_pointed_out_or_merged(read):
    off = f"OFF\n6 2 0\n{SQUARE}1e-15 0 0\n1 1 0\n3 0 1 2\n3 4 5 3\n"
    with pytest.warns(sf.AccuracyWarning, match="2 node.*merge_nodes=True"):
        read("a.off", off)
    for merge, vertices in ((True, 4), (False, 6)):
        topology = read("a.off", off, merge_nodes=merge).mesh.topology
        assert topology.index_map(0).size_global == vertices


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.off", f"OFF\n4 2 0\n{SQUARE}3 0 1 2\n3 0 3 3\n", "repeated corner"),
        ("a.msh", GMSH.replace("5 1 10 40", "5 1 10 99"), "no part of any"),
    ],
)
def test_what_is_left_out_is_pointed_out(read, name, text, message):
    with pytest.warns(sf.AccuracyWarning, match=message):
        read(name, text)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.off", f"OFF\n4 1 0\n{SQUARE}4 0 2 1 3\n", "flat or folded"),
        ("a.off", f"OFF\n4 1 0\n{SQUARE}3 0 1 4\n", "uses index 4"),
        ("a.off", f"OFF\n4 2 0\n{SQUARE}3 0 1 2\n", "5 lines for 4 vertices and 2 faces"),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 1 1\n2 2 2\n3 0 1 2\n", r"flat .* near \(1, 1, 1\)"),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 nan 0\n3 0 1 2\n", "NaN"),
        ("a.obj", "v 0 0 0\n", "no cells"),
        ("a.msh", GMSH[:-40], r"ends inside its \$Elements"),
        ("a.msh", GMSH.replace("10 50 40", "10 50 41"), "node 41 is used but not defined"),
        ("a.msh", GMSH.replace("2.2 0", "3.0 0"), "format 3.0"),
        ("a.msh", "(0 Fluent)", "Fluent"),
        ("a.inp", ABAQUS.replace("C3D8R", "U8"), "element type U8"),
        ("a.inp", ABAQUS + "*Ngen\n1, 4\n", "NGEN is not supported"),
        ("a.inp", "*Include, input=absent.inp\n", r"absent\.inp"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
        ("a.ply", "ply\nformat ascii 1.0\n", "header does not end"),
        ("a.stl", "solid a\n facet normal 0 0 1\n", "endsolid"),
        ("a.vtu", "<VTKFile", "no valid VTU"),
        ("a.xdmf", "<Xdmf>", "damaged"),
        ("a.step", "ISO-10303-21;", "Mesh a geometry with Gmsh"),
        ("a.msh", "", "empty"),
    ],
)
def test_every_rank_is_told_why_a_file_is_refused(read, name, text, message):
    with pytest.raises(sf.InputError, match=message):
        read(name, text)


def test_bad_arguments(read, folder):
    for options, message in (({"gdim": 1}, "would flatten"), ({"scale": -1}, "positive number")):
        with pytest.raises(sf.InputError, match=message):
            read("a.msh", GMSH, **options)
    with pytest.raises(sf.InputError, match="No such file"):
        sf.read_mesh(folder / "absent.msh")


def test_the_advice_for_a_flat_cell_with_two_corners_at_one_place_works(read):
    off = f"OFF\n5 2 0\n{SQUARE}1 1 0\n3 0 1 2\n3 0 2 4\n"
    with pytest.raises(sf.InputError, match=r"flat.*Pass merge_nodes=True"):
        read("a.off", off)
    with pytest.warns(sf.AccuracyWarning, match="repeated corner"):
        assert read("a.off", off, merge_nodes=True).size() == pytest.approx(0.5)


def test_round_off_in_z_does_not_stand_in_the_way_of_a_plane_mesh(read):
    off = "OFF\n4 2 0\n0 0 0\n1 0 3e-8\n1 1 -1e-9\n0 1 0\n3 0 1 2\n3 0 2 3\n"
    data = read("a.off", off, gdim=2, scale=1e3)
    assert data.mesh.geometry.dim == 2 and data.size() == pytest.approx(1e6)
    with pytest.warns(sf.AccuracyWarning, match="z reaches 3e-08. Pass gdim=2"):
        assert read("a.off", off).mesh.geometry.dim == 3
    assert read("a.off", off, gdim=3).mesh.geometry.dim == 3
    with pytest.raises(sf.InputError, match="would flatten"):
        read("a.off", off.replace("3e-8", "1e-4"), gdim=2)


@pytest.mark.parallel
def test_the_tag_minus_one_does_not_mean_everywhere(read):
    points, cells = [[0, 0], [1, 0], [0, 1], [3, 1.0]], [("triangle", [[0, 1, 2], [1, 2, 3]])]
    data = read("a.xdmf", meshio.Mesh(points, cells, cell_data={"region": [[-1, 0]]}).write)
    form = fem.form(1 * data.measure("-1") + 10 * data.measure("0"))
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(0.5 + 15)
    assert data.physical_groups["-1"].tag == -1


def test_the_result_shows_its_cells_and_groups(read):
    assert repr(read("a.msh", GMSH).result) == (
        "MeshData(4 cells of type triangle in 2D, groups=['Stahl', 'soft', 'left end', '6', '9'])"
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The mesh is too coarse", "ignore:.*were split into")
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("bunny.off", 6966), ("dolfinx/cooks_tri_mesh.xdmf", 104), ("dolfinx/mesh.xdmf", 484),
        ("dolfinx/create_unit_cube_hexahedron.xdmf", 96), ("ferrite/2D_CPE3.inp", 180),
        ("ferrite/3D_IndependentMesh.inp", 90), ("scikit-fem/annulus.msh", 98),
        ("scikit-fem/beams.msh", 851), ("scikit-fem/cylinder_stokes.msh", 293),
        ("scikit-fem/quadratic_sphere_tet.msh", 722), ("scikit-fem/quadratic_tri.msh", 119),
        ("scikit-fem/mixedtriquad.msh", 88),
    ],
)  # fmt: skip
def test_public_meshes_take_a_matern_field(inspect, name, cells):
    data = inspect(public_data(f"meshes/{name}"))
    mesh = data.mesh
    tdim = mesh.topology.dim
    centres = np.array(data.middles(tdim))
    covariance = sf.Matern(1.0, 0.3 * np.ptp(centres, axis=0).max(), nu=2 - tdim / 2)
    std = sf.random_field(lagrange(mesh), covariance).std().x.array.real
    assert len(centres) == cells and ((std > 0.3) & (std < 5)).all()


def test_one_public_mesh_in_five_formats(inspect):
    forms = ("2.2", "2.2-binary", "4.1", "4.1-binary", "4.1-order2")
    first, *others = (
        inspect(public_data(f"meshes/meshio/insulated-{x}.msh")).places for x in forms
    )
    assert list(first) == ["wire", "insulation", "convection"]
    for other in others:
        for name, expected in first.items():
            assert_close(np.array(other[name]), np.array(expected), 1e-8)
