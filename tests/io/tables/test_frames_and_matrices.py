"""A DataFrame, or a dict of matrices, in place of a path."""

import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf

from support import COMM

serial = pytest.mark.serial


@pytest.mark.parallel
def test_a_dataframe_takes_the_arguments_of_a_file():
    frame = pd.DataFrame(
        {
            "Y [mm]": np.float32([0.1, 2, 3]), "X [mm]": [4, 5, 6], "valid": [True, True, False],
            "u": pd.array([1.234, None, 7], "Float64"), "v": pd.array([None, 2, 3], "Int64"),
            "s": ["0.5", " 1e-3", "broken"],
        },
        index=["007", "B", "C"],
    )  # fmt: skip
    data = sf.read_observations(frame, noise="s", where={"valid": True})
    assert data.points.tolist() == [[4, float(np.float32(0.1))], [5, 2]]
    assert_array_equal(data.values, [[1.234, np.nan], [np.nan, 2]])
    assert data.sensor_names.tolist() == ["007", "B"] and data.noise[:, 0].tolist() == [0.5, 1e-3]
    with pytest.raises(sf.InputError, match="the DataFrame, row 3: 'broken'"):
        sf.read_observations(frame, noise="s")
    if COMM.size > 1:
        with pytest.raises(sf.InputError, match="different data as path"):
            sf.read_observations(frame.assign(u=COMM.rank), noise=1)
        with pytest.raises(sf.InputError, match="path must be"):
            sf.read_observations(frame if COMM.rank == 0 else None, noise=1)


@serial
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 2), min_size=1), st.sampled_from([None, ","])
)
def test_a_dataframe_keeps_every_digit(rows, decimal):
    data = sf.read_observations(pd.DataFrame(rows, columns=["x", "u"]), noise=1, decimal=decimal)
    assert_array_equal(np.column_stack([data.points, data.values]), rows)


@serial
def test_the_index_and_the_labels_of_a_dataframe():
    frame = pd.DataFrame({"x": [0.5, 1.5], "u": [7.0, 3.0], "run": [4, 4]})
    units = pd.MultiIndex.from_tuples([("x", "mm"), ("u", "N")])
    for table, options in [
        (frame.set_index(["run", "x"]), {}),
        (frame[["x", "u"]].set_axis([10, 20]), {}),
        (frame[["x", "u"]].reset_index(), {}),
        (frame[["x", "u"]].set_axis(units, axis=1), {"values": "u [N]"}),
        (pd.DataFrame(frame.to_numpy()), {"coordinates": 0, "values": 1}),
        (frame[["x", "u"]].to_dict("list"), {}),
    ]:
        data = sf.read_observations(table, noise=1, **options)
        assert data.points.tolist() == [[0.5], [1.5]] and data.values.tolist() == [7, 3]
    logged = pd.DataFrame({"A": [1.5, np.nan, 2]}, pd.date_range("2026-03-01", periods=3))
    data = sf.read_observations(logged, noise=1, positions=[0.5])
    assert_array_equal(data.values, [[1.5], [np.nan], [2]])


@serial
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame(), "empty"),
        (pd.DataFrame({"x": [1], "u": [1 + 2j]}), "not a number"),
        (pd.DataFrame({"x": [1, 2], "u": [[1, 2], [3]]}), "not a number"),
        (pd.DataFrame({"x": pd.to_datetime(["2026-03-01"]), "u": [1]}), "not a number"),
        (pd.DataFrame({"x": [1], "u": ["\ud800"]}, dtype=object), "no valid text"),
        (pd.Series([1, 2]), "path must be"),
        ({}, "do not match"),
        ({"x": [1, 2], "u": [1, 2, 3]}, "do not match"),
    ],
)
def test_what_is_no_table_of_numbers_is_refused(table, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read_observations(table, noise=1)


@serial
@pytest.mark.long
def test_reading_a_file_needs_no_pandas(write):
    code = (
        "import sys; sys.modules['pandas'] = None; from mpi4py import MPI; import statfem_dolfinx\n"
        "print(statfem_dolfinx.read_observations(sys.argv[1], noise=1).values)"
    )
    command = [sys.executable, "-c", code, write("x,u\n1,2\n")]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "[2.]\n"


# The value at (x, y) is x + y / 10. The first row and one more cell lie beside the specimen.
X, Y = "NaN;NaN;NaN\n1;2;3\n1;NaN;3\n", "NaN;NaN;NaN\n5;5;5\n6;NaN;6\n"
U = "NaN;NaN;NaN\n1,5;2,5;3,5\n1,6;NaN;3,6\n"


def assert_is_the_field(data):
    assert data.points.tolist() == [[1, 5], [2, 5], [3, 5], [1, 6], [3, 6]]
    assert data.values.tolist() == [1.5, 2.5, 3.5, 1.6, 3.6]


@pytest.mark.parallel
def test_matrices_in_a_file_each(write):
    files = {"x": write(X), "y": write(Y), "u": write(U)}
    assert_is_the_field(sf.read_observations(files, noise=1))
    quality = np.array([[0, 0, 0], [1, 1, 1], [-1, 1, -1]])
    data = sf.read_observations({**files, "q": quality}, noise=1, where={"q": 1})
    assert data.values.tolist() == [1.5, 2.5, 3.5]


@serial
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (U, {}),
        (U.replace("NaN", ""), {}),
        (U.replace("\n", ";\r\n"), {}),
        (U.replace("NaN", "n. def."), {"missing": "n. def."}),
        (U.replace("NaN", "0"), {"missing": 0}),
        (U.replace("NaN", "").replace(";", "\t"), {}),
        (U.replace(";", "  "), {}),
        ("U in mm, stage 4\n# masked\n" + U.replace(",", ".").replace(";", ", "), {}),
    ],
)
def test_one_matrix_on_a_grid_that_vectors_give(write, text, options):
    matrices = {"x": [1, 2, 3], "y": [4, 5, 6], "u": write(text)}
    assert_is_the_field(sf.read_observations(matrices, noise=1, **options))


@serial
def test_a_last_column_of_empty_cells_keeps_its_place(write):
    data = sf.read_observations({"x": [1, 2], "y": [5, 6], "u": write("7;\n8;\n")}, noise=1)
    assert data.points.tolist() == [[1, 5], [1, 6]] and data.values.tolist() == [7, 8]


@serial
def test_matrices_that_are_labelled_ragged_or_in_a_workbook(write):
    def labelled(text):
        return ";0;1;2\n" + "".join(f"{i};{row}\n" for i, row in enumerate(text.split()))

    def ragged(text):
        return text.replace("NaN;NaN;NaN\n", "").replace("NaN;", "")

    def workbook(text):
        book = openpyxl.Workbook()
        for row in text.replace(",", ".").split():
            book.active.append([x if x == "NaN" else float(x) for x in row.split(";")])
        return book

    for form in (labelled, ragged, workbook):
        files = {"x": write(form(X)), "y": write(form(Y)), "u": write(form(U))}
        assert_is_the_field(sf.read_observations(files, noise=1))


@serial
@pytest.mark.parametrize(
    ("u", "message"),
    [
        ("1;2;3\n", "do not match"),
        ("1;2;3\n1;2\n1;2;3\n", "differ in length"),
        ("1;2;3\n1;2;3\n1;oops;3\n", "line 3: 'oops'"),
        ("1;2;3\n1;2;3\n1;2;3\n", "a coordinate is missing"),
        ("NaN;NaN;NaN\n" * 3, "every value is missing"),
        ("no numbers\n", "no matrix"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(write, u, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read_observations({"x": write(X), "y": write(Y), "u": write(u)}, noise=1)
