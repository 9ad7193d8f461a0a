"""The damped Gauss-Newton method for the most probable inputs, and a check of the linear model.

Conditioning a linearised model gives the Gauss-Newton step: its posterior mean. A step is halved
until the true readings at its end are near those that the linear model foretold, and shortened if
it undoes the step before. The declared law never changes, so no reading counts twice. Everything
is collective.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from statfem_dolfinx.inference.averaging.expansion import (
    Expansion,
    State,
    Yardstick,
    may_be_nonlinear,
    sensors_move,
)
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import summed
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.laws import Law, Product
from statfem_dolfinx.random.maps import LinearMap, added, unit_blocks
from statfem_dolfinx.random.sources import Blocks, Variable

type Models = Sequence[DiscreteModel]
type Conditioner = Callable[[Models | None], tuple[Models, Law]]
"""Conditions experiments together, by default the first ones, and returns them with their law."""

_MOST_STEPS, _MOST_HALVINGS = 40, 25
# The share of a step's foretold change in the readings by which the true change may differ.
_TRUSTED = 0.5
# The samples that measure the posterior's spread.
_SAMPLES = 16
# Of the samples in order of size, these and their mirror images are solved for in full. With one
# input or with many, they have about the root mean square error of all.
_CHECKED = (0.88, 0.5)
# In standard deviations, a difference that is only round-off.
_ROUND_OFF = 1e-5


def is_linear(models: Models) -> bool:
    """Say whether the experiments prove linear, by one true solve for a sample of their priors."""
    if not any(map(may_be_nonlinear, models)):
        return True
    if any(x.prior_law.has_free or not x.sensors.is_linear for x in models):
        return False  # there is no telling yet how large a sample is
    law = Product(
        dict.fromkeys(x for model in models for x in Product([model.declared.prior.law]).parts)
    )
    values = dict.fromkeys((free for x in models for free in x.frees), 1.0)  # for ρ alone
    samples, expansion = _mean_and_samples(models, values, law, 2)[1], Expansion(models)
    if (other := expansion.at(samples.column(0))) is None:
        return False
    before = expansion.predicted(samples)
    yardstick = Yardstick(models, None, before)
    return yardstick.between(other.predicted(samples), before) < _ROUND_OFF


def most_probable(
    condition: Conditioner, values: Values, tolerance: float
) -> tuple[Models | None, bool]:
    """Linearise some experiments at their most probable inputs.

    Args:
        condition: Conditions the experiments.
        values: The values of their free numbers, at which it does so.
        tolerance: In posterior standard deviations, a change that is not worth another step.

    Returns:
        The experiments at that point, or `None` if they are there already; and whether the
        iteration converged.
    """
    moved: Models | None = None
    here: State | None = None
    last_step, share = None, 1.0
    for _ in range(_MOST_STEPS):
        models, law = condition(moved)
        expansion = Expansion(models)
        target, samples = _mean_and_samples(models, values, law, _SAMPLES)
        before = expansion.predicted(samples)
        yardstick, whole = Yardstick(models, values, before), expansion.at(target)
        if whole is not None and yardstick.between(whole.predicted(samples), before) < tolerance:
            return moved, True
        if here is None:
            here = _prior_mean(models, values)
            if any(x.declared.prior.linearised_at for x in models):
                # Only the inputs at that point are known, and not their variables.
                restart = whole or expansion.at(here)
                here, moved = target if whole else here, restart.models() if restart else None
                continue

        step = target.plus(here, -1.0)
        share = 1.0 if last_step is None else _relaxed(share, step, last_step, samples)
        start = expansion.predicted(here)
        for _ in range(_MOST_HALVINGS):
            point = here.plus(step, share)
            trial, foretold = (
                whole if share == 1 else expansion.at(point),
                expansion.predicted(point),
            )
            allowed = max(_TRUSTED * yardstick.in_readings(foretold, start), 1.0)
            if trial and yardstick.in_readings(trial.predicted(point), foretold) <= allowed:
                break
            share /= 2
        else:
            break
        here, last_step, moved = point, step, trial.models()
    return moved, False


def linearisation_error(models: Models, values: Values, law: Law) -> float:
    """Return how far true solves differ from the linear model, in posterior standard deviations.

    It is infinite if the model has no solution for one of a few samples of the posterior.
    """
    expansion = Expansion(models)
    mean, samples = _mean_and_samples(models, values, law, 2 * _SAMPLES)
    linear = expansion.predicted(samples)
    yardstick, centre = Yardstick(models, values, linear), expansion.predicted(mean)
    order = np.argsort(
        [yardstick.in_fields(linear.column(i), centre) for i in range(samples.count)]
    )
    squares = []
    for rank, sign in product(_CHECKED, (1.0, -1.0)):
        sample = mean.plus(samples.column(order[int(rank * len(order))]).plus(mean, -1.0), sign)
        if (true := expansion.at(sample)) is None:
            return math.inf
        squares.append(yardstick.between(true.predicted(sample), expansion.predicted(sample)) ** 2)
        if squares[0] < _ROUND_OFF**2:
            break
    return math.sqrt(np.mean(squares))


def _mean_and_samples(models: Models, values: Values, law: Law, count: int) -> tuple[State, State]:
    """Return the state at a law's mean, and at some of its samples.

    If the state is only a few Constants, they are drawn from their own covariance. Samples of the
    whole law would take solves with the discrepancy too.
    """
    stream = RandomStream(0, range(count))
    inputs = list(dict.fromkeys(x for model in models for x in model.declared.prior.law.variables))
    is_few = 0 < sum(x.layout.size for x in inputs) <= FEW_ROWS and set(inputs) <= {*law.variables}
    # Nodes are numbered by rank, so their samples would change with the number of ranks.
    is_few = is_few and all(x.layout.points is None for x in inputs)
    if is_few and law.is_gaussian and not any(map(sensors_move, models)):
        mean = {x: law.mean_of(LinearMap.of(x))[x.layout.mine, None] for x in inputs}
        draws = _draws_of_few(law, inputs, stream)
    else:
        mean, draws = law.mean, law.draw(stream)
    repeated = {x: np.repeat(column, count, axis=1) for x, column in mean.items()}
    return State.of(models, values, mean, 1), State.of(
        models, values, added(repeated, draws), count
    )


def _draws_of_few(law: Law, variables: Sequence[Variable], stream: RandomStream) -> Blocks:
    """Draw a few variables of a Gaussian law, by the symmetric root of their correlations."""
    units = unit_blocks(variables)
    covariance = law.gram(units)
    std = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scales = np.where(std > 0, std, np.inf)
    squares, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    root = std[:, None] * (axes * np.sqrt(np.maximum(squares, 0.0))) @ axes.T
    draws = variables[0].layout.comm.bcast(root @ stream.normal(np.arange(len(root))))
    return {x: rows @ draws for x, rows in units.items()}


def _prior_mean(models: Models, values: Values) -> State:
    means = {x: mean for model in models for x, mean in model.declared.prior.law.mean.items()}
    return State.of(models, values, means, 1)


def _relaxed(share: float, step: State, last: State, samples: State) -> float:
    """Return the share of a step that would end an oscillation, by Aitken's rule."""
    along = length = 0.0
    for x, block in samples.variables.items():
        new, old = step.variables[x][:, 0], last.variables[x][:, 0]
        sums = summed(x.layout.comm, np.array([new @ old, old @ old, block.var(axis=1).sum()]))
        if sums[2] > 0:  # in posterior standard deviations, since the variables' units differ
            along, length = along + sums[0] / sums[2], length + sums[1] / sums[2]
    return min(1.0, share / (1 - along / length)) if along < length else 1.0
