"""Tables with times. The expected instants come from pandas, `datetime` or counting by hand."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import statfem_dolfinx as sf
from statfem_dolfinx.observations.student import StudentT

from support import public_data

serial = pytest.mark.serial
BERLIN = {"time_zone": "Europe/Berlin"}


def logger(*stamps, title="Time"):
    return f"{title};A;B\n" + "".join(f"{x};{i},5;2\n" for i, x in enumerate(stamps))


@pytest.fixture
def times_of(read):
    def times_of(*stamps, title="Time", times=True, **options):
        return read(logger(*stamps, title=title), positions=[0, 1], times=times, **options).times

    return times_of


@pytest.mark.parallel
def test_a_logger_gives_a_time_series_with_its_noise_and_bias(read):
    text = "No.,Date,Time,B,A\n1,28.02.2026,23:59:30,1,2\n2,01.03.2026,00:01:00,,4\n"
    noise = StudentT(0.1)
    for times in (True, ("Date", "Time"), [2, 1], np.array([0, 90])):
        data = read(text, noise, positions={"A": 0.2, "B": 0.7}, times=times, bias=0.3)
        assert data.times.tolist() == [0, 90] and data.points.tolist() == [[0.7], [0.2]]
        assert_array_equal(data.values, [[1, 2], [np.nan, 4]])
        assert (data.noise.scale, data.noise.dof, data.bias) == (0.1, 4, 0.3)
    with pytest.raises(sf.InputError, match=r"line 3: .*out of order after '2' on line 2"):
        read(logger(2, 1, 3, 4), positions=[0, 1], times=0)


@serial
@pytest.mark.parametrize(
    ("stamps", "options", "expected"),
    [
        (["0,5", "1,25"], {}, [0.5, 1.25]),
        ([10, 13], {"time_origin": 10, "time_scale": 60}, [0, 180]),
        (["2026-03-01T10:00:00Z", "2026-03-01T11:00:00.000000001+01:00"], {}, [0, 1e-9]),
        (["2026-03-01", "2026-03-01 06:00", "2026-03-01 24:00"], {}, [0, 21600, 86400]),
        (["2026/3/1 1:00 GMT+1", "2026/3/1 1:00 UTC"], {}, [0, 3600]),
        (["20260301T100000", "20260301T100130"], {}, [0, 90]),
        ([202602282330, 202603010030], {"time_format": "ymd"}, [0, 3600]),
        (["12/03/2026", "13/03/2026"], {"time_scale": 1 / 86400}, [0, 1]),
        (["03/12/2026", "03/13/2026"], {"time_scale": 1 / 86400}, [0, 1]),
        (["01/02/2026", "02/02/2026"], {"time_format": "dmy"}, [0, 86400]),
        (["01/02/26", "02/02/26"], {"time_format": "mdy"}, [0, 31 * 86400]),
        (["3/13/2026 11:59:59 AM", "3/13/2026 12:00:01\u202fPM"], {}, [0, 2]),
        (["3/13/2026 12:30 a.m.", "3/13/2026 1:30 a.m."], {}, [0, 3600]),
        (["28-Feb-26 10:00", "01-Mar-26 10:00"], {}, [0, 86400]),
        (["Saturday, February 28, 2026", "Sunday, March 1st, 2026"], {}, [0, 86400]),
        (["13.03.2026 10:00:00,25", "13.03.2026 10:00:01"], {}, [0, 0.75]),
        (
            ["30.01.2026", "01.02.2026", "13.02.2026"],
            {"where": {"Time": lambda t: t >= np.datetime64("2026-02-01")}},
            [0, 12 * 86400],
        ),
        ([1, 2, 3], {"where": {"Time": lambda t: t > 1}}, [2, 3]),
        (["0:00:05", "36:00:00"], {}, [5, 129600]),
        (["0 days 00:00:01.5", "1 day, 0:00:00"], {}, [1.5, 86400]),
        (["10:00", "10:01"], {"time_origin": "09:30"}, [1800, 1860]),
        (["00:30", "01:00"], {"time_format": "%M:%S"}, [30, 60]),
        (["2026-059 2300", "2026-060 0100"], {"time_format": "%Y-%j %H%M"}, [0, 7200]),
        (["46082,4166666667"], {"time_format": "excel", "time_origin": "2026-03-01"}, [36000]),
        ([1772359200], {"time_format": "unix", "time_origin": "2026-03-01", **BERLIN}, [39600]),
        (["2026-03-01 10:00+02:00"], {"time_origin": datetime(2026, 3, 1, 9)}, [3600]),
        (["2026-03-01 10:00"], {"time_origin": "2026-03-01 08:00Z", **BERLIN}, [3600]),
        (["2026-03-29 01:30 CET", "2026-03-29 03:30 CEST"], BERLIN, [0, 3600]),
        (["2026-03-29 01:30", "2026-03-29 02:30"], {"time_zone": "+01:00"}, [0, 3600]),
    ],
)
def test_each_way_to_write_a_time(times_of, stamps, options, expected):
    assert times_of(*stamps, **options).tolist() == expected


@serial
@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["01/02/2026", "02/02/2026"], {}, "'dmy' for 2026-02-01, or .*'mdy' for 2026-01-02"),
        (["01.02.2026 10:00"], {}, "line 2: .* is ambiguous"),
        (["15/03/26", "16/03/26"], {}, "'ymd' for 2015-03-26, or .*'dmy' for 2026-03-15"),
        (["13/02/2026", "02/14/2026"], {}, "line 3: .*no date with the day first"),
        (["02/14/2026"], {"time_format": "dmy"}, "as time_format says"),
        (["2026-12-03", "13/03/2026"], {}, "swapped"),
        (["2026-02-30"], {}, "or no date from"),
        (["2026-03-01 24:01"], {}, "no time of day"),
        (["2026-03-01 10:00", "10:01"], {}, "line 3: .*has a date"),
        (["2026-03-01 10:00Z", "2026-03-01 10:01"], {}, "has a time zone"),
        (["2026-03-29 01:30 CET", "2026-03-29 03:30 CEST"], {}, "time_zone="),
        (["2026-10-25 02:30", "2026-10-25 02:30"], {}, "repeats the time on line 2.*time_zone="),
        (["2026-10-25 01:30", "2026-10-25 02:30"], BERLIN, "line 3: .*twice"),
        (["2026-03-29 02:30"], BERLIN, "skipped '2026-03-29 02:30'"),
        (["23:58:00", "23:59:00", "00:00:00", "00:01:00"], {}, "line 4: .*midnight"),
        (["00:30", "01:00"], {}, "minutes and seconds"),
        (["12:30.5"], {}, "minutes and seconds"),
        ([20260228, 20260301], {}, "could be a date"),
        ([46082, 46083], {"title": "Date"}, "time_format='excel'"),
        (["46082,25", "46082,5"], {"title": "Timestamp"}, "time_format='excel'"),
        ([1772359200000], {"time_format": "unix"}, "no date from"),
        ([1, "", 3], {}, "line 3: the time is missing"),
        ([1, "soon"], {}, "line 3: 'soon'"),
        ([1, 2], {"title": "Step"}, "Cannot tell which column"),
        ([1, 2], {"times": np.arange(3)}, "has 2 rows"),
        ([1, 2], {"times": 0.5}, "times must be"),
        ([1, 2], {"times": None, "time_scale": 60}, "pass times="),
        ([1, 2], {"reading": 0}, "Leave out reading="),
        ([1, 2], {"values": [0, 1]}, "used twice"),
        ([1, 2], {"time_origin": "2026-03-01"}, "must be one too"),
        ([1, 2], BERLIN, "Leave time_zone= out"),
        (["2026-03-01"], {"time_zone": "Mars"}, "time_zone must be"),
        (["2026-03-01"], {"time_format": "iso"}, "time_format must be"),
        (["2026-03-01"], {"time_format": "%d"}, "does not fit time_format"),
        (["2026-03-01"], {"time_origin": "01/02/2026"}, "one instant"),
        (["2026-03-01"], {"time_origin": "2026-03-01 00:00Z"}, "Pass the time_zone="),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(times_of, stamps, options, message):
    with pytest.raises(sf.InputError, match=message):
        times_of(*stamps, **options)


@serial
@given(
    st.sampled_from([
        ("Europe/Berlin", "2026-10-25 01:00"), ("Europe/Berlin", "2026-03-29 01:00"),
        ("America/New_York", "2026-11-01 06:00"), ("Australia/Lord_Howe", "2026-04-04 15:00"),
        ("America/Santiago", "2026-04-05 03:00"),
    ]),
    st.integers(1, 14), st.integers(0, 3600), st.booleans(), st.booleans(),
)  # fmt: skip
def test_even_steps_stay_even_when_the_clocks_change(change, minutes, lead, is_reversed, is_long):
    start = datetime.fromisoformat(change[1]).replace(tzinfo=UTC) - timedelta(0, 7200 + lead)
    seconds = np.arange(0.0, 6 * 3600, 60 * minutes)
    shown = [(start + timedelta(0, x)).astimezone(ZoneInfo(change[0])) for x in seconds]
    frame = pd.DataFrame({"t": [f"{x:%Y-%m-%d %H:%M:%S}" for x in shown], "A": seconds, "B": 1})
    frame, options = frame[::-1] if is_reversed else frame, {}
    if is_long:
        frame, options = frame.melt("t", var_name="name"), {"sensor_names": "name"}
    data = sf.read_observations(
        frame, noise=1, positions={"A": 0, "B": 1}, times="t", time_zone=change[0], **options
    )
    assert_array_equal(data.times, seconds)
    assert_array_equal(data.values[:, 0], seconds)


@serial
@pytest.mark.parametrize(
    ("rows", "form"),
    [
        ('"Feb 28, 2026",18:00,1\n"Mar 1, 2026",06:00,2\n', None),
        ("46081,18:00,1\n46082,06:00,2\n", "excel"),
        ("46081,0.75,1\n46082,0.25,2\n", "excel"),
    ],
)
def test_a_date_and_a_time_in_two_columns(read, rows, form):
    times = True if ":" in rows else ("Date", "Time")
    data = read(f"Date,Time,A\n{rows}", positions=[0], times=times, time_format=form)
    assert (data.times.tolist(), data.values.tolist()) == ([0, 43200], [[1], [2]])


@serial
def test_an_hour_that_summer_time_may_have_skipped_is_pointed_out(times_of):
    stamps = [f"2026-03-29 0{x}" for x in ("1:00", "1:30", "3:00", "3:30")]
    with pytest.warns(sf.AccuracyWarning, match="line 4: an hour is missing"):
        assert times_of(*stamps).tolist() == [0, 1800, 7200, 9000]
    assert times_of(*stamps, time_zone="UTC").tolist() == [0, 1800, 7200, 9000]


@serial
def test_workbooks_and_frames_bring_their_own_dates(read):
    stamps = [datetime(2026, 2, 28, 23, 59, 59, 500000), datetime(2026, 3, 1), datetime(2026, 3, 2)]
    for titles, cells in [
        (["Logged"], lambda x: [x]),
        (["Date", "Time"], lambda x: [x.date(), x.time()]),
    ]:
        book = openpyxl.Workbook()
        for row in [[*titles, "A"], *([*cells(x), 1.5] for x in stamps)]:
            book.active.append(row)
        assert read(book, positions={"A": 0}, times=True).times.tolist() == [0, 0.5, 86400.5]
    index = pd.date_range("2026-10-25", periods=5, freq="h", tz="Europe/Berlin")
    for labels in (index, index - index[0], index.tz_convert(None)):
        frame = pd.DataFrame({"A": np.arange(5) / 2}, labels)
        for times in (True, frame.index):
            data = sf.read_observations(frame, noise=1, positions=[0], times=times)
            assert data.times.tolist() == [0, 3600, 7200, 10800, 14400]


@pytest.mark.parallel
def test_sensors_with_times_of_their_own(read, write):
    rows = "t,name,x,u,s\n5,B,2,4,0.4\n0,A,1,1,0.1\n2,B,2,2,0.2\n5,A,1,3,0.3\n"
    files = {"B": write("t,u,s\n2,2,0.2\n5,4,0.4\n,,\n"), "A": write("s t u\n0.1 0 1\n0.3 5 3\n")}
    places = {"A": 1, "B": 2, "C": 3}
    for data in (
        read(rows, "s", times="t"),
        read(rows, "s", times=True, positions=places, sensor_names="name", values="u"),
        sf.read_observations(files, noise="s", times="t", positions=places),
    ):
        assert data.times.tolist() == [0, 2, 5] and data.points.tolist() == [[2], [1]]
        assert data.sensor_names.tolist() == ["B", "A"]
        assert_array_equal(data.values, [[np.nan, 1], [2, np.nan], [4, 3]])
        assert_allclose(data.noise, data.values / 10)
    with pytest.raises(sf.InputError, match=r"line 6: '2' .* repeats the time on line 4"):
        read(rows + "2,B,2,9,1\n", "s", times="t")
    with pytest.raises(sf.InputError, match="no sensor 'B'"):
        sf.read_observations(files, noise="s", times="t", positions={"A": 1})


@serial
def test_files_share_their_origin_and_rows_keep_their_given_times(read, write):
    files = {"A": write("t,u\n2026-03-02,1\n"), "B": write("t,u\n2026-03-01,2\n")}
    data = sf.read_observations(files, noise=1, times=True, positions=[0, 1])
    assert data.times.tolist() == [0, 86400]
    assert_array_equal(data.values, [[np.nan, 2], [1, np.nan]])
    with pytest.raises(sf.InputError, match="are dates, but those of C are numbers"):
        sf.read_observations(
            files | {"C": write("t,u\n1,2\n")}, noise=1, times=0, positions=[0] * 3
        )
    data = read("A,ok\n1,y\n2,n\n3,y\n", positions={"A": 0}, times=[0, 0.5, 2], where={"ok": "y"})
    assert (data.times.tolist(), data.values.tolist()) == ([0, 2], [[1], [3]])


@serial
def test_the_measured_pumping_tests():
    files = {r: public_data(f"dalem_pumping/dalem_p{r}.txt") for r in (30, 60, 90, 120)}
    data = sf.read_observations(files, noise=1, times=0, positions=list(files))
    for column, path in zip(data.values.T, files.values(), strict=True):
        assert_array_equal(
            np.column_stack([data.times, column])[~np.isnan(column)], np.loadtxt(path)
        )

    path, wells = (public_data(f"horkheim_pumping/{x}.csv") for x in ("series", "wells"))
    data = sf.read_observations(
        path, noise=1, times="t_s", sensor_names="obs_well", values="value_m",
        where={"pumped_well": "p44"}, positions=wells,
    )  # fmt: skip
    table = pd.read_csv(path).query("pumped_well == 'p44'")
    table = table.pivot(index="t_s", columns="obs_well", values="value_m")
    assert_array_equal(data.times, table.index)
    assert_allclose(data.values, table[data.sensor_names.tolist()], 1e-12)
    assert_allclose(
        data.points, pd.read_csv(wells, index_col=0).loc[data.sensor_names.tolist()].iloc[:, :2]
    )
