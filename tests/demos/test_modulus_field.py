import modulus_field
import numpy as np
import pytest


@pytest.mark.long
def test_each_experiment_narrows_the_modulus_and_the_band_holds_the_truth():
    truth, fields = modulus_field.study(3, seed=1)
    errors, stds, inside = np.transpose([modulus_field.scores(x, truth) for x in fields.values()])
    assert (np.diff(stds) < 0).all() and errors[-1] < 0.7 * errors[0] and inside[-1] > 0.85
