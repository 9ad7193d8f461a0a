"""Kalman's filter for a state that also depends on some fixed unknowns θ.

The state x starts with q fluctuating coordinates. They are stationary with the covariance C, and
each forgets at a rate of its own, so that a step of length Δt keeps the share λ = exp(−rate Δt):

    x_k = S_k (λ x_(k−1) + w_k) + K_k [1, θ],    cov w_k = C − λ C λ,
    y_k = H_k x_k + Y_k [1, θ] + e_k.

Given θ the covariance of x does not depend on θ, and its mean is M [1, θ]. So the filter carries
the columns of M in place of one mean, and leaves a plain regression for θ (de Jong's augmented
filter). A vague or flat prior on θ then costs no digits, and experiments can share θ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.linalg.layout import Array

# With fewer rows to skip, the calls that it takes cost more than the products that it saves.
_MANY_ROWS = 48


class Transition(NamedTuple):
    """One step of the state.

    Attributes:
        time: The time at its end.
        duration: Its length, which is infinite for the step that leads to the initial state.
        matrix: S, shape (new size, old size), or `None` for the identity.
        forcing: The first columns of K, or `None` if all are zero.
        copied: How many of the first rows of S are known to be those of the identity.
    """

    time: float
    duration: float
    matrix: Array | None
    forcing: Array | None
    copied: int = 0


class Fluctuation(NamedTuple):
    """The covariance C of the fluctuating coordinates, shape (q, q), and their rates, (q,)."""

    covariance: Array
    rates: Array


class Belief(NamedTuple):
    """The state given θ: the columns M of its mean, shape (d, c), and its covariance, (d, d)."""

    columns: Array
    covariance: Array

    @classmethod
    def before_start(cls, fluctuation: Fluctuation, columns: int) -> "Belief":
        """Return the state to which the first transition applies."""
        return cls(np.zeros((len(fluctuation.rates), columns)), fluctuation.covariance)


class Update(NamedTuple):
    """What m readings did to a belief. Their covariance given θ and the past was L Lᵀ.

    Attributes:
        whitening: L⁻¹, shape (m, m).
        design: L⁻¹ H, shape (m, d).
        gain: The gain for whitened residuals, shape (d, m).
        residuals: The columns of the whitened residuals, shape (m, c).
    """

    whitening: Array
    design: Array
    gain: Array
    residuals: Array


class Decay:
    """Lets beliefs forget. It keeps its arrays for as long as the step and the size repeat."""

    def __init__(self, fluctuation: Fluctuation):
        self.fluctuation, self._key = fluctuation, (math.nan, -1)

    def over(self, duration: float, size: int) -> tuple[Array, Array, Array]:
        """Return λ as a column, λ λᵀ and the covariance of w, for a state of this size."""
        if self._key != (duration, size):
            covariance, rates = self.fluctuation
            logs, noise = np.zeros((size, 1)), np.zeros((size, size))
            logs[: len(rates), 0] = -duration * rates
            own = logs[: len(rates)]
            noise[: len(rates), : len(rates)] = -np.expm1(own + own.T) * covariance
            kept = np.exp(logs)
            self._key, self._arrays = (duration, size), (kept, kept * kept.T, noise)
        return self._arrays

    def applied(self, belief: Belief, duration: float) -> Belief:
        """Return the belief about λ x + w."""
        kept, outer, noise = self.over(duration, len(belief.columns))
        return Belief(kept * belief.columns, outer * belief.covariance + noise)


def moved(belief: Belief, transition: Transition) -> Belief:
    """Return the belief at the end of a step, given the one that `Decay.applied` gave for it."""
    columns, covariance = belief
    if (matrix := transition.matrix) is not None and (first := transition.copied) > _MANY_ROWS:
        columns, cross = (
            np.vstack([columns[:first], matrix[first:] @ columns]),
            matrix[first:] @ covariance,
        )
        corner, cross = cross @ matrix[first:].T, cross[:, :first]
        covariance = np.block(
            [[covariance[:first, :first], cross.T], [cross, 0.5 * (corner + corner.T)]]
        )
    elif matrix is not None:
        columns, covariance = matrix @ columns, matrix @ covariance @ matrix.T
        covariance = 0.5 * (covariance + covariance.T)
    if (forcing := transition.forcing) is not None:
        columns[:, : forcing.shape[1]] += forcing
    return Belief(columns, covariance)


def updated(
    belief: Belief, design: Array, data: Array, variances: Array, time: float
) -> tuple[Belief, Update]:
    """Condition a belief on m readings.

    Args:
        belief: The belief before them.
        design: H, shape (m, d).
        data: The columns of y − Y [1, θ], shape (m, c).
        variances: The variance of each one's noise, shape (m,).
        time: What an error message calls their time.
    """
    columns, covariance = belief
    cross = covariance @ design.T
    total = design @ cross
    total.flat[:: len(total) + 1] += variances
    lower, failure = dpotrf(total, lower=1)
    if failure:
        raise singular_at(time)
    whitening = dtrtri(lower, lower=1)[0]
    gain, residuals = cross @ whitening.T, whitening @ (data - design @ columns)
    belief = Belief(columns + gain @ residuals, covariance - gain @ gain.T)
    return belief, Update(whitening, whitening @ design, gain, residuals)


def singular_at(time: float) -> Degenerate:
    """Return the error for readings whose covariance is singular."""
    return Degenerate(
        f"The readings at t = {time:.10g} have a singular covariance. Give them a positive noise. "
        "If they have one, it is lost beside the uncertainty of the state: narrow the priors."
    )


class System(NamedTuple):
    """A whole run of N + 1 states, with m readings in the order of their times.

    Attributes:
        transitions: The one that leads to each state.
        starts: The first reading of each state, and after them m.
        designs: H for the readings of each state.
        data: The columns of y − Y [1, θ], shape (m, c).
        variances: The variance of each reading's noise, shape (m,).
        fluctuation: C and the rates.
    """

    transitions: Sequence[Transition]
    starts: Sequence[int]
    designs: Sequence[Array]
    data: Array
    variances: Array
    fluctuation: Fluctuation


def unread(system: System) -> tuple[Array, Array]:
    """Return, before any readings, the columns of their residuals and their variances given θ."""
    transitions, starts, designs, data, _, fluctuation = system
    belief, decay = Belief.before_start(fluctuation, data.shape[1]), Decay(fluctuation)
    residuals, variances = data.copy(), np.zeros(len(data))
    for step, design, start, stop in zip(transitions, designs, starts, starts[1:], strict=False):
        belief = moved(decay.applied(belief, step.duration), step)
        residuals[start:stop] -= design @ belief.columns
        variances[start:stop] = ((design @ belief.covariance) * design).sum(axis=1)
    return residuals, variances


class Pass(NamedTuple):
    """The filter's way through a system.

    Attributes:
        residuals: The columns of all whitened residuals, shape (m, c).
        logdet: The logarithm of the determinant of the readings' covariance given θ.
        beliefs: The filtered belief about each state, if they were kept.
        updates: Likewise the update of each state, or `None` where it has no readings.
    """

    residuals: Array
    logdet: float
    beliefs: list[Belief]
    updates: list[Update | None]


def filtered(system: System, *, keep: bool) -> Pass:
    """Run the filter. Unless it is to `keep` every step, it stops at the last reading."""
    transitions, starts, designs, data, variances, fluctuation = system
    if not keep and len(fluctuation.rates) == 0:  # then the readings are independent given θ
        if len(exact := np.flatnonzero(variances <= 0)):
            raise singular_at(transitions[np.searchsorted(starts, exact[0], "right") - 1].time)
        return Pass(data / np.sqrt(variances)[:, None], float(np.log(variances).sum()), [], [])
    belief, decay = Belief.before_start(fluctuation, data.shape[1]), Decay(fluctuation)
    result, pivots = Pass(np.empty(data.shape), 0.0, [], []), np.empty(len(data))
    for step, design, start, stop in zip(transitions, designs, starts, starts[1:], strict=False):
        if start == len(data) and not keep:
            break
        belief, update = moved(decay.applied(belief, step.duration), step), None
        if stop > start:
            rows = slice(start, stop)
            belief, update = updated(belief, design, data[rows], variances[rows], step.time)
            result.residuals[rows], pivots[rows] = update.residuals, update.whitening.diagonal()
        if keep:
            result.beliefs.append(belief)
            result.updates.append(update)
    return result._replace(logdet=-2 * float(np.log(pivots).sum()))
