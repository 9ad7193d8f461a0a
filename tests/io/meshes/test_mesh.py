from itertools import pairwise

from mpi4py import MPI

import basix
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.io.meshes.read import read_mesh

from support import COMM, assert_close, lagrange, public_data

serial = pytest.mark.serial

# A 2 by 1 strip of four triangles, with gaps in the numbers and a node that nothing uses.
GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 5 "left end"\n2 1 "Stahl"\n2 2 "soft"\n$EndPhysicalNames
$Nodes\n7\n10 0 0 0\n20 1 0 0\n5 2 0 0\n40 0 1 0\n50 1 1 0\n60 2 1 0\n99 7 7 7\n$EndNodes
$Elements\n7\n1 15 2 9 1 60\n2 1 2 5 1 10 40\n3 1 2 6 2 20 50
4 2 2 1 1 10 20 50\n5 2 2 1 1 10 50 40\n6 2 2 2 2 20 5 60\n7 2 2 0 2 20 60 50\n$EndElements
"""
ABAQUS = """*Heading\n** a comment\n*Part, name=Brick\n*Node
1, 0., 0., 0.\n2, 2., 0., 0.\n3, 2., 1., 0.\n4, , 1.\n** the top
*NODE, nset=Top\n11, 0, 0, 1.D0\n12, 2, 0, 1\n13, 2, 1, 1\n14, 0, 1, 1
*Element, type=C3D8R\n7, 1, 2, 3, 4,\n 11, 12, 13, 14
*Nset, nset=Steel, generate\n1, 14, 1\n*Elset, elset=Steel\n7,\n*End Part
*Assembly, name=Assembly\n*Instance, name=A, part=Brick\n*End Instance
*Instance, name=B, part=Brick\n10., 0., 0.\n10., 0., 0., 10., 0., 1., 90.\n*End Instance
*Node\n1, 50., 50., 50.\n*Nset, nset=_Reference, internal\n1,\n*Nset, nset=Pin, instance=A\n3,
*Elset, elset=_Load_S4, internal, instance=B\n7,
*Surface, type=ELEMENT, name=Load\n_Load_S4, S4\n*End Assembly
*Step\n*Node Output\nU\n*End Step
"""
SQUARE = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n"


@pytest.fixture
def read(folder):
    def read(name, content, **options):
        COMM.barrier()
        if COMM.rank == 0 and isinstance(content, str):
            (folder / name).write_text(content)
        elif COMM.rank == 0:
            content(folder / name)
        return read_mesh(folder / name, **options)

    return read


def middles(mesh, dim, entities=None):
    """The sorted midpoints of entities, from all ranks."""
    owned = mesh.topology.index_map(dim).size_local
    entities = np.arange(owned) if entities is None else entities[entities < owned]
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    own = dmesh.compute_midpoints(mesh, dim, entities.astype(np.int32))[:, : mesh.geometry.dim]
    return sorted(np.round(np.concatenate(mesh.comm.allgather(own)), 9).tolist())


def places(data):
    return {name: middles(data.mesh, x.dim, x.entities) for name, x in data.physical_groups.items()}


def integral(measure):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure))).real


def assert_straight(mesh):
    """In a mesh with straight sides, nodes in the wrong order are in the wrong place."""
    cell, degree = mesh.basix_cell(), mesh.geometry.cmaps[0].degree
    linear, curved = (
        basix.create_element(basix.ElementFamily.P, cell, p, basix.LagrangeVariant.equispaced)
        for p in (1, degree)
    )
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    weights = linear.tabulate(0, curved.points)[0, :, :, 0]
    np.testing.assert_allclose(weights @ nodes[:, : linear.dim], nodes, atol=1e-9)


@pytest.mark.parametrize("ghosts", [dmesh.GhostMode.none, dmesh.GhostMode.shared_facet])
def test_gmsh_groups_with_and_without_names(read, ghosts):
    data = read("strip.MSH", GMSH.replace("\n", "\r\n"), scale=3, ghost_mode=ghosts)
    assert places(data) == {
        "Stahl": [[1, 2], [2, 1]], "soft": [[5, 1]], "left end": [[0, 1.5]], "6": [[3, 1.5]],
        "9": [[6, 3]],
    }  # fmt: skip
    _, cell_tags, facet_tags, ridge_tags, peak_tags, groups = data
    assert (cell_tags.dim, facet_tags.dim, ridge_tags.dim, peak_tags) == (2, 1, 0, None)
    assert middles(data.mesh, 1, facet_tags.find(groups["left end"].tag)) == [[0, 1.5]]
    assert [data.measure(x).integral_type() for x in ("left end", "6")] == [
        "exterior_facet", "interior_facet",
    ]  # fmt: skip
    with pytest.raises(sf.InputError, match=r"no group 'steel'.*'Stahl'"):
        data.measure("steel")


def test_overlapping_groups_are_each_whole(read):
    twice = GMSH.replace("$Elements\n7", "$Elements\n8\n8 2 2 2 1 10 20 50")
    with pytest.warns(sf.AccuracyWarning, match="overlap"):
        data = read("strip.msh", twice)
    assert len(middles(data.mesh, 2)) == 4
    assert integral(data.measure("Stahl")) == pytest.approx(1)
    assert len(places(data)["soft"]) == 2
    with pytest.raises(sf.InputError, match="overlaps another"):
        _ = data.physical_groups["soft"].tag


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_numbers_order_units_and_overlaps_do_not_matter(tmp_path_factory, seed):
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
    data = read_mesh(path, scale=1 / x[1])
    assert places(data) == {name: [[i + 0.5] for i in cells] for name, cells in sets.items()}


@pytest.fixture(scope="module")
def gmsh():
    try:
        module = pytest.importorskip("gmsh")
    except OSError as error:
        pytest.skip(f"gmsh lacks a system library: {error}")
    module.initialize(interruptible=False)
    module.option.setNumber("General.Terminal", 0)
    yield module
    module.finalize()


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "ElementOrder": 2, "SaveAll": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "ElementOrder": 3, "Binary": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 2.2, "ElementOrder": 2, "Binary": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "SaveParametric": 1, "NbPartitions": 2}),
        ("a.msh", "hexahedron", {"MshFileVersion": 2.2, "ElementOrder": 2}),
        ("a.msh", "hexahedron", {"ElementOrder": 2, "SecondOrderIncomplete": 1}),
        ("a.inp", "hexahedron", {"ElementOrder": 2, "SecondOrderIncomplete": 1}),
        ("a.inp", "tetrahedron", {"ElementOrder": 2}),
    ],
)
def test_what_gmsh_itself_writes(read, gmsh, name, cells, options):
    def write(path):
        gmsh.clear()
        plain = {"MshFileVersion": 4.1, "ElementOrder": 1, "Binary": 0, "SaveAll": 0}
        plain |= {"SaveParametric": 0, "NbPartitions": 0, "SecondOrderIncomplete": 0}
        for key, value in (plain | options | {"MeshSizeMin": 1}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 4, "body")
        gmsh.model.addPhysicalGroup(2, [2], 8, "end")
        if cells == "hexahedron":
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(3)
        if "NbPartitions" in options:
            gmsh.model.mesh.partition(2)
        gmsh.write(str(path))

    data = read(name, write)
    assert data.mesh.topology.cell_name() == cells
    assert data.mesh.geometry.cmaps[0].degree == options.get("ElementOrder", 1)
    assert_straight(data.mesh)
    right = dmesh.locate_entities_boundary(data.mesh, 2, lambda x: np.isclose(x[0], 2))
    assert places(data)["end"] == middles(data.mesh, 2, right)
    assert places(data)["body"] == middles(data.mesh, 3)


def test_abaqus_instances_sets_and_surfaces(read, folder):
    def write(path):
        head, tail = ABAQUS.split("*Element")
        (folder / "nodes.txt").write_text(head)
        path.write_text(f"*include, input=nodes.txt\n*Element{tail}")

    with pytest.warns(sf.AccuracyWarning, match="2 parts"):
        data = read("job.inp", write)
    assert places(data) == {
        "A.Steel": [[1, 0.5, 0.5]], "B.Steel": [[9.5, 1, 0.5]], "A.Top": [[1, 0.5, 1]],
        "B.Top": [[9.5, 1, 1]], "Load": [[9.5, 2, 0.5]], "Pin": [[2, 1, 0]],
    }  # fmt: skip


def test_an_eight_node_quadrilateral_keeps_its_curved_side(read):
    nodes = "1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,-.3\n6,1,.5\n7,.5,1\n8,0,.5\n"
    data = read("a.inp", f"*Node\n{nodes}*Element, type=CPE8R\n1,1,2,3,4,5,6,7,8\n")
    assert integral(ufl.dx(data.mesh)) == pytest.approx(1 + 2 / 3 * 0.3)


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx_with_its_tags(read, encoding):
    def write(path):
        mesh = dmesh.create_unit_square(MPI.COMM_SELF, 2, 1, dmesh.CellType.quadrilateral)
        with io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
            file.write_mesh(mesh)
            for dim, edge in ((2, 0.5), (1, 0)):
                found = dmesh.locate_entities(mesh, dim, lambda x, edge=edge: x[0] <= edge)
                mesh.topology.create_connectivity(dim, 2)
                tags = dmesh.meshtags(mesh, dim, found, 7)
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, mesh.geometry)

    assert places(read("a.xdmf", write)) == {"7:cells": [[0.25, 0.5]], "7:facets": [[0, 0.5]]}


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_lagrange_cells_from_dolfinx_in_vtu(read, cell):
    def write(path):
        create = dmesh.create_unit_square if cell == "triangle" else dmesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[2] * (2 + (cell != "triangle")), dmesh.CellType[cell])
        with io.VTKFile(MPI.COMM_SELF, path.with_suffix(".pvd"), "w") as file:
            file.write_function(fem.Function(lagrange(mesh, 2)))
        path.with_name("a_p0_000000.vtu").rename(path)

    mesh = read("a.vtu", write).mesh
    assert len(middles(mesh, mesh.topology.dim)) == 8 and mesh.geometry.cmaps[0].degree == 2
    assert_straight(mesh)


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_tags_from_an_array_on_cells_and_facets(read, name):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    arrays = {"region": [[5], [1, 2]], "owner": [[0], [0, 0]]}
    write = meshio.Mesh(3 * np.loadtxt(SQUARE.splitlines()), cells, cell_data=arrays).write
    with pytest.warns(sf.AccuracyWarning, match="Choose tag_array="):
        assert read(name, write).cell_tags is None
    data = read(name, write, tag_array="region")
    assert places(data) == {"1": [[2, 1]], "2": [[1, 2]], "5": [[1.5, 0]]}
    with pytest.raises(sf.InputError, match="no array 'part'"):
        read(name, write, tag_array="part")


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.off", {}), ("a.obj", {})]
    + [(name, {"binary": binary}) for name in ("a.stl", "a.ply") for binary in (False, True)],
)
def test_a_surface_in_which_three_sheets_meet(read, name, options):
    points = np.array([[9, 9, 9], [0, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 3], [0, -3, 0]], float)
    surface = meshio.Mesh(points, [("triangle", np.array([[1, 2, 3], [1, 2, 4], [1, 2, 5]], "i4"))])
    with np.errstate(over="ignore"):
        mesh = read(name, lambda path: surface.write(path, **options)).mesh
    assert middles(mesh, 2) == [[1, -1, 0], [1, 0, 1], [1, 1, 0]]
    assert mesh.topology.index_map(0).size_global == 5


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.msh"])
def test_a_text_file_as_a_windows_editor_saves_it(read, name):
    def write(path):
        options = {"binary": False} | ({"file_format": "gmsh22"} if name == "a.msh" else {})
        meshio.write_points_cells(
            path, 3 * np.eye(3), [("triangle", np.array([[0, 1, 2]], "i4"))], **options
        )
        path.write_bytes((path.read_text() + "\n\n").replace("\n", "\r\n").encode("utf-16"))

    assert middles(read(name, write).mesh, 2) == [[1, 1, 1]]


def test_quadrilaterals_colours_groups_and_relative_indices(read):
    off = f"COFF # coloured\n4  1 0\n{SQUARE.replace(' 0\n', ' 0 255 0 0\n')}\n4 0 1 2 3 0.5 0 0\n"
    assert middles(read("a.off", off, gdim=3).mesh, 2) == [[0.5, 0.5, 0]]
    obj = (
        "o lid\nv 0 0 0\nv 3 0 0\nv 3 3 0\nvn 0 0 1\nf -3//1 -2//1 -1//1\nv 0 3 0\ng b\nf 1 3 -1\n"
    )
    assert places(read("a.obj", obj)) == {"lid": [[1, 2], [2, 1]], "b": [[1, 2]]}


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
        ("a.off", f"OFF\n4 2 0\n{SQUARE}3 0 1 2\n4 0 1 2 3\n", "mixed cell types: 1 of type tri"),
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
        read_mesh(folder / "absent.msh")


@serial
@pytest.mark.filterwarnings("ignore::statfem_dolfinx.AccuracyWarning")
@settings(max_examples=150)
@given(st.sampled_from([("a.msh", GMSH), ("a.inp", ABAQUS)]), st.integers(0, 10**6))
def test_a_damaged_file_gives_a_mesh_or_an_input_error(tmp_path_factory, sample, seed):
    (name, text), rng = sample, np.random.default_rng(seed)
    path, at = tmp_path_factory.getbasetemp() / name, rng.integers(len(text))
    path.write_text(
        text[:at] + rng.choice(["", "0", "-", "\n", "x"]) + text[at + rng.integers(4) :]
    )
    try:
        mesh = read_mesh(path).mesh
    except sf.InputError:
        return
    assert np.isfinite(mesh.geometry.x).all()


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("bunny.off", 6966), ("dolfinx/cooks_tri_mesh.xdmf", 104), ("dolfinx/mesh.xdmf", 484),
        ("dolfinx/create_unit_cube_hexahedron.xdmf", 96), ("ferrite/2D_CPE3.inp", 180),
        ("ferrite/3D_IndependentMesh.inp", 90), ("scikit-fem/annulus.msh", 98),
        ("scikit-fem/beams.msh", 851), ("scikit-fem/cylinder_stokes.msh", 293),
        ("scikit-fem/quadratic_sphere_tet.msh", 722), ("scikit-fem/quadratic_tri.msh", 119),
    ],
)  # fmt: skip
def test_public_meshes_take_a_matern_field(name, cells):
    mesh = read_mesh(public_data(f"meshes/{name}")).mesh
    tdim = mesh.topology.dim
    centres = np.array(middles(mesh, tdim))
    covariance = sf.Matern(1.0, 0.3 * np.ptp(centres, axis=0).max(), nu=2 - tdim / 2)
    std = sf.random_field(lagrange(mesh), covariance).std().x.array.real
    assert len(centres) == cells and ((std > 0.3) & (std < 5)).all()


def test_one_public_mesh_in_five_formats_and_one_that_is_mixed():
    forms = ("2.2", "2.2-binary", "4.1", "4.1-binary", "4.1-order2")
    first, *others = (
        places(read_mesh(public_data(f"meshes/meshio/insulated-{x}.msh"))) for x in forms
    )
    assert list(first) == ["wire", "insulation", "convection"]
    for other in others:
        for name, expected in first.items():
            assert_close(np.array(other[name]), np.array(expected), 1e-8)
    with pytest.raises(sf.InputError, match="mixed cell types"):
        read_mesh(public_data("meshes/scikit-fem/mixedtriquad.msh"))
