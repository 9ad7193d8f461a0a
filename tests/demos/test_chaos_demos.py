import damaged_plate
import numpy as np
import pytest
import steel_plate
import steel_plate_chaos
import tension_bar
import varying_bar

import statfem_dolfinx as sf

from support import public_data

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def bar():
    forms, declared = tension_bar.declaration(50)
    return sf.chaos_prior(*forms, **declared, order=3), forms, declared


@pytest.mark.long
def test_the_tips_moments_agree_with_monte_carlo(bar):
    (mean, std, skewness), sampled = tension_bar.tip_moments(*bar, 600)
    assert abs(mean - sampled.mean) < 3 * sampled.mean_error
    assert abs(std - sampled.std) < 3 * sampled.std_error
    assert mean == pytest.approx(20 * 1.04, rel=1e-3) and 0.4 < skewness < 0.6


@pytest.mark.long
def test_rho_and_the_deviations_are_recovered_as_readings_grow(bar):
    (_, few), (posterior, many) = (tension_bar.identify(bar[0], 10.0, 9, n) for n in (10, 1000))
    assert tension_bar.stretch(posterior) == pytest.approx(1.5, abs=0.01)
    errors = [np.abs(x[1:] - tension_bar.DEVIATIONS).max() for x in (few, many)]
    assert errors[1] < 0.15 < errors[0] / 3
    assert many[0] == pytest.approx(1.5, abs=0.2)  # a softer bar would read the same


@pytest.mark.long
def test_more_modes_follow_a_varying_modulus(bar):
    (_, coarse, _), (_, fine, inside) = (varying_bar.fuse(bar[0], 20, 10, n) for n in (5, 15))
    assert fine < 0.15 < coarse / 3 and inside > 0.85


@pytest.mark.long
def test_the_mismatch_shows_where_the_plate_is_damaged():
    plate = damaged_plate.Plate(24)
    prior, truth = sf.chaos_prior(*plate.forms, **plate.declared, order=2), plate.truth()
    assert prior.solves == 365 and prior.error < 0.03
    data, modes = damaged_plate.readings(truth), damaged_plate.mismatch_modes(plate)
    posterior = damaged_plate.fuse(prior, data, modes)
    assert posterior.converged and len(posterior.hyperparameters) == 67
    assert damaged_plate.damage(plate, posterior)[1] < 0.03
    assert damaged_plate.error(posterior.response, truth) < damaged_plate.error(prior, truth) / 10


@pytest.mark.long
def test_chaos_and_first_order_agree_on_the_measured_plate():
    data = steel_plate.measured(public_data("steel_plate_dic/20231116_displacements_raw.csv"))
    results = steel_plate_chaos.compare(*steel_plate_chaos.plates(16, 2), *data, seed=1)
    linear, chaos = (scores for _, _, scores in results)
    assert chaos[0] < 0.5 and chaos[1] > 0.85
    np.testing.assert_allclose(chaos, linear, rtol=0.03)
