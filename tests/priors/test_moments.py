import numpy as np
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from statfem_dolfinx.priors.moments import Moments

from support import assert_close


@given(st.integers(0, 1000), st.integers(2, 40), st.integers(-100, 100))
def test_running_moments_are_those_of_all_samples_in_any_units(seed, first, exponent):
    samples, unit = 1e4 + np.random.default_rng(seed).gamma(2.0, size=(3, 50)), 10.0**exponent
    moments = Moments(3)
    for block in np.split(unit * samples, [first], axis=1):
        moments.add(block)
    second, fourth = (scipy.stats.moment(samples, order, axis=1) for order in (2, 4))
    std = samples.std(axis=1, ddof=1)
    errors = [scipy.stats.sem(samples, axis=1), np.sqrt((fourth - second**2) / 49) / (2 * std)]
    for found, expected in zip(moments.result(), [samples.mean(axis=1), std, *errors], strict=True):
        assert_close(found / unit, expected)
