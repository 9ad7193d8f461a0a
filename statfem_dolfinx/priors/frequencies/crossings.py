"""The check that first order holds for modes whose frequencies are equal or close.

Two such eigenvalues end up √((λᵢ − λⱼ + cᵢᵢ − cⱼⱼ)² + 4cᵢⱼ²) apart. That is linear in the inputs
only while their gap is the largest term, or if the other terms vanish. Their mean always is.
"""

import numpy as np

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.spectral.vibration import Modes
from statfem_dolfinx.priors.frequencies.gradients import Gradients
from statfem_dolfinx.random.laws import Law

# Relative gaps: eigenvalues that count as repeated, and as close if the inputs' spread is free.
_REPEATED, _CLOSE = 1e-6, 0.05


def check_crossings(gradients: Gradients, modes: Modes, law: Law) -> None:
    """Refuse repeated frequencies that the inputs split, and warn of close ones. Collective."""
    if not gradients.pairs:
        return
    lower, upper = modes.eigenvalues[np.transpose(gradients.pairs)]
    gaps = upper - lower
    if law.has_free:
        is_close = gaps < _CLOSE * upper
    else:
        splitting = gradients.splitting()
        variances = splitting.layout.gather(law.variance(splitting)).reshape(2, -1).sum(axis=0)
        is_close = gaps < np.maximum(2 * np.sqrt(variances), _REPEATED * upper)
    for pair in np.flatnonzero(is_close).tolist():
        if not (names := " and ".join(gradients.splitters(pair))):
            continue
        i, j = (index + 1 for index in gradients.pairs[pair])
        mend = (
            f"Leave them out of modes=[...], or write them as ({i}, {j}) in that list, and read "
            f"their mean frequency at {i}."
        )
        if gaps[pair] < _REPEATED * upper[pair]:
            raise InputError(
                f"Modes {i} and {j} have the same frequency, and {names} would split them, which "
                f"has no derivative. {mend}"
            )
        warn(
            f"The frequencies of modes {i} and {j} are only {gaps[pair] / upper[pair] / 2:.2%} "
            f"apart, and {names} may mix or swap them, so their error bars are rough. {mend}"
        )
