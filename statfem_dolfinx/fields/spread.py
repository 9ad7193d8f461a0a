"""Standard deviations, exact where memory allows and sampled where it does not."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import TooLarge, warn
from statfem_dolfinx.linalg.layout import Array, chunks, largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.draws import relative_error_of_std
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap

_FALLBACK_SAMPLES = 200
# A limit of 1/r is taken so close to r = 0 that it is some 10,000 times the values around it.
_UNBOUNDED = 30.0


def deviations(
    law: Law, output: LinearMap, samples: range, seed: int
) -> Iterator[tuple[slice, Array]]:
    """Yield samples of a map less its mean, a few at a time. Collective.

    A sample depends only on the seed and on its number in `samples`.

    Yields:
        Their places in that range, and a block of shape (owned rows, samples).
    """
    for columns in chunks(len(samples), 8 * law.size, output.layout.comm):
        # The depth keeps a posterior's samples apart from a synthetic truth with the same seed.
        stream = RandomStream(seed, samples[columns], (law.depth,))
        yield columns, output.forward(law.draw(stream), len(stream.samples))


def standard_deviation(
    law: Law, output: LinearMap, *, is_local: bool = True
) -> tuple[Array, float]:
    """Return the standard deviation of each owned row of a map, and its relative error. Collective.

    The error is zero unless samples gave the law, or had to be used. Selected inversion serves only
    if each row `is_local` in space, as a value at a point is and an integral is not.
    """
    try:
        variance = law.variance(output) if is_local else law.variance_by_rows(output)
        # Where readings fix the field, round-off can leave the variance just below zero.
        return np.sqrt(np.maximum(variance, 0.0)), law.sampling_error(output)
    except TooLarge as refusal:
        reason = str(refusal)
    values, error = sampled_std(law, output, _FALLBACK_SAMPLES)
    warn(
        f"{reason} They come from {_FALLBACK_SAMPLES} samples instead, so each standard deviation "
        f"has a standard error of {error:.0%}. For less, use std(samples=...) or more machines."
    )
    return values, error


def sampled_std(law: Law, output: LinearMap, count: int) -> tuple[Array, float]:
    """Estimate the standard deviation from samples, with its relative standard error. Collective.

    The samples are of the law itself. A sampled prior variance less an exact update could be
    negative.
    """
    squares, fourths = np.zeros((2, output.layout.owned))
    for _, block in deviations(law, output, range(count), seed=0):
        squares += np.einsum("ij,ij->i", block, block) / count
        fourths += 0.0 if law.is_gaussian else (block**4).sum(axis=1) / count
    error = 1 / math.sqrt(2 * count)
    if not law.is_gaussian:  # heavy tails make the variance harder to estimate
        spread = np.maximum(fourths - squares**2, 0.0) / count
        error = max(error, relative_error_of_std(output.layout.comm, squares, spread))
    return np.sqrt(squares), math.hypot(error, law.sampling_error(output))


def warn_if_unbounded(comm: MPI.Comm, limits: Array, others: Array, subject: str) -> None:
    """Warn if the limits at singular points of a quantity dwarf its other values. Collective."""
    if largest(comm, limits) > _UNBOUNDED * largest(comm, others):
        warn(
            f"{subject} is unbounded, as u/r is at r = 0 unless u is held at zero there, so its "
            "values there mean nothing. Use .at(points) away from them, or derive the quantity on "
            "a space with no nodes there, such as ('DG', 0)."
        )
