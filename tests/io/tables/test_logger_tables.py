"""Tables whose sensors' positions come from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf

from support import COMM, public_data

serial = pytest.mark.serial
ROWS = "2026-03-01 10:00:00,10.5,20.5\n2026-03-01 10:00:01,,20.4\n"
LOGGER, VALUES = f"Timestamp,G1,G2\n{ROWS}", [[10.5, 20.5], [np.nan, 20.4]]
PLACES = {"G2": [3, 4], "G1": [1, 2]}


@pytest.mark.parallel
def test_each_form_of_positions_gives_the_rows_as_repeated_readings(read, write):
    for positions, options in [
        (write("Sensor;X [mm];Y [mm];Type\nG2;3;4;foil\nG1;1;2;foil\n"), {}),
        (write("what,east,north\nG2,3,4\nG1,1,2\n"), {"coordinates": ["east", "north"]}),
        (write("x y\n1 2\n3 4\n"), {}),
        (pd.DataFrame(PLACES, index=["x", "y"]).T, {}),
        (PLACES, {}),
        ([[1, 2], [3, 4]], {}),
    ]:
        data = read(LOGGER, positions=positions, coordinate_scale=10, **options)
        assert data.repeated and data.sensor_names.tolist() == ["G1", "G2"]
        assert data.points.tolist() == [[10, 20], [30, 40]]
        assert_array_equal(data.values, VALUES)
    with pytest.raises(sf.InputError, match="In positions"):
        read(LOGGER, positions=write("name,x\nG1,1\nG1,2\n"))
    if COMM.size > 1:
        with pytest.raises(sf.InputError, match="different data as positions"):
            read(LOGGER, positions=[COMM.rank, 5])


@serial
@pytest.mark.parametrize("positions", [PLACES, [[1, 2], [3, 4]]])
@pytest.mark.parametrize(
    "text",
    [
        "Station,Pier 2\nRate,1,Hz\n\nTime,G1,G2\n-,µm/m,µm/m\n" + ROWS,
        "No.,Date,Time,G1 [mm],G2 [mm]\n1,01.03.2026,10:00,10.5,20.5\n2,01.03.2026,10:01,,20.4\n",
        '"TOA5","a"\n"TIMESTAMP","RECORD","G1_Avg","G2_Avg"\n"TS","RN","mm","mm"\n"","","Avg","Avg"\n'
        '"2026-03-01 10:00:00",7,10.5,20.5\n"2026-03-01 10:00:01",9,"NAN",20.4\n',
        "LabVIEW Measurement\t\nX_Value\tG1\tG2\tComment\n0.0\t10.5\t20.5\n0.1\tNaN\t20.4\n",
        "t_s G1 G2\n0.5 10.5 20.5\n0.7 nan 20.4\n",
        "G1,G2\n10.5,20.5\n,20.4\n",
        "10.5\t20.5\nNaN\t20.4\n",
        ROWS,
    ],
)
def test_times_and_counters_are_no_sensors(read, text, positions):
    data = read(text, positions=positions if "G1" in text else [[1, 2], [3, 4]])
    assert data.points.tolist() == [[1, 2], [3, 4]]
    assert_array_equal(data.values, VALUES)


@serial
def test_titles_that_are_numbers_and_a_first_row_without_readings(read):
    for positions in ({0.1: 0.1, 0.25: 0.25}, [0.1, 0.25]):
        assert_array_equal(read(f"time,0.1,0.25\n{ROWS}", positions=positions).values, VALUES)
    assert_array_equal(read("NaN,NaN\n1,2\n", positions=[0, 1]).values, [[np.nan] * 2, [1, 2]])
    assert read("Time,A\n10:00,5\n", positions={"A": 1}).values.tolist() == [[5]]


@serial
def test_choosing_sensors_rows_and_noise(read):
    text = "cycle,G1,G2,Volts,s\n5,1,2,12.1,0.1\n7,3,-99,12.2,0.2\n9,5,6,9.0,0.3\n"
    data = read(
        text, positions={**PLACES, "G9": [0, 0]}, values=["G2", "G1"], noise="s", reading="cycle",
        where={"Volts": lambda v: v > 11}, missing=-99, value_scale=2,
    )  # fmt: skip
    assert data.points.tolist() == [[3, 4], [1, 2]] and data.sensor_names.tolist() == ["G2", "G1"]
    assert_array_equal(data.values, [[4, 2], [np.nan, 6]])
    assert data.noise.tolist() == [[0.2, 0.2], [0.4, 0.4]]


@serial
def test_what_is_left_out_is_said(read):
    with pytest.warns(sf.AccuracyWarning, match="columns G2 .* no position"):
        assert len(read(LOGGER, positions={"G1": 0})) == 1
    with pytest.warns(sf.AccuracyWarning, match="sensors G9, which have no column"):
        assert len(read(LOGGER, positions={**PLACES, "G9": [0, 0]})) == 2
    with pytest.warns(sf.AccuracyWarning, match="Gauge factor"):
        data = read(f"Time,G1,G2\nGauge factor,2.1,2.1\n{ROWS}", positions=PLACES)
    assert_array_equal(data.values, VALUES)
    with pytest.warns(sf.AccuracyWarning, match="different units"):
        read(f"Time,G1 [mm],G2 [µm]\n{ROWS}", positions=PLACES)


@serial
@given(st.integers(0, 10**6))
def test_vectors_in_shuffled_columns_find_their_sensors(seed):
    rng = np.random.default_rng(seed)
    times, sensors = rng.integers(1, 5, 2)
    points, values = rng.random((sensors, 2)), rng.normal(size=(times, sensors, 2))
    titles = [[f"S{i}_x", f"S{i}_y"] for i in range(sensors)]
    frame = pd.DataFrame(values.reshape(times, -1), columns=np.ravel(titles))
    frame = frame.iloc[:, rng.permutation(2 * sensors)]
    named = sf.read_observations(
        frame, noise=1, positions={f"S{i}": x for i, x in enumerate(points)}
    )
    order = np.argsort(named.sensor_names)
    assert_array_equal(named.points[order], points)
    assert_array_equal(named.values[:, order], values)
    listed = sf.read_observations(frame, noise=1, positions=points, values=titles)
    assert_array_equal(listed.values, values)


@serial
def test_rows_that_name_their_sensor_look_its_position_up(read):
    data = read("gauge,u\nG2,1.5\nG1,2.5\n", positions=PLACES, sensor_names="gauge")
    assert data.points.tolist() == [[3, 4], [1, 2]] and data.values.tolist() == [1.5, 2.5]
    text = "t,name,u\n0,G1,1\n0,G2,2\n5,G2,4\n"
    data = read(text, positions=PLACES, repeated="long", reading="t")
    assert data.points.tolist() == [[1, 2], [3, 4]]
    assert_array_equal(data.values, [[1, 2], [np.nan, 4]])


@serial
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOGGER, {}, "positions="),
        (LOGGER, {"positions": [0, 1, 2]}, "3 points, but .* 2 columns"),
        (LOGGER, {"positions": {"A": 0, "B": 1}}, "No column .* such as 'A'"),
        (LOGGER, {"positions": {"G1": 0, "B": 1}, "values": [1, 2]}, "no sensor for .*'G2'"),
        (LOGGER, {"positions": {"G1": [0], "G2": [1, 2]}}, "In positions"),
        (LOGGER, {"positions": [[0], [1, 2]]}, "different lengths"),
        (LOGGER, {"positions": [0, 1], "coordinates": 0}, "Leave coordinates= out"),
        (LOGGER + "Mean,10.5,20.45\n", {"positions": PLACES}, "totals"),
        ("t,G1_x,G1_y,G2\n0,1,2,3\n", {"positions": PLACES}, "not the same components"),
        ("t,G1,G1\n0,1,2\n", {"positions": PLACES}, "not the same components"),
        ("id,u\nG3,1\n", {"positions": PLACES, "sensor_names": 0}, "line 2: .*no sensor 'G3'"),
    ],
)
def test_what_cannot_be_matched_is_refused(read, text, options, message):
    with pytest.raises(sf.InputError, match=message):
        read(text, **options)


@serial
def test_the_measured_ground_temperatures():
    path = public_data("permafrost/mesres.txt")
    assert_array_equal(
        sf.read_observations(path, noise=1, positions=np.arange(12)).values, np.loadtxt(path)
    )
