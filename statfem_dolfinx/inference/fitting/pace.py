"""Moving the progress bar of a search so that its estimate of the time left can be trusted.

Evaluations differ greatly in cost, since only those with a new shape solve anything on the sensor
route. So the time left is estimated from the times measured so far, and the bar advances at the
rate that would fill it in that time.
"""

import math
import time
from collections.abc import Callable

from statfem_dolfinx.runtime.progress import Progress

STEPS = 1000
# A climb that has outrun its plan is taken to need this share of the plan more.
_OVERRUN = 0.2


class Pace:
    """The progress of a search through some shapes, and then through its climbs.

    Args:
        bar: A bar of `STEPS` steps.
        shapes: The number of shapes in the profile.
        evaluations: How many evaluations a climb is expected to take.
        clock: Gives the time in seconds. Only the bar depends on it.
    """

    def __init__(
        self,
        bar: Progress,
        shapes: int,
        evaluations: int,
        clock: Callable[[], float] = time.perf_counter,
    ):
        self._bar, self._shapes, self._evaluations, self._clock = bar, shapes, evaluations, clock
        self._began = self._last = self._profile_ended = clock()
        self._best, self._position = -math.inf, 0.0
        self._shapes_done, self._climbs_left, self._climbed, self._in_this_climb = 0, 1, 0, 0
        self._first_seconds: list[float] = []  # of the first evaluation with each shape

    def tick(self, log_posterior: float) -> None:
        """Count an evaluation, and show the best result so far. Collective."""
        now, before = self._clock(), self._position
        seconds, self._last = now - self._last, now
        if self._shapes_done == self._shapes:
            self._climbed, self._in_this_climb = self._climbed + 1, self._in_this_climb + 1
        elif len(self._first_seconds) == self._shapes_done:
            self._first_seconds.append(seconds)
        if seconds > 0:
            self._position += (STEPS - before) * seconds / (seconds + self._seconds_left())
        self._best = max(self._best, log_posterior)
        self._bar.update(int(self._position) - int(before), f"best {self._best:.3f}")

    def end_shape(self) -> None:
        """Note that the scales have been compared at one more shape."""
        if len(self._first_seconds) == self._shapes_done:  # all its systems were singular
            self._first_seconds.append(0.0)
        self._shapes_done, self._profile_ended = self._shapes_done + 1, self._last

    def begin_climb(self, left: int) -> None:
        """Note that a climb begins, and how many are left with it. No shapes are left."""
        self._shapes_done = self._shapes
        self._climbs_left, self._in_this_climb = left, 0

    def _seconds_left(self) -> float:
        this_climb = max(self._evaluations - self._in_this_climb, _OVERRUN * self._evaluations)
        evaluations = this_climb + (self._climbs_left - 1) * self._evaluations
        if self._climbed:
            return evaluations * (self._last - self._profile_ended) / self._climbed
        new_shape = sum(self._first_seconds) / len(self._first_seconds)
        spent = self._last - self._profile_ended
        each = (self._profile_ended - self._began) / max(self._shapes_done, 1) or spent
        profile = (self._shapes - self._shapes_done) * each - min(spent, each)
        return profile + evaluations * new_shape
