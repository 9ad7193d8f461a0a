import numpy as np
import pytest
import steel_plate

import statfem_dolfinx as sf

from support import public_data


@pytest.mark.serial
@pytest.mark.long
def test_two_bad_sensors_on_the_measured_plate_are_named_and_do_no_harm():
    path = public_data("steel_plate_dic/20231116_displacements_raw.csv")
    plate, (points, values) = steel_plate.plate_model(32), steel_plate.measured(path)
    used = np.isin(np.arange(4484), np.random.default_rng(1).choice(4484, 30, replace=False))
    readings = values[used]
    readings[[12, 28]] += 0.01
    posterior = sf.infer(
        plate.prior,
        sf.Observations(points[used], readings, sf.StudentT(sf.Free())),
        discrepancy=sf.Matern(sf.Free(), sf.Free(), nu=2.0),
        trend="rigid",
    )
    errors = posterior.response.at(points[~used]).mean - values[~used]
    assert sorted(posterior.outliers) == [12, 28]
    assert np.sqrt(np.mean(errors**2)) <= 0.43e-3
