"""Mixed cells, prisms, pyramids and polygons become a conforming mesh of simplices."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*were split into")
MIXED = (Path(__file__).parent / "fixtures/mixed.inp").read_text()
TYPES = {4: "C3D4", 5: "C3D5", 6: "C3D6", 8: "C3D8"}


def abaqus(points, cells, types=TYPES):
    """The text of a file with these cells, each in a set named by its number of nodes."""
    lines = ["*Node", *(", ".join(map(str, [k + 1, *x])) for k, x in enumerate(points))]
    for k, nodes in enumerate(cells):
        lines += [f"*Element, type={types[len(nodes)]}, elset=n{len(nodes)}"]
        lines += [", ".join(str(x + 1) for x in [k, *nodes])]
    return "\n".join(lines)


def hexahedra(*counts):
    """The points and cells of a grid on the unit cube."""
    index = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    offsets = [index[i, j, k] for k in (0, 1) for i, j in ring]
    points = np.indices(index.shape).reshape(3, -1).T / counts
    return points, index[:-1, :-1, :-1].reshape(-1, 1) + offsets


@pytest.mark.parallel
def test_solids_of_three_types_keep_their_volumes_and_groups(read):
    with pytest.warns(sf.AccuracyWarning, match="into 11 tetrahedra.*volume is unchanged"):
        data = read("a.inp", MIXED)
    sizes = {name: data.size(name) for name in data.physical_groups}
    # The nodes of "walls" also cover half of the floor, which is not a face of the file.
    assert sizes == pytest.approx(
        {"cube": 1, "roof": 1 / 3, "ramp": 0.5, "slope": 2**0.5, "walls": 2}
    )
    assert data.surface() == pytest.approx(4 + 5**0.5 + 2 + 2**0.5)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_any_numbering_and_mixture_fills_the_cube_without_an_unmatched_face(
    tmp_path_factory, inspect, seed
):
    rng, (points, boxes) = np.random.default_rng(seed), hexahedra(3, 3, 3)
    points += rng.uniform(-0.1, 0.1, points.shape) * ((points > 0) & (points < 1))
    cells, faces = (
        [],
        [[0, 1, 2, 3], [7, 6, 5, 4], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    )
    # Columns of prisms, with a last layer whose hexahedra meet their triangles.
    for k, (box, kind) in enumerate(zip(boxes, rng.integers(4, size=9).repeat(3), strict=True)):
        if kind == 0 and k % 3 < 2:
            cells += [box[[0, 1, 2, 4, 5, 6]], box[[0, 2, 3, 4, 6, 7]]]
        elif kind == 1:  # prisms in the form of collapsed hexahedra
            cells += [box[[0, 1, 3, 3, 4, 5, 7, 7]], box[[1, 2, 3, 1, 5, 6, 7, 5]]]
        elif kind == 2:
            cells += [[*box[face], len(points)] for face in faces]
            points = np.vstack([points, points[box].mean(axis=0)])
        else:
            cells.append(box if rng.random() < 0.5 else np.roll(box, 4))
    order, unit = rng.permutation(len(points)), 10.0 ** rng.integers(-9, 9)
    path = tmp_path_factory.mktemp("cube") / "a.inp"
    path.write_text(abaqus(unit * points[np.argsort(order)], [order[x] for x in cells]))
    data = inspect(path, scale=1 / unit)
    assert [data.size(), data.surface()] == pytest.approx([1, 6], rel=1e-12)


def test_thin_twisted_cells_are_cut_through_the_centres_of_their_faces(read):
    points, boxes = hexahedra(3, 3, 2)
    points[:, 2] = 1e-3 * points[:, 2] + points[:, 0] * points[:, 1]
    cells = [
        *boxes[2:],
        *(x[y] for x in boxes[:2] for y in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])),
    ]
    order = np.random.default_rng(0).permutation(len(points))
    data = read("a.inp", abaqus(points[np.argsort(order)], [order[x] for x in cells]))
    assert data.size() == pytest.approx(1e-3, rel=1e-9)
    assert data.surface() == pytest.approx(2 * 1.2808, rel=0.02)  # twice the saddle's area


def test_a_warped_face_between_two_groups_leaves_each_its_volume(read):
    points, (box,) = hexahedra(1, 1, 1)
    points[box[6], 2] += 0.6  # the bilinear face rises by a quarter of that on average
    data = read("a.inp", abaqus([*points, (0, 0, 4)], [box, [*box[4:], 8]]))
    assert [data.size("n8"), data.size("n5")] == pytest.approx([1.15, 1.05])


def test_the_warning_gives_a_change_of_area(read):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 1), (0, 1, 0), (-1, 0, 0)]
    with pytest.warns(sf.AccuracyWarning, match=r"change the area by \+4.\d%"):
        data = read("a.inp", abaqus(points, [range(4), [0, 3, 4]], {3: "S3", 4: "S4"}))
    # The saddle z = xy has the area 1.2808, and its two triangles have 1.3660.
    assert data.size("n4") == pytest.approx((1 + 3**0.5) / 2)


def test_a_folded_prism_is_refused(read):
    with pytest.raises(sf.InputError, match="flat or folded"):
        read("a.inp", MIXED.replace("3, 7, 11", "7, 3, 11"))


@pytest.mark.parallel
def test_plane_cells_that_are_mixed_collapsed_or_not_convex(read):
    points = [(0, 0), (4, 0), (1, 1), (0, 4), (4, 4), (6, 2)]
    text = abaqus(points, [[1, 2, 3, 0], [1, 4, 4, 2], [2, 4, 3], [1, 5, 4]], {3: "S3", 4: "S4"})
    data = read("a.inp", text + "\n*Surface, name=left\n1, E3\n")
    assert len(data.middles()) == 5 and data.places["left"] == [[0, 2]]
    assert [data.size("n4"), data.size("n3")] == pytest.approx([4 + 6, 6 + 4])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(5, 30))
def test_any_star_shaped_polygon_in_space_keeps_its_area_and_outline(
    tmp_path_factory, inspect, seed, count
):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("star") / "a.obj"
    ring = rng.uniform(0.1, 1, count) * np.exp(2j * np.pi * np.arange(count) / count)
    ring = np.insert(ring, 1, ring[:2].mean())  # a corner in line with its neighbours
    points = np.column_stack([ring.real, ring.imag]) @ np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    face = " ".join(str(k + 1) for k in range(count + 1))
    path.write_text("".join(f"v {x} {y} {z}\n" for x, y, z in points) + f"g star\nf {face}\n")
    data, following = inspect(path), np.roll(ring, -1)
    assert data.size("star") == pytest.approx((ring.conj() * following).imag.sum() / 2)
    assert data.surface() == pytest.approx(np.abs(following - ring).sum())


def test_curved_plane_cells_keep_their_sides(read):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.3), (1.1, 0.5), (0.5, 1), (0, 0.5), (2, 0.5)]
    data = read("a.inp", abaqus(points, [range(8), [1, 8, 2]], {3: "CPS3", 8: "CPS8"}))
    assert [data.size("n8"), data.size("n3")] == pytest.approx([1 + 0.8 / 3, 0.5 - 0.2 / 3])


@pytest.mark.parallel
def test_a_mid_side_node_may_be_the_corner_of_smaller_cells(read):
    points = [
        (0, 0),
        (2, 0),
        (2, 2),
        (0, 2),
        (1, 0),
        (2, 1),
        (1, 2),
        (0, 1),
        (3, 0),
        (3, 1),
        (3, 2),
    ]
    text = abaqus(points, [range(8), [1, 8, 9, 5], [5, 9, 10, 2]], {4: "CPS4", 8: "CPS8"})
    with pytest.warns(sf.AccuracyWarning, match=r"1 mid-side node.* such as \(2, 1, 0\)"):
        data = read("a.inp", text)
    assert [data.size("n8"), data.size("n4")] == pytest.approx([4, 2])


def test_neighbours_that_disagree_about_a_mid_side_node_get_the_first(read):
    points = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1), (2, 2), (2, 1), (1, 2), (1.1, 1.1)]
    with pytest.warns(sf.AccuracyWarning, match="do not agree"):
        data = read("a.inp", abaqus(points, [range(6), [1, 6, 2, 7, 8, 9]], {6: "CPS6"}))
    data.assert_straight()
    assert data.middles() == [[0.666666667] * 2, [1.333333333] * 2]


def test_straight_and_curved_cells_of_one_shape_are_not_split(read):
    points = [
        (0, 0),
        (1, 0),
        (1, 1),
        (0, 1),
        (0.5, 0),
        (1.3, 0.5),
        (0.5, 1),
        (0, 0.5),
        (2, 0),
        (2, 1),
    ]
    data = read("a.inp", abaqus(points, [range(8), [1, 8, 9, 2]], {4: "CPS4", 8: "CPS8"}))
    assert data.mesh.topology.cell_name() == "quadrilateral"
    assert [data.size("n8"), data.size("n4")] == pytest.approx([1.2, 0.8])


@pytest.mark.parametrize(
    ("name", "order", "is_incomplete"),
    [
        ("a.msh", 2, 0),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in (
                ("a.msh", 1, 0), ("a.msh", 2, 1), ("a.med", 1, 0), ("a.med", 2, 1), ("a.bdf", 2, 1),
                ("a.vtk", 2, 1), ("a.inp", 1, 0),
            )
        ),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The cells of type pyramid in .*(bdf|vtk)")
def test_a_cylinder_that_gmsh_fills_with_all_four_solids(read, gmsh, name, order, is_incomplete):
    def write(path):
        occ = gmsh.model.occ
        top = occ.extrude([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 1, [2], recombine=True)[0]
        occ.extrude([top], 0, 0, 1)
        occ.synchronize()
        gmsh.model.mesh.setRecombine(2, 1)
        for dim, tag in ((3, 1), (3, 2), (2, 1)):
            gmsh.model.addPhysicalGroup(dim, [tag], 10 * dim + tag, str(10 * dim + tag))
        options = {"MeshSizeMin": 0.4, "MeshSizeMax": 0.4, "RecombinationAlgorithm": 0}
        options |= {"ElementOrder": order, "SecondOrderIncomplete": is_incomplete}
        for key, value in (options | {"SaveElementTagType": 2, "BdfFieldFormat": 2}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))

    with pytest.warns(sf.AccuracyWarning, match="(of type.*){4}"):
        data = read(name, write)
    area = data.size("21")  # a straight mesh has a polygon of 16 sides for the circle
    assert area == pytest.approx(np.pi if order == 2 else 8 * np.sin(np.pi / 8), rel=1e-4)
    tolerance = 1e-3 if order == 2 else 0.02
    assert [data.size("31"), data.size("32")] == pytest.approx([area, area], rel=tolerance)
    assert data.surface() == pytest.approx(2 * area + 4 * np.pi, rel=tolerance)
