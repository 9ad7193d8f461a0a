"""Nastran bulk data."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import statfem_dolfinx as sf

NASTRAN = (Path(__file__).parents[1] / "fixtures/plate.bdf").read_text()


PLACES = {"skin": [[1, 1]], "8": [[3, 1]], "9": [[0, 1]], "SET3 4": [[4, 1]]}
TRIANGLE = "GRID,1,,0.,0.,0.\nGRID,2,,3.,0.,0.\nCTRIA3,1,6,1,2,3\n"


@pytest.mark.parallel
def test_small_large_and_free_fields_with_properties_and_sets(read):
    data = read("a.bdf", NASTRAN)
    assert data.places == PLACES and data.physical_groups["skin"].tag == 7
    assert data.size() == pytest.approx(8)


def test_included_files(read, folder):
    def write(path):
        head, tail = NASTRAN.split("CORD2C")
        (folder / "sub").mkdir()
        (folder / "sub/rest.inc").write_text("CORD2C" + tail)
        path.write_text("INCLUDE 'absent case control'\n" + head + "include 'sub\\\n  rest.inc'\n")

    assert read("a.nas", write).places == PLACES


@pytest.mark.parametrize(
    "third",
    [
        "GRID,3,,0.,3.,6.",
        "GRID*,3,,0.,3.,.6+1",
        "GRID*,3,,0.,3.,*A\n*A,6.",
        "GRID,3,1,3.,0.,1.\nCORD2R,1,,0.,0.,5.,0.,0.,9.\n,0.,1.,7.",
        "GRDSET,,1\nGRID,3,,3.,90.,6.\nCORD2C,1,,0.,0.,0.,0.,0.,1.,+A\n+A,1.,0.,0.",
        "GRID,3,2,3.,90.,90.\nCORD2S,2,1,0.,0.,2.,0.,0.,3.\n,1.,0.,2.\n"
        "CORD2R,1,0,0.,0.,4.,0.,0.,5.,1.,0.,4.",
        "GRID,4,,0.,1.,0.\nCORD1R,9,1,2,4\nGRID,3,9,3.,6.,0.",
    ],
)
def test_a_point_in_each_kind_of_coordinate_system(read, third):
    assert read("a.bdf", TRIANGLE + third).middles() == [[1, 1, 2]]


@pytest.mark.parametrize(
    "comment",
    [
        "$ANSA_NAME_COMMENT;6;PSHELL;top skin;;NO;NO;",
        '$HMNAME PROP                   6"top skin" 4',
        '$ Pset: "top skin" will be imported as: "pshell.6"',
        "$*  Property: top skin\nPSHELL         6       1      .1",
        "$ Elements and Element Properties for region : top skin\nPSHELL   6       1",
    ],
)
def test_names_from_the_comments_of_preprocessors(read, comment):
    assert read("a.bdf", f"{comment}\n{TRIANGLE}GRID,3,,0.,3.").places == {"top skin": [[1, 1]]}


def test_mid_side_nodes_may_be_left_out(read):
    text = TRIANGLE.replace("CTRIA3,1,6,1,2,3", "CTRIA6,1,6,1,2,3,4") + "GRID,3,,0.,3.\n"
    assert read("a.bdf", text + "GRID,4,,1.5,-1.").size() == pytest.approx(4.5 + 2)


@pytest.mark.parametrize("form", ["fixed-small", "fixed-large"])
def test_what_meshio_writes(read, form):
    corners = np.array([[0, 0, 0], [4, 0, 0], [0, 4, 0], [0, 0, 4.0]])
    middles = corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)
    mesh = meshio.Mesh(np.vstack([corners, middles]) - 2, [("tetra10", [range(10)])])
    data = read("a.nas", lambda path: mesh.write(path, point_format=form, cell_format=form))
    assert data.middles() == [[-1, -1, -1]] and data.places == {}
    data.assert_straight()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NASTRAN.partition("ENDDATA")[0], "no ENDDATA"),
        (NASTRAN.replace("CELAS2", "CQDMEM"), "CQDMEM.* left out"),
    ],
)
def test_what_may_be_missing_is_pointed_out(read, text, message):
    with pytest.warns(sf.AccuracyWarning, match=message):
        assert read("a.bdf", text).places == PLACES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIANGLE, "GRID 3 is used but not defined"),
        (TRIANGLE + "GRID,3,4,0.,3.", "system 4 is not defined"),
        (TRIANGLE + "GRID,3,4,0.,3.\nCORD1R,4,1,2,3", "defined through itself"),
        (TRIANGLE + "GRID 3 0. 3. 0.", "GRID 3 is used but not defined"),
        (TRIANGLE + "GRID,3,,0.,3.\n=,*1,=,*1.", "replicates"),
        ("x y\n1 2\n", "no GRID entry"),
    ],
)
def test_a_faulty_deck_is_refused(read, text, message):
    with pytest.raises(sf.InputError, match=message):
        read("a.bdf", text)
