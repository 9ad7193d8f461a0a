"""Standard deviations: exact where that is cheap, and otherwise within a tolerance."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import TooLarge, warn
from statfem_dolfinx.fields.estimate import STANDARD_ERRORS, column_seconds, estimated_variance
from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, chunks, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.draws import relative_error_of_std
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.variances import VarianceParts
from statfem_dolfinx.runtime import progress_bar

DEFAULT_TOLERANCE = 0.005
# The exact way is cheap if it takes under this time, or under that of the samples that would serve
# instead. At the default tolerance they take about this many solves.
_CHEAP_SECONDS, _USUAL_COLUMNS = 10.0, 500
_FALLBACK_SAMPLES = 200
# A variance is found again, by itself, if its round-off may be above this share of it, and above a
# fifth of the tolerance.
_DOUBTFUL, _MOST_DOUBTFUL = 2e-4, 2000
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
    for columns, variables in draws(law, samples, seed, output.layout.comm):
        yield columns, output.forward(variables, columns.stop - columns.start)


def draws(law: Law, samples: range, seed: int, comm: MPI.Comm) -> Iterator[tuple[slice, Blocks]]:
    """Yield what `deviations` does, for the law's own variables. Collective."""
    for columns in chunks(len(samples), 8 * law.size, comm):
        # The depth keeps a posterior's samples apart from a synthetic truth with the same seed.
        yield columns, law.draw(RandomStream(seed, samples[columns], (law.depth,)))


def standard_deviation(
    law: Law, output: LinearMap, tolerance: float | None = None, *, is_local: bool = True
) -> tuple[Array, float]:
    """Find the standard deviation of each owned row of a map. Collective.

    Args:
        law: The law of the map's variables.
        output: The map.
        tolerance: As for `Field.std`.
        is_local: Whether each row is local in space, as a value at a point is and an integral is
            not. Selected inversion serves only then.

    Returns:
        The standard deviations in shape (owned rows,), and their largest relative standard error.
        That is zero unless samples gave the law, or were used.
    """
    allowed = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if is_local:
        try:
            variance, error = _variance(law, output, allowed)
        except TooLarge as refusal:
            if allowed == 0:
                raise TooLarge(f"{refusal} Give a tolerance above zero.") from None
            values, error = sampled_std(law, output, _FALLBACK_SAMPLES)
            _warn_if_missed(error, allowed)
            return values, error
    else:
        variance, error = law.variance_by_rows(output), 0.0
    # Where readings fix the field, round-off can leave the variance just below zero.
    return np.sqrt(np.maximum(variance, 0.0)), math.hypot(error, law.sampling_error(output))


def cheap_seconds(law: Law, output: LinearMap, tolerance: float) -> float:
    """Return the time up to which exact variances are preferred to an estimate. Collective."""
    if tolerance == 0:
        return math.inf
    columns = _USUAL_COLUMNS * DEFAULT_TOLERANCE / tolerance
    return max(_CHEAP_SECONDS, columns * column_seconds(law, output))


def _variance(law: Law, output: LinearMap, tolerance: float) -> tuple[Array, float]:
    """Return the variances, and the largest relative standard error of their roots."""
    try:
        parts = law.variance_parts(output, cheap_seconds(law, output, tolerance))
    except TooLarge:
        if tolerance == 0 or not law.is_gaussian:
            raise
        nothing = np.zeros(output.layout.owned)
        parts = VarianceParts(nothing, left_out=law.variables, seconds=math.inf)
    while parts.left_out and not (found := estimated_variance(law, output, parts, tolerance)):
        try:
            parts = law.variance_parts(output, math.inf)
        except TooLarge:
            parts = parts._replace(seconds=math.inf)
    variance, error = found if parts.left_out and found else (parts.known, 0.0)

    # Beside a precise sensor little of the prior's variance is left, but all of its round-off.
    rows = output.layout
    doubtful = parts.round_off > max(_DOUBTFUL, tolerance / 5) * np.abs(variance)
    if (count := rows.comm.allreduce(int(doubtful.sum()))) > _MOST_DOUBTFUL:
        errors = parts.round_off / np.where(doubtful, np.abs(variance) + parts.round_off, np.inf)
        error = max(error, largest(rows.comm, errors) / 2)
    elif count:
        picked = output.then(Sparse.selection(rows.indices[doubtful], rows))
        variance[doubtful] = law.variance_by_rows(picked)
    _warn_if_missed(error, tolerance)
    return variance, error


def _warn_if_missed(error: float, tolerance: float) -> None:
    if STANDARD_ERRORS * error > tolerance:
        warn(
            f"The std could not be brought within a tolerance of {tolerance:.2g} in reasonable "
            f"time and memory. Its relative standard error is up to {error:.2g}. Allow more with "
            "std(tolerance=...), or use std(samples=...) or more machines."
        )


def sampled_std(law: Law, output: LinearMap, count: int) -> tuple[Array, float]:
    """Estimate the standard deviation from samples, with its relative standard error. Collective.

    The samples are of the law itself. A sampled prior variance less an exact update could be
    negative.
    """
    squares, fourths = np.zeros((2, output.layout.owned))
    is_slow = count * column_seconds(law, output) > SLOW_SECONDS
    with progress_bar(output.layout.comm, "std: samples", count, is_slow) as progress:
        for _, block in deviations(law, output, range(count), seed=0):
            squares += np.einsum("ij,ij->i", block, block) / count
            fourths += 0.0 if law.is_gaussian else (block**4).sum(axis=1) / count
            progress.update(block.shape[1])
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
