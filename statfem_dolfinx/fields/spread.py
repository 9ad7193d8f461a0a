"""Standard deviations, exact where memory allows and sampled where it does not."""

import math
from collections.abc import Iterator

import numpy as np

from statfem_dolfinx.errors import TooLarge, warn
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap

_FALLBACK_SAMPLES = 200


def deviations(law: Law, output: LinearMap, count: int, seed: int) -> Iterator[tuple[slice, Array]]:
    """Samples of a map less its mean, a few columns at a time. Collective."""
    for columns in chunks(count, 8 * law.size, output.layout.comm):
        # The depth keeps a posterior's samples apart from a synthetic truth with the same seed.
        stream = RandomStream(seed, range(count)[columns], (law.depth,))
        yield columns, output.forward(law.draw(stream), len(stream.samples))


def standard_deviation(
    law: Law, output: LinearMap, *, is_local: bool = True
) -> tuple[Array, float]:
    """That of each owned row of a map, and its relative standard error. Collective.

    Selected inversion serves only if each row `is_local` in space.
    """
    try:
        variance = law.variance(output) if is_local else law.variance_by_rows(output)
        # Where readings fix the field, round-off can leave the variance just below zero.
        return np.sqrt(np.maximum(variance, 0.0)), 0.0
    except TooLarge as refusal:
        reason = str(refusal)
    values, error = sampled_std(law, output, _FALLBACK_SAMPLES)
    warn(
        f"{reason} They come from {_FALLBACK_SAMPLES} samples instead, so each standard deviation "
        f"has a standard error of {error:.0%}. For less, use std(samples=...) or more machines."
    )
    return values, error


def sampled_std(law: Law, output: LinearMap, count: int) -> tuple[Array, float]:
    """The same from samples of the law itself, so that it is never negative. Collective."""
    squares = np.zeros(output.layout.owned)
    for _, block in deviations(law, output, count, seed=0):
        squares += np.einsum("ij,ij->i", block, block)
    return np.sqrt(squares / count), 1 / math.sqrt(2 * count)
