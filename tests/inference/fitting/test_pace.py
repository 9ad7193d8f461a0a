import numpy as np
import pytest

from statfem_dolfinx.inference.fitting.pace import STEPS, Pace


class Recorder:
    """A bar and a clock in one, which notes when it stood where."""

    def __init__(self):
        self.now, self.position, self.history = 0.0, 0, []

    def update(self, steps, note):
        assert steps >= 0
        self.position, self.note = self.position + steps, note
        self.history.append((self.now, self.position / STEPS))


def played(shape, climbs):
    """Play a search whose evaluations take these times, and return the bar."""
    bar = Recorder()
    pace = Pace(bar, 5, 20, lambda: bar.now)

    def evaluate(times):
        for seconds in times:
            bar.now += seconds
            pace.tick(-abs(bar.now - 1.0))

    for _ in range(5):
        evaluate(shape)
        pace.end_shape()
    for index, climb in enumerate(climbs):
        pace.begin_climb(len(climbs) - index)
        evaluate(climb)
    return bar


@pytest.mark.parametrize("shape", [[1.0, 1.0], [1.0] + [0.002] * 40], ids=["sparse", "sensor"])
def test_the_bar_shows_the_share_of_the_time_that_has_passed(shape):
    bar = played(shape, [[1.0] * 20])
    times, shares = np.transpose(bar.history[:-4])  # at the end it allows for an overrun
    np.testing.assert_allclose(shares, times / bar.now, atol=0.02)
    assert bar.note == "best -0.000"


def test_the_bar_keeps_moving_and_never_fills_when_the_search_overruns():
    shares = np.transpose(played([1.0, 1.0], [[1.0] * 25, [1.0] * 22]).history)[1]
    assert (np.diff(shares[::3]) > 0).all() and 0.9 < shares[-1] < 1
