import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf
from statfem_dolfinx.io.tables.formats import writing
from statfem_dolfinx.io.tables.write import write_table

from support import COMM, assert_close, lagrange, square


def rows_of(path, **options):
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file, **options))
    COMM.barrier()
    return rows


@pytest.mark.parallel
def test_fields_predictions_and_arrays_at_named_sensors(folder):
    field = sf.random_field(
        lagrange(square(4), 1, (2,)), sf.Matern(2.0, 0.6, normalise=True), lambda x: x[:2] * 3
    )
    points, path = np.array([[0.25, 0.5], [1.0, 0.75], [2.0, 2.0]]), folder / "new" / "table.csv"
    sensors = sf.Observations(points, [1, np.nan, 3], 0.1, sensor_names=["A", "B", "far"])
    with pytest.raises(sf.InputError, match="outside the mesh"):
        write_table(path, {"u": field}, at=sensors)
    with pytest.warns(sf.AccuracyWarning, match="Dropped 1"):
        write_table(path, {"u": field, "read": sensors.values}, at=sensors, outside="drop")
    header, *rows = rows_of(path)
    assert header == ["name", "x", "y", "u_mean_0", "u_mean_1", "u_std_0", "u_std_1", "read"]
    assert_close(np.array(rows[0][1:], float), np.array([0.25, 0.5, 0.75, 1.5, 2, 2, 1]))
    assert rows[1][-1] == "" and rows[2] == ["far", "2.0", "2.0", "", "", "", "", "3.0"]

    with pytest.raises(sf.InputError, match="overwrite=True"):
        write_table(path, {"p": [1, 2, 3]}, at=points)
    columns = {"u": field.at(points[:1]), "p": [0.5 - 2j]}
    write_table(path, columns, at=points[:1], decimal=",", overwrite=True)
    header, row = rows_of(path, delimiter=";")
    assert header[-3:] == ["u_std_1", "p_real", "p_imag"] and row[-2:] == ["0,5", "-2,0"]

    gauges = sf.Observations(points, [1, 2, 3], 0.1, component=0)
    with pytest.raises(sf.InputError, match="at_sensors"):
        write_table(folder / "gauges.csv", {"u": field}, at=gauges)


@pytest.mark.serial
def test_only_plain_words_are_left_for_a_spreadsheet_to_interpret(folder):
    risky = ["007", "1E3", "3-4", "=A1", "+1", "-x", "@a", "TRUE", "MAR1", "Sept 2", "5%", "a;=1"]
    plain = ["A1", "gauge 7", "north_wall", "marker"]
    names, path = [*risky, *plain], folder / "names.csv"
    write_table(path, {"=u": np.ones(16)}, at=np.arange(16), sensor_names=names)
    expected = ["name", *(f'="{name}"' for name in risky), *plain]
    assert [row[0] for row in rows_of(path)] == expected and rows_of(path)[0][2] == '="=u"'
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    write_table(
        path, {"u": np.ones(16)}, at=np.arange(16), sensor_names=names, spreadsheet=False,
        overwrite=True,
    )  # fmt: skip
    assert path.read_text().splitlines()[:2] == ["name,x,u", "007,0.0,1.0"]


@pytest.mark.serial
@given(
    st.lists(st.tuples(st.text('07E-=A"#,;. µ', min_size=1), st.floats(-1e300, 1e300)), min_size=1),
    st.sampled_from(".,"),
)
def test_a_table_reads_back_exactly(tmp_path_factory, rows, decimal):
    names, values = zip(*rows, strict=True)
    path, x = tmp_path_factory.mktemp("back") / "table.csv", np.arange(len(rows)) / 3
    write_table(path, {"u": values}, at=x, sensor_names=names, decimal=decimal)
    data = sf.read_observations(path, noise=1)
    assert data.sensor_names.tolist() == list(names)
    assert_array_equal(np.array([data.points[:, 0], data.values]), [x, values])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"u": [1, 2, 3]}, {}, "with 2 rows"),
        ({"x": [1, 2]}, {}, "Two columns would be called 'x'"),
        ([1, 2], {}, "must be a dict"),
        ({"u": [1, 2]}, {"sensor_names": "AB"}, "Give a list of 2"),
        ({"u": [1, 2]}, {"sensor_names": ["a\nb", "c"]}, "on one line"),
        ({"u": [1, 2]}, {}, "No space left"),
    ],
)
def test_a_failure_reaches_every_rank_and_leaves_the_earlier_file(
    folder, monkeypatch, columns, options, message
):
    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    path = folder / "table.csv"
    write_table(path, {"old": [5, 6]}, at=[0, 1])
    before = rows_of(path)
    if "space" in message:
        monkeypatch.setattr(writing, "_cells", fill_the_disk)
    with pytest.raises(sf.InputError, match=message):
        write_table(path, columns, at=[0, 1], overwrite=True, **options)
    assert rows_of(path) == before and list(folder.iterdir()) == [path]


def test_offsets_a_trend_a_risk_and_named_components(folder):
    V, x = lagrange(square(2), shape=(2,)), [[0.0, 0.0], [1.0, 0.5]]
    prior = sf.random_field(V, sf.SquaredExponential(1e-9, 1.0))
    data = sf.Observations(x, [[1.0, 2.0], [3.0, 6.0]], 0.1, bias=0.1)
    post = sf.condition(prior, data, trend="constant")

    def written(columns, **options):
        COMM.barrier()
        sf.write_table(folder / "a.csv", columns, spreadsheet=False, overwrite=True, **options)
        return pd.read_csv(folder / "a.csv")

    # The trend is the mean reading, and half of what is left is put down to the bias.
    columns = {"bias": post.bias(), "risk": post.response.exceedance(2.0), "w": post.weights}
    table = written(columns, at=data, component_names=["along", "across"])
    assert_close(table[["bias_mean_along", "bias_mean_across"]], [[-0.5, -1.0], [0.5, 1.0]], 1e-6)
    assert_close(table[["risk_along", "risk_across", "w_across"]], [[0.5, 1, 1]] * 2, 1e-6)
    table = written({"beta": post.trend()})
    assert table["name"].tolist() == list(post.trend().names)
    assert_close(table[["beta_mean", "beta_std"]], [[2.0, 0.1], [4.0, 0.1]], 1e-6)
