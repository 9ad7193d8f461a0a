"""What the columns of a table mean. test_table_forms.py has the ways to write one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf

from support import COMM, assert_close, public_data

serial = pytest.mark.serial


@serial
@pytest.mark.parametrize(
    "header",
    [
        "a,y,x,b",
        '\ufeffa, "Y [mm]", X [mm] ,b',
        "x-shift,y-coordinate (m),pos_x,y-shift",
        "a,y_km,x_km,b",
        'a,y / µm,"X in µm",b',
    ],
)
def test_coordinates_are_found_by_header_and_the_rest_are_values(read, header):
    data = read(f"{header}\n1,2,3,4\n\n,6,7e0, NaN\n")
    assert_array_equal(data.points, [[3, 2], [7, 6]])
    assert_array_equal(data.values, [[1, 4], [np.nan, np.nan]])


@serial
@pytest.mark.parametrize("header", ["uy,ux", "V [mm],U [mm]", "y-shift,x-shift", "U2,U1"])
def test_components_are_sorted_like_the_coordinates_unless_they_are_chosen(read, header):
    text = f"y,x,{header}\n1,2,3,4\n"
    assert read(text).values.tolist() == [[4, 3]]
    assert read(text, values=[2, 3]).values.tolist() == [[3, 4]]


@serial
def test_columns_by_name_or_index(read):
    text = "name,East [m],north,U,u\nwell,1,2,3,4\n"
    data = read(text, coordinates=["east", 2], values=["u", "U"], name="wells")
    assert data.points.tolist() == [[1, 2]] and data.values.tolist() == [[4, 3]]
    assert data.sensor_names.tolist() == ["well"] and data.name == "wells"
    assert read("Run 3 of 5a\n1 2\n3 4\n", coordinates=0, values=-1).values.tolist() == [2, 4]


@serial
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.5\t\t3.5\t9\n1.5\t\t4.5\t9\n", {"values": 2}),
        ("0.5\t\t3.5\t9\n1.5\t7\t4.5\t\n", {"values": 2}),
        ("0,5\t \t3,5\n1,5\t \t4,5\n", {"values": 2}),
        ("\t0.5\t3.5\n\t1.5\t4.5\n", {"coordinates": 1, "values": 2}),
        ("0.5, , 3.5, 9\n1.5, , 4.5, 9\n", {"values": 2}),
        ("0.5; ; 3.5; 9\n1.5; ; 4.5; 9\n", {"values": 2}),
        ("# a b c\n0.5\t\t3.5\t9\n1.5\t\t4.5\t9\n", {"values": 2, "delimiter": "\t"}),
        ("x\ta\tb\tc\n0.5\t\t3.5\t9\n1.5\t\t4.5\t\n", {"values": "b"}),
        ("x\t\tb\n0.5\t\t3.5\n1.5\t\t4.5\n", {"values": 2}),
        ("#\tx\tb\n1\t0.5\t3.5\n2\t1.5\t4.5\n", {"coordinates": "x", "values": "b"}),
    ],
)
def test_an_empty_cell_keeps_its_column(read, text, options):
    data = read(text, **{"coordinates": 0, **options})
    assert data.points.tolist() == [[0.5], [1.5]] and data.values.tolist() == [3.5, 4.5]


@serial
@pytest.mark.parametrize(
    ("title", "cells", "names"),
    [
        ("Sensor", [1, 2, 3], ["1", "2", "3"]),
        ("Gauge", [101, 205, 17], ["101", "205", "17"]),
        ("Node Number", [4, 9, 11], ["4", "9", "11"]),
        ("SUBSET_ID", [0, 1, 2], ["0", "1", "2"]),
        ("Point", ["1.0", "2.0", "3.0"], ["1.0", "2.0", "3.0"]),
        ("No.", [1, 2, 4], None),
        ("index", [5, 6, 7], None),
        ("", [0, 2, 3], None),
        ("Unnamed: 0", [0, 1, 2], None),
    ],
)
@pytest.mark.parametrize("repeated", [False, "wide"])
def test_a_column_that_numbers_the_rows_is_no_reading(read, title, cells, names, repeated):
    rows = "".join(f"{cell},{i / 2},{5 + i},{6 - i}\n" for i, cell in enumerate(cells))
    data = read(f"{title},x,a,b\n{rows}", repeated=repeated)
    assert (data.values if repeated else data.values.T).tolist() == [[5, 6, 7], [6, 5, 4]]
    assert (None if data.sensor_names is None else data.sensor_names.tolist()) == names


@serial
def test_numbering_beside_names_and_in_long_form(read):
    data = read("Nr,Name,Channel,x,u\n1,A,3,0.5,7\n2,B,4,1.5,9\n")
    assert data.sensor_names.tolist() == ["A", "B"] and data.values.tolist() == [7, 9]
    text = "row,sensor,x,u\n0,1,0,5.5\n1,2,1,6.5\n2,3,2,1\n3,1,0,5\n4,2,1,6\n5,3,2,2\n"
    assert read(text, repeated="long").values.tolist() == [[5.5, 6.5, 1], [5, 6, 2]]
    with pytest.raises(sf.InputError, match="column of values"):
        read("id,x\n1,0.5\n2,1.5\n")


@serial
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Pozycja,x,T\n1,0,5.5\n2,1,6.5\n3,2,1\n", {}),
        ("x,T,lp\n0,5.5,1\n1,6.5,2\n2,1,3\n3,1,4\n4,1,5\n", {}),
        ("x,T,sensor no,channel\n0,5.5,1,12\n1,6.5,2,40\n2,1,3,7\n", {}),
        ("1 0 5.5\n2 1 6.5\n3 2 1\n", {"coordinates": 1}),
    ],
)
def test_a_column_that_only_seems_to_number_the_rows_is_left_out_aloud(read, text, options):
    with pytest.warns(sf.AccuracyWarning, match="seem to number the rows"):
        assert read(text, **options).values.tolist()[:3] == [5.5, 6.5, 1]


@serial
@pytest.mark.parametrize("header", ["x,u,v", "x,a [N],b", "x,ux,uy", "x,run1,run2", "x,ex,ey"])
def test_readings_that_happen_to_count_are_kept(read, header):
    rows = "".join(f"{i},{i + 1},0.5\n" for i in range(6))
    assert read(f"{header}\n{rows}").values[:, 0].tolist() == [1, 2, 3, 4, 5, 6]


@serial
def test_names_stay_as_written_and_remarks_are_left_out_aloud(read):
    with pytest.warns(sf.AccuracyWarning, match=r"Left out \['remark'\]"):
        data = read("ID,x,gauge,remark\n007,1,20,loose\n1E3,2,30,\n")
    assert data.sensor_names.tolist() == ["007", "1E3"] and data.values.tolist() == [20, 30]


@serial
def test_noise_columns_filters_missing_marks_and_scales(read):
    text = "x,u,v,su,sv,state\n1,10,-99,1,,ok\n?,0,0,-1,-1,ok\n3,-,60,2,3,ok\n4,oops,0,1,1,bad\n"
    where = {"state": "ok", "su": lambda s: s >= 0}
    data = read(
        text, noise=["su", "sv"], where=where, missing=[-99, "-"], coordinate_scale=10,
        value_scale=0.5,
    )  # fmt: skip
    assert data.points.tolist() == [[10], [30]]
    assert_array_equal(data.values, [[5, np.nan], [np.nan, 30]])
    assert_array_equal(data.noise, [[0.5, np.nan], [1, 1.5]])
    data = read(
        "x,u,v,s,load\n1,2,3,4,1e3\n5,6,7,8,1000\n9,9,9,9,0", noise="s", where={"load": 1e3}
    )
    assert data.noise.tolist() == [[4, 4], [8, 8]] and data.values.shape == (2, 2)


@serial
def test_columns_in_different_units_are_pointed_out(read):
    with pytest.warns(sf.AccuracyWarning, match="different units"):
        read("x,u,s\nm,mm,µm\n1,2,3\n", noise="s")


@serial
@given(st.integers(0, 10**6))
def test_long_and_wide_forms_give_the_same_repeated_readings(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("repeats") / "table.txt"
    readings, sensors, components = rng.integers(1, 4, 3)
    x, values = rng.random(sensors), rng.normal(size=(readings, sensors, components))
    expected = values[..., 0] if components == 1 else values
    titles = [[f"{'abc'[c]}{r}" for c in range(components)] for r in range(readings)]
    np.savetxt(path, np.column_stack([x, *values]), header=" ".join(["x", *np.ravel(titles)]))
    wide = sf.read_observations(path, noise=1, values=titles, repeated="wide")

    run, sensor = np.indices((readings, sensors)).reshape(2, -1)
    # The first reading fixes the sensors' order, and the readings come in theirs.
    order = np.argsort(run + (run > 0) * rng.random(len(run)) / 2, kind="stable")
    rows = np.column_stack([run, x[sensor], values[run, sensor]])[order]
    np.savetxt(path, rows, header=" ".join(["run", "x", *titles[0]]))
    labelled = sf.read_observations(path, noise=1, repeated="long", reading="run")
    counted = sf.read_observations(path, noise=1, repeated="long", values=titles[0])
    for data in (wide, labelled, counted):
        assert data.repeated
        assert_array_equal(data.points[:, 0], x)
        assert_array_equal(data.values, expected)


@serial
def test_gaps_in_long_form_and_times_as_headers(read):
    text = "name,x,t,u,s\nB,2,0,1,.1\nA,1,0.0,2,.2\nA,1,5,3,.3\n"
    data = read(text, noise="s", repeated="long", reading="t")
    assert data.sensor_names.tolist() == ["B", "A"]
    assert_array_equal(data.values, [[1, 2], [np.nan, 3]])
    assert_array_equal(data.noise, [[0.1, 0.2], [np.nan, 0.3]])
    with pytest.warns(sf.AccuracyWarning, match="from 1 to 2 rows"):
        read(text, repeated="long", values="u")
    assert read("x,0.5,1.5\n7,1,2\n", repeated="wide").values.tolist() == [[1], [2]]


@serial
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,u\n,2\n", {}, "line 2: a coordinate is missing"),
        ("x,X,u\n1,2,3\n", {}, "Cannot tell which"),
        ("east,north,u\n1,2,3\n", {}, r"Cannot tell which.*\['east', 'north', 'u'\]"),
        ("x,y\n1,2\n", {}, "column of values"),
        ("x,u\n1,2\n", {"values": "x"}, "used twice"),
        ("x,u\n1,2\n", {"values": "w"}, "'w' names no columns"),
        ("x,u,u\n1,2,3\n", {"values": "u"}, "'u' names 2 columns"),
        (",x,u\n0,1,2\n", {}, "line 2: '0' in column 0 has no header"),
        ("x,u,s\n1,2,1\n1,2,-1\n", {"noise": "s"}, "line 3: '-1'.*where="),
        ("x,u,s\n1,2,\n", {"noise": "s"}, "line 2: '' in column 's' is no standard"),
        ("x,u,s\n1,2,1\n", {"noise": ["s", 1.0]}, "mixes headers and numbers"),
        ("x,u,s\n1,2,1\n", {"where": {"s": 0}}, "leaves no row"),
        ("x,u,s\n1,2,1\n", {"where": {"s": lambda s: s + 1}}, "True or False"),
        ("x,u\n1,2\n", {"where": len}, "must be a dict"),
        ("x,u\n1,2\n", {"repeated": True}, "'long'.*'wide'"),
        ("x,u\n1,2\n", {"coordinate_scale": 0}, "positive number"),
        ("x,u\n1,2\n", {"lines": (3, 1)}, "first and last line"),
        ("x,u\n1,2\n", {"lines": (1, 10**30)}, "first and last line"),
        ("x,u\n1,2\n", {"lines": (9, None)}, "empty from line 9"),
        ("x,u\n1,2\n", {"encoding": "undefined"}, "no encoding"),
        ("id,x,u\nA,1,2\nA,2,2\n", {"repeated": "long"}, "line 3: .*elsewhere on line 2"),
        ("t,x,u\n0,1,2\n0,1,3\n", {"repeated": "long", "reading": "t"}, "same sensor and reading"),
    ],
)
def test_what_has_no_clear_meaning_is_named(read, text, options, message):
    with pytest.raises(sf.InputError, match=message):
        read(text, **options)


@serial
def test_a_free_noise_stays_the_same_object_so_that_it_can_be_shared(read):
    free = sf.Free()
    assert read("x,u\n1,2\n", noise=free).noise is free


@pytest.mark.parallel
def test_every_rank_gets_the_readings_the_warnings_and_the_errors(read, write, folder):
    with pytest.warns(sf.AccuracyWarning, match="Left out"):
        data = read("x;u;note\n0,5;2;fine\n")
    assert data.points.tolist() == [[0.5]]
    with pytest.raises(sf.InputError, match="line 3"):
        read("x,u\n1,2\n2,two\n")
    present = write("x,u\n1,2\n")
    absent_on_the_last = "absent.csv" if COMM.rank == COMM.size - 1 else present
    with pytest.raises(sf.InputError, match=r"Cannot read .*absent\.csv"):
        sf.read_observations(folder / absent_on_the_last, noise=1)
    with pytest.raises(sf.InputError, match="Cannot read"):
        sf.read_observations(folder, noise=1)


@serial
def test_the_measured_plate():
    data = sf.read_observations(
        public_data("steel_plate_dic/20231116_displacements_raw.csv"), noise=1
    )
    assert data.points.shape == data.values.shape == (5475, 2)
    assert data.values[0, 0] == pytest.approx(0.03706385)


@serial
def test_the_beam_gives_its_valid_rows_from_text_and_from_the_workbook():
    paths = [public_data(f"beam_vic3d/DIC_HollowBox_1000N.{end}") for end in ("csv", "xlsx")]
    options = {"coordinates": list("XYZ"), "values": list("UVW"), "noise": 1e-3}
    text, workbook = (
        sf.read_observations(path, where={"sigma": lambda s: s != -1}, **options) for path in paths
    )
    table = np.loadtxt(paths[0], delimiter=",", skiprows=1)
    assert text.values.shape == (2332, 3)
    assert_array_equal(np.hstack([text.points, text.values]), table[table[:, 12] != -1, :6])
    assert_close(workbook.values, text.values)
    with pytest.raises(sf.InputError, match="Cannot tell which"):
        sf.read_observations(paths[1], noise=1)
