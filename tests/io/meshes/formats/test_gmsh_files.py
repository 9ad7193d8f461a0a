"""Gmsh files, and what Gmsh writes in other formats."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import statfem_dolfinx as sf

# A 2 by 1 strip of four triangles, with gaps in the numbers and a node that nothing uses.
GMSH = (Path(__file__).parents[1] / "fixtures/strip.msh").read_text()


@pytest.mark.parallel
@pytest.mark.parametrize("ghosts", [dmesh.GhostMode.none, dmesh.GhostMode.shared_facet])
def test_gmsh_groups_with_and_without_names(read, ghosts):
    data = read("strip.MSH", GMSH.replace("\n", "\r\n"), scale=3, ghost_mode=ghosts)
    assert data.places == {
        "Stahl": [[1, 2], [2, 1]], "soft": [[5, 1]], "left end": [[0, 1.5]], "6": [[3, 1.5]],
        "9": [[6, 3]],
    }  # fmt: skip
    _, cell_tags, facet_tags, ridge_tags, peak_tags, groups = data.result
    assert (cell_tags.dim, facet_tags.dim, ridge_tags.dim, peak_tags) == (2, 1, 0, None)
    assert data.middles(1, facet_tags.find(groups["left end"].tag)) == [[0, 1.5]]
    assert [data.measure(x).integral_type() for x in ("left end", "6")] == [
        "exterior_facet", "interior_facet",
    ]  # fmt: skip
    with pytest.raises(sf.InputError, match=r"no group 'steel'.*'Stahl'"):
        data.measure("steel")


def box(gmsh, cells, options):
    """Mesh a box of 2 by 1 by 1, with the groups "body" and "end" at x = 2."""
    for key, value in (options | {"MeshSizeMin": 1}).items():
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


SERENDIPITY = {"ElementOrder": 2, "SecondOrderIncomplete": 1}


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "ElementOrder": 2, "SaveAll": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "ElementOrder": 3, "Binary": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 2.2, "ElementOrder": 2, "Binary": 1}),
        ("a.msh", "tetrahedron", {"MshFileVersion": 4.1, "SaveParametric": 1, "NbPartitions": 2}),
        *(
            ("a.msh", "tetrahedron", {"SaveParametric": 1, "ElementOrder": 2} | options)
            for options in (
                {"MshFileVersion": 2.2}, {"MshFileVersion": 2.2, "Binary": 1},
                {"MshFileVersion": 4.0}, {"MshFileVersion": 4.1, "Binary": 1},
            )
        ),
        ("a.msh", "hexahedron", {"MshFileVersion": 2.2, "ElementOrder": 2}),
        *((f"a.{x}", "hexahedron", SERENDIPITY) for x in ("msh", "inp", "med")),
        *((f"a.{x}", "hexahedron", {"ElementOrder": 2}) for x in ("inp", "med")),
        *((f"a.{x}", "tetrahedron", {"ElementOrder": 2}) for x in ("inp", "med")),
        *(
            ("a.bdf", cells, SERENDIPITY | {"BdfFieldFormat": form, "SaveElementTagType": 2})
            for cells, form in (("hexahedron", 0), ("hexahedron", 1), ("tetrahedron", 2))
        ),
    ],
)  # fmt: skip
def test_what_gmsh_itself_writes(read, gmsh, name, cells, options):
    def write(path):
        box(gmsh, cells, options)
        gmsh.write(str(path))

    data = read(name, write)
    assert data.mesh.topology.cell_name() == cells
    assert data.mesh.geometry.cmaps[0].degree == options.get("ElementOrder", 1)
    data.assert_straight(1e-5 if name == "a.bdf" else 1e-9)  # a small field has 8 characters
    right = dmesh.locate_entities_boundary(data.mesh, 2, lambda x: np.isclose(x[0], 2))
    body, end = ("4", "8") if name == "a.bdf" else ("body", "end")
    assert data.places[end] == data.middles(2, right)
    assert data.places[body] == data.middles(3)


def test_cells_of_an_order_that_dolfinx_lacks_keep_their_corners(read, gmsh):
    def write(path):
        box(gmsh, "hexahedron", {"ElementOrder": 3})
        gmsh.write(str(path))

    with pytest.warns(sf.AccuracyWarning, match="read as cells of order 1"):
        data = read("a.msh", write)
    assert [data.size("body"), data.size("end")] == pytest.approx([2, 1])
