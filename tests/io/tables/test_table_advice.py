"""The advice in a message works: each test takes its arguments from the message itself."""

import ast
import contextlib
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf

pytestmark = pytest.mark.serial
NAN = np.nan
INDICES = {"coordinates": 0, "values": 2}


def advice_in(message):
    """Each run of complete keyword arguments in a message, as a dict."""
    found, end = [], 0
    for start in re.finditer(
        r"(?<=[Pp]ass )\w+=|(?<=with )\w+=|(?<=, )\w+=|(?<= or )\w+=", message
    ):
        for stop in range(len(message), start.end(), -1) if start.start() >= end else ():
            with contextlib.suppress(SyntaxError):
                call = ast.parse(f"dict({message[start.start() : stop]})", mode="eval")
                if message[stop - 1] in ")]}'e" and "..." not in ast.unparse(call):
                    found.append(eval(compile(call, "advice", "eval"), {"np": np}))
                    end = stop
                    break
    return found


@pytest.mark.parametrize(
    ("text", "options", "outcomes"),
    [
        ("x;u\n1;1.250\n", {}, [[1.25], [1250]]),
        ("x\tu\n1\t1,250\n", {}, [[1.25], [1250]]),
        ("id,x,u\nA,1,2\nB,2,3\nTotal,3,5\n", {}, [[2, 3], [2, 3, 5]]),
        ("x,u\n1,2\nEnd of run\nx,u\n3,4\n", {}, [[2], [4]]),
        ("Run 1\nx,u\n1,2\n1,5,2,5\n", {"lines": (2, None)}, [[2]]),
        ("id,x,u\nA,1,2\n#2,2,3\n% end,,\n", {}, [[2], [2, 3]]),
        ("x,u\n1,2\n2,open\n", {}, [[2, NAN], [2]]),
        ("x,u\n1,-\n2,open\n", {"missing": "-"}, [[NAN, NAN], [NAN]]),
        ("x,u\n1,-INF\n2,3\n", {}, [[NAN, 3]]),
        ("x,u\n?,2\n2,3\n", {}, [[3]]),
        ("x,u\n,2\n2,3\n", {}, [[3]]),
        ("x,u,s\n1,2,1\n1,3,-1\n", {"noise": "s"}, [[2]]),
        ("7,8\nx,u\n3,4\nend\n", {"lines": (1, 3)}, [[4]]),
        ("1\t\t2\t3\n10\t4\t5\n", INDICES, [[2], [3, 5]]),
        ("a b c\n1\t\t2\t3\n2\t\t4\t5\n", INDICES, [[2, 4], [3, 5]]),
        ("x  left  hand  side\n1  2  3\n", INDICES, [[3]]),
        ("id,x,u\nA,1,2\nA,2,3\n", {"repeated": "long"}, [[2, 3]]),
        (
            "VARIABLES=x,u\nZONE\n0 1\nZONE\n0 2\n", {},
            [[1], [1, 2], [[1], [2]]],
        ),
    ],
)  # fmt: skip
def test_each_piece_of_advice_leads_to_the_readings(read, text, options, outcomes):
    with pytest.raises(sf.InputError) as refusal:
        read(text, **options)
    advice = advice_in(str(refusal.value))
    assert len(advice) == len(outcomes), refusal.value
    for arguments, values in zip(advice, outcomes, strict=True):
        assert_array_equal(read(text, **options | arguments).values, values, strict=False)


@pytest.mark.parametrize(
    "text",
    [
        "Time,Load\n(s),(N)\n0.5,7\n",
        "Gauge length,50,mm\n\nDepth (m),Temp,\n0.5,7\n",
        "a,a\n0.5,7\n",
        '"TOA5","a"\n"Depth","Temp"\n"m","C"\n"Smp","Avg"\n0.5,7\n',
        "Cross head    Axial load\n0.5    7\n",
    ],
)
def test_the_columns_that_a_message_offers_can_be_chosen(read, text):
    with pytest.raises(sf.InputError, match="Cannot tell which") as refusal:
        read(text)
    offered = ast.literal_eval(re.search(r"among (\[.*\])\.", str(refusal.value))[1])
    data = read(text, coordinates=offered[:1], values=offered[1:2])
    assert data.points.tolist() == [[0.5]] and data.values.tolist() == [7]


@pytest.mark.parametrize(
    ("text", "message", "mend"),
    [
        ("x|u\n1|2\n", "delimiter=", {"delimiter": "|"}),
        ("note\n" * 600 + "x,u\n1,2\n", "lines=", {"lines": (601, None)}),
        ("id,x,u\nМост,1,2\n".encode("cp1251"), "not UTF-8.*'cp1251'", {"encoding": "cp1251"}),
        ("1,2\n", r"coordinates=\[...\] and values=", {"coordinates": [0], "values": [1]}),
        ("x,u,v\n1,2,3-4\n", r"values=\[...\]", {"values": ["u"]}),
    ],
)
def test_advice_that_needs_the_users_knowledge(read, text, message, mend):
    with pytest.raises(sf.InputError, match=message):
        read(text)
    assert read(text, **mend).values.tolist() == [2]


def test_a_warning_says_how_to_keep_a_column_that_counts(read):
    text = "load,x,T\n1,0,5.5\n2,1,6.5\n"
    with pytest.warns(sf.AccuracyWarning) as caught:
        read(text)
    (advice,) = advice_in(str(caught[0].message))
    assert read(text, **advice).values.tolist() == [[1, 5.5], [2, 6.5]]


def test_the_advice_for_a_lone_matrix(write, folder, monkeypatch):
    with pytest.raises(sf.InputError, match="matrix of one quantity") as refusal:
        sf.read_observations(write("0,11;0,12\n0,21;0,22\n"), noise=1)
    files = ast.literal_eval(re.search(r"\{.*\}", str(refusal.value))[0])
    for name, text in zip(
        files.values(), ["0;1\n0;1", "5;5\n6;6", "0,1;0,2\n0,3;0,4"], strict=True
    ):
        (folder / name).write_text(text)
    monkeypatch.chdir(folder)
    assert sf.read_observations(files, noise=1).values.tolist() == [0.1, 0.2, 0.3, 0.4]


def test_advice_on_a_dataframe_counts_its_rows():
    frame = pd.DataFrame({"id": ["A", "B", "Sum"], "x": [1, 2, 3], "u": [2.5, 3, 5.5]})
    with pytest.raises(sf.InputError, match="row 3") as refusal:
        sf.read_observations(frame, noise=1)
    assert [
        len(sf.read_observations(frame, noise=1, **x)) for x in advice_in(str(refusal.value))
    ] == [2, 3]


def test_an_error_in_the_positions_names_no_argument_that_is_for_the_readings(read, write):
    with pytest.raises(sf.InputError, match=r"In positions: .*line 3: 'far'") as refusal:
        read("t,A,B\n0,1,2\n", positions=write("name,x\nA,1\nB,far\n"))
    assert "=" not in str(refusal.value).split("far")[-1]
