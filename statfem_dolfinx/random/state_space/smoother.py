"""The way back through a filtered run: smoothed states, residuals, derivatives and samples.

It carries the gradient r and the curvature N of the later readings' log density by the state. The
smoothed mean is then M + P r and its covariance P − P N P (the Bryson-Frazier form). No covariance
is inverted, so a singular one does no harm, as at a Dirichlet node or in a copy of a state.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.state_space.kalman import (
    Belief,
    Decay,
    Pass,
    System,
    Transition,
    filtered,
    moved,
)
from statfem_dolfinx.random.state_space.regression import Regression, root_of


class _Back(NamedTuple):
    """r and N at one step: `after` its readings, and `before` its matrix S.

    `errors` and `precision` are the same two for the whitened noise of its readings.
    """

    step: int
    after: tuple[Array, Array]
    before: tuple[Array, Array]
    errors: Array | None
    precision: Array | None


def _backwards(system: System, run: Pass, first: int = 0) -> Iterator[_Back]:
    decay, shape = Decay(system.fluctuation), run.beliefs[-1].columns.shape
    r, N = np.zeros(shape), np.zeros((shape[0], shape[0]))
    for step in range(len(run.beliefs) - 1, first - 1, -1):
        after, errors, precision = (r, N), None, None
        if (update := run.updates[step]) is not None:
            _, design, gain, residuals = update
            errors, pulled = residuals - gain.T @ r, N @ gain
            precision = gain.T @ pulled
            precision.flat[:: len(precision) + 1] += 1.0
            change = (0.5 * (design.T @ precision) - pulled) @ design
            r, N = r + design.T @ errors, N + change + change.T
        transition = system.transitions[step]
        if (matrix := transition.matrix) is not None:
            r, N = matrix.T @ r, matrix.T @ N @ matrix
            N = 0.5 * (N + N.T)
        yield _Back(step, after, (r, N), errors, precision)
        kept, outer, _ = decay.over(transition.duration, len(r))
        r, N = kept * r, outer * N


def smoothed(system: System, run: Pass, steps: range, *, lagged: bool = False) -> dict[int, Belief]:
    """Return the beliefs about some states given all readings and θ.

    Args:
        system: The system.
        run: Its filter, with every step kept.
        steps: The states that are wanted.
        lagged: Whether each belief is about a state followed by the one before it.
    """
    beliefs, crosses, decay = {}, {}, Decay(system.fluctuation)
    for step, (r, N), *_ in _backwards(system, run, max(steps.start - lagged, 0)):
        if step >= steps.stop:
            continue
        columns, covariance = run.beliefs[step]
        shrunk = covariance @ N
        beliefs[step] = Belief(columns + covariance @ r, covariance - shrunk @ covariance)
        if lagged and step:
            transition, earlier = system.transitions[step], run.beliefs[step - 1].covariance
            cross = decay.over(transition.duration, len(earlier))[0] * earlier
            cross = cross if transition.matrix is None else transition.matrix @ cross
            if (update := run.updates[step]) is not None:
                cross = cross - update.gain @ (update.design @ cross)
            crosses[step] = cross - shrunk @ cross
    if not lagged:
        return beliefs
    return {k: _joined(beliefs[k], beliefs[k - 1], crosses[k]) for k in steps if k}


def predicted_pair(belief: Belief, transition: Transition, decay: Decay) -> Belief:
    """Return the belief about the next state followed by this one, before the next readings."""
    now = moved(decay.applied(belief, transition.duration), transition)
    cross = decay.over(transition.duration, len(belief.columns))[0] * belief.covariance
    return _joined(now, belief, cross if transition.matrix is None else transition.matrix @ cross)


def _joined(now: Belief, earlier: Belief, cross: Array) -> Belief:
    covariance = np.block([[now.covariance, cross], [cross.T, earlier.covariance]])
    return Belief(np.vstack([now.columns, earlier.columns]), covariance)


class Scores(NamedTuple):
    """What all readings say, with θ integrated out. P is the inverse of their joint covariance.

    Attributes:
        weights: P times the readings less their prior mean, shape (m,).
        precisions: The diagonal of P, shape (m,).
        by_covariance: The derivative of the log evidence by C, shape (q, q).
        by_rates: Its derivative by each rate, shape (q,).
    """

    weights: Array
    precisions: Array
    by_covariance: Array
    by_rates: Array

    @property
    def by_variances(self) -> Array:
        """The derivative of the log evidence by the variance of each reading's noise."""
        return 0.5 * (self.weights**2 - self.precisions)


def scores(system: System, run: Pass, fixed: Regression) -> Scores:
    """Return the scores of a system. Its run must have kept every step, if anything fluctuates."""
    covariance, rates = system.fluctuation
    count, decay = len(rates), Decay(system.fluctuation)
    by_covariance, by_rates = np.zeros((count, count)), np.zeros(count)
    errors, precisions = run.residuals.copy(), np.empty(len(system.data))
    if count == 0:
        errors, precisions = errors / np.sqrt(system.variances)[:, None], 1 / system.variances
    moments = np.outer(fixed.mean, fixed.mean) + fixed.spread @ fixed.spread.T
    for step, _, (r, N), whitened, precision in _backwards(system, run) if count else ():
        if (update := run.updates[step]) is not None:
            rows, whitening = slice(*system.starts[step : step + 2]), update.whitening
            errors[rows] = whitening.T @ whitened
            precisions[rows] = ((precision @ whitening) * whitening).sum(axis=0)
        duration = system.transitions[step].duration
        kept, outer, _ = decay.over(duration, len(r))
        # Twice the derivative by the covariance of λ x + w, in the rows that fluctuate.
        weighted = r[:count] @ moments
        twice = weighted @ r.T - N[:count]
        by_covariance += twice[:, :count] * (1 - outer[:count, :count])
        if step:
            columns, earlier = run.beliefs[step - 1]
            change = earlier[:count].copy()
            change[:, :count] -= covariance
            by_kept = (twice * change) @ kept[:, 0] + (weighted * columns[:count]).sum(axis=1)
            by_rates -= duration * kept[:count, 0] * by_kept
    precisions -= ((errors @ fixed.spread) ** 2).sum(axis=1)
    return Scores(errors @ fixed.mean, precisions, 0.5 * by_covariance, by_rates)


def drawn(system: System, stream: RandomStream) -> list[Array]:
    """Sample every state's deviation from its smoothed mean, given θ.

    A path of the prior is corrected by the readings that it would have given (Matheron's rule).

    Returns:
        For each state, shape (its size, samples).
    """
    count, rates = len(stream.samples), system.fluctuation.rates
    data = np.sqrt(system.variances)[:, None] * stream.normal(np.arange(len(system.data)))
    paths, state, decay = [], np.zeros((len(rates), count)), Decay(system.fluctuation)
    root = root_of(system.fluctuation.covariance)
    for step, transition in enumerate(system.transitions):
        noise = root @ stream.child(step).normal(np.arange(len(rates)))
        state = decay.over(transition.duration, len(state))[0] * state
        state[: len(rates)] += np.sqrt(-np.expm1(-2 * transition.duration * rates))[:, None] * noise
        state = state if transition.matrix is None else transition.matrix @ state
        data[slice(*system.starts[step : step + 2])] += system.designs[step] @ state
        paths.append(state)
    unforced = [x._replace(forcing=None) for x in system.transitions]
    system = system._replace(transitions=unforced, data=data)
    run = filtered(system, keep=True)
    for step, (r, _), *_ in _backwards(system, run):
        columns, covariance = run.beliefs[step]
        paths[step] = paths[step] - columns - covariance @ r
    return paths


def joint_root(belief: Belief, fixed: Regression) -> tuple[Array, Array]:
    """Return the mean of the columns' weights followed by the state, and a root of its covariance.

    The shapes are (c + d,) and (c + d, p + d).
    """
    columns, covariance = belief
    lower = np.hstack([columns @ fixed.spread, root_of(covariance)])
    upper = np.pad(fixed.spread, [(0, 0), (0, len(columns))])
    return np.append(fixed.mean, columns @ fixed.mean), np.vstack([upper, lower])
