"""Abaqus input files."""

from contextlib import nullcontext
from pathlib import Path

import pytest

import statfem_dolfinx as sf

ABAQUS = (Path(__file__).parents[1] / "fixtures/bricks.inp").read_text()


def test_abaqus_instances_sets_and_surfaces(read, folder):
    def write(path):
        head, tail = ABAQUS.split("*Element")
        (folder / "nodes.txt").write_text(head)
        path.write_text(f"*include, input=nodes.txt\n*Element{tail}")

    with pytest.warns(sf.AccuracyWarning, match="2 parts"):
        data = read("job.inp", write)
    assert data.places == {
        "A.Steel": [[1, 0.5, 0.5]], "B.Steel": [[9.5, 1, 0.5]], "A.Top": [[1, 0.5, 1]],
        "B.Top": [[9.5, 1, 1]], "Load": [[9.5, 2, 0.5]], "Pin": [[2, 1, 0]],
    }  # fmt: skip


def test_an_eight_node_quadrilateral_keeps_its_curved_side(read):
    nodes = "1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,-.3\n6,1,.5\n7,.5,1\n8,0,.5\n"
    data = read("a.inp", f"*Node\n{nodes}*Element, type=CPE8R\n1,1,2,3,4,5,6,7,8\n")
    assert data.size() == pytest.approx(1 + 2 / 3 * 0.3)


NODES = "*Node\n1,0,0\n2,3,0\n3,3,3\n4,0,3\n"
HALVES = NODES + "*Element, type=CPS3\n1,1,2,3\n2,1,3,4\n"


@pytest.mark.parallel
def test_sets_of_one_name_in_a_part_and_in_the_assembly_stay_apart(read):
    text = f"""*Part, name=P\n{HALVES}*Elset, elset=Set-1\n1\n*Elset, elset=Only\n2
*Nset, nset=Edge\n1,2\n*Surface, name=Surf-1\n1, S2\n*End Part
*Assembly\n*Instance, name=P-1, part=P\n*End Instance
*Elset, elset=Set-1, instance=P-1\n2\n*Nset, nset=Edge, instance=P-1\n3,4
*Surface, name=Surf-1\nP-1.2, S3\n*End Assembly\n"""
    assert read("a.inp", text).places == {
        "Set-1": [[1, 2]], "P-1.Set-1": [[2, 1]], "Only": [[1, 2]], "Edge": [[1.5, 3]],
        "P-1.Edge": [[1.5, 0]], "Surf-1": [[0, 1.5]], "P-1.Surf-1": [[3, 1.5]],
    }  # fmt: skip


def test_a_surface_and_a_node_set_of_one_name_are_one_group_only_if_they_agree(read):
    text = HALVES + "*Surface, name=A\n1, S1\n*Nset, nset=A\n3,4\n"
    assert read("a.inp", text).places == {"A": [[1.5, 0]], "A:nodes": [[1.5, 3]]}
    assert read("a.inp", text.replace("A\n3,4", "A\n1,2")).places == {"A": [[1.5, 0]]}


@pytest.mark.parametrize(
    ("text", "message", "places"),
    [
        (HALVES + "*Nset, nset=A\n1,2,77\n", "1 number.* such as 77", {"A": [[1.5, 0]]}),
        (HALVES + "*Nset, nset=A\n77\n", "such as 77", {}),
        (HALVES + "*Elset, elset=A\n1,9\n", "such as 9", {"A": [[2, 1]]}),
        (HALVES + "*Elset, elset=A\n1,B\n", "set B is used but not", {"A": [[2, 1]]}),
        (HALVES + "*Element, type=U1, elset=A\n5,1,2\n", "unknown type U1", {}),
        (NODES + "*Element, type=CPS3\n1,1,2,3,4\n2,1,3,4,0\n", "more than 3 nodes", {}),
        (NODES + "*Element, type=CPS3\n1,1,2,\n3,4\n2,1,3,4\n", "more than 3 nodes", {}),
        ("*Node\n3,8,8\n" + HALVES, "such as 3 are defined again", {}),
        (
            NODES + "5,1.5,1.5\n*Element,type=CPS6\n1,1,2,3,0,0,5\n2,1,3,4,5,0,0\n*Nset, nset=A\n5",
            "only mid-side nodes", {},
        ),
        (HALVES + "*Node\n7,9,9\n*Element, type=D, elset=A\n3,0,7,3\n4,3,7,0\n", None, {}),
        (HALVES + "*Element, type=CONN2D2\n1, P-1.1, P-1.2\n", None, {}),
        (HALVES + NODES, None, {}),
        (HALVES + "*Elset, elset=A, generate\n2, 99999999999\n", None, {"A": [[1, 2]]}),
    ],
)  # fmt: skip
def test_a_harmless_oddity_brings_a_warning_at_most(read, text, message, places):
    with pytest.warns(sf.AccuracyWarning, match=message) if message else nullcontext():
        data = read("a.inp", text)
    assert data.middles() == [[1, 2], [2, 1]] and data.places == places
    data.assert_straight()


@pytest.mark.parametrize("rows", ["1,1,2\n2,1,3,4\n", "1,1,2,3,2,1,3,4\n"])
def test_elements_that_run_into_each_other_are_refused(read, rows):
    with pytest.raises(sf.InputError, match="does not have 3 nodes"):
        read("a.inp", f"{NODES}*Element, type=CPS3\n{rows}")


def test_nodes_in_cylindrical_coordinates(read):
    text = "*Node, system=C\n1,0,0\n2,3,0\n3,6,90\n*Element, type=CPS3\n1,1,2,3\n"
    assert read("a.inp", text).middles() == [[1, 2]]
