import numpy as np
import pytest

import statfem_dolfinx as sf

from support import public_data

pytestmark = pytest.mark.serial


def read(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return sf.read_observations(tmp_path / "table.csv", noise=0.1, **options)


@pytest.mark.parametrize(
    "header",
    [
        "a,y,x,b",
        '\ufeffa, "Y [mm]", X [mm] ,b',
        "x-shift,y-coordinate (m),pos_x,y-shift",
        "a,y_km,x_km,b",
    ],
)
def test_coordinates_are_found_by_header_and_the_rest_are_values(tmp_path, header):
    data = read(tmp_path, f"{header}\n1,2,3,4\n\n,6,7e0, NaN\n")
    np.testing.assert_array_equal(data.points, [[3, 2], [7, 6]])
    np.testing.assert_array_equal(data.values, [[1, 4], [np.nan, np.nan]])


def test_a_trailing_comma_is_no_column(tmp_path):
    assert read(tmp_path, "x,u,\n1,2,\n3,4,\n").values.tolist() == [2, 4]


def test_columns_by_name_or_index(tmp_path):
    data = read(tmp_path, "name,east,north,head\nwell,1,2,3\n", coordinates=["east", 2], values=-1)
    assert data.points.tolist() == [[1, 2]] and data.values.tolist() == [3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n1,2\n\n2,two\n", "line 4: 'two' in column 'u'"),
        ("x,u\n1,2\n1,5,2,5\n", "line 3: 4 cells"),
        ("x,u\n,2\n", "line 2: a coordinate is missing"),
        ("x,X,u\n1,2,3\n", "Cannot tell which"),
        ("x,y\n1,2\n", "column of values"),
        ("1,2\n3,4\n", "Add a header"),
        ("x,u\n", "no readings"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    with pytest.raises(sf.InputError, match=message):
        read(tmp_path, text)


def test_the_measured_plate():
    data = sf.read_observations(
        public_data("steel_plate_dic/20231116_displacements_raw.csv"), noise=1
    )
    assert data.points.shape == data.values.shape == (5475, 2)
    assert data.values[0, 0] == pytest.approx(0.03706385)
