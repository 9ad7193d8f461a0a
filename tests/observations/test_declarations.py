import numpy as np
import pytest

import statfem_dolfinx as sf

from support import lagrange, square

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")

POINTS = [0.2, 0.5, 0.7]


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        [1.0, pd.NA, 3.0],
        [1.0, np.ma.masked, 3.0],
        np.ma.masked_equal([1, 2, 3], 2),
        pd.array([1, None, 3], dtype="Int64"),
        pd.Series([1.0, None, 3.0], dtype="Float64", index=[7, 8, 9]),
        pd.Series([1.0, pd.NA, 3.0], dtype=object),
        xr.DataArray([1.0, np.nan, 3.0]),
        xr.DataArray(np.array([1.0, None, 3.0], dtype=object)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*converting a masked element")
def test_missing_entries_become_nan(values):
    data = sf.Observations(pd.Series(POINTS, dtype="Float64"), values, noise=values)
    np.testing.assert_array_equal(data.values, [1.0, np.nan, 3.0])
    assert data.noise_model.std(data.values, []).ravel()[::2].tolist() == [1.0, 3.0]


def test_a_frame_of_mixed_columns_and_complex_values_with_gaps():
    frame = pd.DataFrame({"a": [1, None], "b": [0.5, 1.5], "c": [None, 2.0]}).convert_dtypes()
    data = sf.Observations(POINTS, frame, 0.1, times=pd.Index([0, 60]))
    np.testing.assert_array_equal(data.values, [[1, 0.5, np.nan], [np.nan, 1.5, 2]])
    assert data.times.tolist() == [0.0, 60.0]
    assert "2 time(s)" in repr(data)
    values = sf.Observations(POINTS, [1j, pd.NA, 2], 0.1).values
    np.testing.assert_array_equal(values, [1j, np.nan, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.0, 2.5, 2.5]}, r"times\[2\] = 2.5 comes after 2.5"),
        ({"times": [0.0, np.nan, 2.0]}, r"times\[1\] is nan"),
        ({"times": [0.0, 1.0]}, "there are 2 times and 3 points"),
        ({"times": 3.0}, "a list of at least one time"),
        ({"times": pd.date_range("2020-01-01", periods=3)}, "not dates"),
        ({"times": np.arange(3).astype("timedelta64[s]")}, "not dates"),
        ({"bias": -1.0}, "bias must be zero or positive"),
        ({"bias": [0.1, 0.2, 0.3]}, "Subtract known offsets"),
        ({"bias": sf.Normal(0.1)}, "or a covariance"),
        ({"bias": sf.Matern}, "or a covariance"),
        ({"noise": sf.StudentT([0.1, 0.0, 0.1])}, "zero at sensor 1"),
        ({"noise": sf.StudentT([0.1, 0.1])}, "does not fit"),
    ],
)
def test_bad_declarations_are_refused(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Observations(POINTS, np.eye(3), **({"noise": 0.1, "repeated": True} | options))


@pytest.mark.parametrize("arguments", [(0.0,), (-1.0,), (1.0, 0), (1.0, sf.Free()), (1.0, np.inf)])
def test_a_bad_student_t_is_refused(arguments):
    with pytest.raises(sf.InputError, match="of StudentT"):
        sf.StudentT(*arguments)


def test_a_static_prior_refuses_times():
    prior = sf.random_field(lagrange(square(5)), sf.Matern(1.0, 0.5))
    data = sf.Observations([[0.5, 0.5]], [[1.0], [2.0]], 0.1, times=[0.0, 1.0])
    with pytest.raises(sf.InputError, match="transient_prior"):
        sf.condition(prior, data)
