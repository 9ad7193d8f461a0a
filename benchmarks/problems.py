"""The synthetic problems that the library and its peers all solve."""

import numpy as np

SIGMA, LENGTH, NOISE = 1.0, 0.3, 0.05
SENSORS, SENSOR_NOISE = 120, 1e-3


def scattered(count):
    """Noisy readings of a smooth function on the unit square."""
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    return points, np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1]) + rng.normal(0, NOISE, count)


def deflections(count=SENSORS):
    """Readings near the solution of −Δu = 1."""
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    return points, 1.3 * np.prod(points * (1 - points), axis=1) + rng.normal(0, SENSOR_NOISE, count)
