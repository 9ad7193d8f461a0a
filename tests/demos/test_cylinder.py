import cylinder
import numpy as np
import pytest

from support import assert_close, everywhere

pytestmark = pytest.mark.long


def test_the_multiplier_gives_the_benchmarks_drag_and_lift():
    flow = cylinder.Flow(24)
    drag, lift = flow.force(flow.prior({})).mean.real / (0.2**2 * 0.05)
    assert drag == pytest.approx(5.57954, rel=2e-3) and lift == pytest.approx(0.010619, rel=0.02)


def test_six_readings_narrow_the_drag_tenfold_about_the_truth():
    flow, prior, posterior = cylinder.estimate(20, cylinder.synthetic_readings(24, seed=0))
    before, after = flow.force(prior), flow.force(posterior.solution)
    assert after.std[0] < before.std[0] / 10
    assert abs(after.mean[0] - cylinder.DRAG) < 1.96 * after.std[0]
    # Pressures and multipliers beside the cylinder constrain the same few velocities.
    pressure = posterior.solution.sub(1)
    std, x = everywhere(pressure.std())
    some = np.append(np.arange(0, len(x), 20), std.argmax())
    assert_close(std[some], pressure.at(x[some]).std, 1e-6)
