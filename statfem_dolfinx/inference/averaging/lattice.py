"""The trapezoidal rule on a lattice that spreads from the peaks until the density is negligible.

For a smooth density its error falls faster than any power of the spacing. The lattice follows
whatever shape the density has, such as the two arms that arise when the readings cannot tell a
rough field from noise. If all ranks get the same densities, they take the same steps.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.special

from statfem_dolfinx.inference.averaging.cloud import Cloud
from statfem_dolfinx.inference.averaging.laplace import Gaussian, LogDensity
from statfem_dolfinx.linalg.layout import Array

type Node = tuple[int, ...]

# The lattice spreads from every node whose log density is within this of a peak's.
_DEPTH = 5.5
# The widest spacing, as a share of that asked for. It resolves the prior itself.
_WIDEST = 0.55
# If the masses of the even and the odd nodes differ by this much more than they would for a
# Gaussian, the spacing is halved.
_IMBALANCE = 0.08
# So it is if this share, times the squared spacing, lies on nodes whose two neighbours are
# lower by a depth. A curved ridge would slip between the nodes there.
_SPIKY, _SPIKE_DEPTH = 0.03, 3.0


def on_lattice(
    log_density: LogDensity, peaks: Sequence[Gaussian], shapes: int, spacing: float, most: int
) -> Cloud | None:
    """Return a density as weighted nodes, or `None` if that would take too many.

    Args:
        log_density: Its logarithm.
        peaks: Laplace's approximation.
        shapes: How many of the first coordinates should change as seldom as possible.
        spacing: In conditional standard deviations of the narrowest peak.
        most: The most nodes that may be evaluated.
    """
    origin, size = peaks[0].mean, len(peaks[0].mean)
    curvatures = np.max([(np.linalg.inv(x.root) ** 2).sum(axis=0) for x in peaks], axis=0)
    steps = spacing * np.minimum(curvatures**-0.5, _WIDEST)
    # The Gaussians foretell the count, which is large if there is a thin ridge.
    ball = (2 * math.pi * _DEPTH) ** (size / 2) / math.gamma(size / 2 + 1)
    if ball * sum(x.root.diagonal().prod() for x in peaks) / steps.prod() > most / 2:
        return None
    floor = min(x.log_density(x.mean[None])[0] for x in peaks) - _DEPTH

    expected = 2 * math.exp(-(math.pi**2) / (2 * spacing**2))
    logs: dict[Node, float] = {}
    while True:
        front = {tuple(np.round((x.mean - origin) / steps).astype(int).tolist()) for x in peaks}
        front |= _around([node for node, log in logs.items() if log > floor])
        shape = (0,) * shapes
        while front := front - logs.keys():
            shape = min((x[:shapes] for x in front), key=lambda x: (math.dist(x, shape), x))
            nodes = sorted(x for x in front if x[:shapes] == shape)
            if len(logs) + len(nodes) > most:
                return None
            logs.update(zip(nodes, log_density(origin + steps * nodes).tolist(), strict=True))
            front |= _around([node for node in nodes if logs[node] > floor])

        indices, values = np.array(list(logs)), np.array(list(logs.values()))
        weights = scipy.special.softmax(values)
        is_coarse = _imbalances(indices, weights, np.eye(size)) > expected + _IMBALANCE
        is_coarse |= weights @ _spikes(logs) > _SPIKY * spacing**2
        if not is_coarse.any():
            break
        steps = steps / (1 + is_coarse)
        logs = dict(zip(map(tuple, (indices * (1 + is_coarse)).tolist()), values, strict=True))

    # An imbalance is the error at twice the spacing, which halving about cubes.
    parities = np.array(list(product((0, 1), repeat=size))[1:])
    error = _imbalances(indices, weights, parities).max() ** 3 + weights[values <= floor].sum()
    log_mass = scipy.special.logsumexp(values) + np.log(steps).sum()
    return Cloud(origin + steps * indices, weights, steps, float(log_mass), float(error), "lattice")


def _around(nodes: Sequence[Node]) -> set[Node]:
    """Return the neighbours of some nodes along the axes."""
    return {_beside(x, j, side) for x in nodes for j in range(len(x)) for side in (-1, 1)}


def _beside(node: Node, axis: int, side: int) -> Node:
    return (*node[:axis], node[axis] + side, *node[axis + 1 :])


def _spikes(logs: dict[Node, float]) -> Array:
    """Return whether each node is far above both its neighbours on each axis, (nodes, axes)."""

    def is_above(node: Node, j: int, side: int) -> bool:
        return logs[node] - logs.get(_beside(node, j, side), math.inf) > _SPIKE_DEPTH

    return np.array(
        [[is_above(x, j, -1) and is_above(x, j, 1) for j in range(len(x))] for x in logs]
    )


def _imbalances(indices: Array, weights: Array, parities: Array) -> Array:
    """Return the mass of the even nodes less that of the odd, for each way of counting them."""
    return np.abs(weights @ (1 - 2 * (indices @ parities.T % 2)))
