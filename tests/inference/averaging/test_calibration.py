"""The calibration benchmark, at a small size."""

import sys

import numpy as np
import pytest

from support import ROOT, public_data

sys.path.append(str(ROOT / "benchmarks"))

import calibration

pytestmark = [pytest.mark.long, pytest.mark.serial]


@pytest.fixture(scope="module")
def prior():
    return calibration.poisson_prior(16)


@pytest.mark.serial
def test_the_bands_hold_fixed_truths_more_often_than_fits_and_are_not_much_wider(prior):
    cases = enumerate(calibration.CASES)
    runs = np.concatenate([calibration.fixed_truths(prior, x, [i]) for i, x in cases])
    fit, infer = runs.mean(axis=0)
    assert fit[0] + 0.03 < infer[0] and 0.88 < infer[0] < 0.99
    assert runs[:, 1, 0].min() > 0.6 and infer[1] < 1.5 * fit[1]


def test_the_bands_hold_95_percent_of_truths_drawn_from_the_priors(prior):
    coverage = calibration.drawn_truths(prior, range(10))
    # Most runs hold every point and a few miss many, so a small sample understates their spread.
    # Over 80 runs its standard deviation is 0.094.
    assert coverage.mean() == pytest.approx(0.95, abs=0.094 / np.sqrt(10))


def test_the_bands_hold_the_measured_plate_with_8_sensors():
    path = public_data("steel_plate_dic/20231116_displacements_raw.csv")
    error, coverage, _ = calibration.measured_plate(path, range(3), around=16).mean(axis=0)[1]
    assert error < 0.55 and 0.9 < coverage < 0.99
