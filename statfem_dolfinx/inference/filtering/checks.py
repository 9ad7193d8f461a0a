"""What a history's posterior says of the readings themselves. Everything is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import ConflictWarning, warn
from statfem_dolfinx.fields.transient.estimate import Component, Estimate, Instant
from statfem_dolfinx.fields.transient.reduced.absorbing import channel_rho, scaled_rows
from statfem_dolfinx.inference.diagnostics.conflict import ChiSquare
from statfem_dolfinx.inference.filtering.evidence import TimeConditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.random.state_space.kalman import filtered

_CONFLICT = 1e-4


class Misfit(NamedTuple):
    """The χ² test of all readings against the prior."""

    test: ChiSquare

    @classmethod
    def of(cls, outcome: Outcome[TimeConditioning]) -> "Misfit":
        """Carry it out for the central component."""
        fixed, count = outcome.central.fixed(), len(outcome.central.weights)
        misfit = np.array([fixed.factor[len(fixed.root), len(fixed.root)] ** 2])
        return cls(ChiSquare.of(misfit, count - int(fixed.is_flat.sum()), np.ones(1)))

    def findings(self) -> list[str]:
        """Return a line for a summary if the test failed."""
        line = f"the readings CONFLICT with the prior (p = {self.test.p_value:.1g})"
        return [line] if self.test.p_value < _CONFLICT else []

    def warn(self) -> None:
        """Issue a warning if the test failed."""
        if self.findings():
            warn(
                f"The readings conflict with the prior: {self.test}. The error bars are too "
                "narrow. Look at the innovations, check the units and the noise, or fit an InTime "
                "input or discrepancy.",
                ConflictWarning,
            )


def innovations(component: Component) -> Array:
    """Return each reading less its prediction from earlier steps, over the std of that difference.

    The component's `fixed` must be given the other experiments alone.
    """
    system, fixed = component.system(), component.fixed
    plain = component.course.system(component.values)
    run, result = filtered(system, keep=True), np.empty(len(system.data))
    for update, start, stop in zip(run.updates, system.starts, system.starts[1:], strict=False):
        if update is None:
            continue
        rows, lower = slice(start, stop), np.linalg.inv(update.whitening)
        # An outlier counts in full here, although the filter gave it little weight.
        misses, shift = lower @ update.residuals, plain.data[rows, 0] - system.data[rows, 0]
        variance = (lower**2).sum(axis=1) + ((misses @ fixed.spread) ** 2).sum(axis=1)
        variance += plain.variances[rows] - system.variances[rows]
        result[rows] = (misses @ fixed.mean + shift) / np.sqrt(variance)
        fixed = fixed.given(update.residuals)
    return result


def at_channels(estimate: Estimate, bias: LinearMap) -> tuple[Array, Array]:
    """Return the mean and the std of what the channels read of the response at the steps' ends.

    Each has the shape (components, times, channels).
    """
    course, experiment = estimate.course, estimate.experiment
    coordinates, full = course.coordinates, course.reducer.width
    width, instants = coordinates.unknowns.width, [Instant(k, 1.0) for k in range(len(course.seen))]
    means, stds = np.empty(
        (2, len(estimate.components), len(instants), len(course.seen[0].columns))
    )
    for number, own in enumerate(estimate.components):
        rho = channel_rho(experiment, own.values)
        for step, (belief, fixed) in enumerate(estimate.walk(own, instants)):
            basis, columns, direct = course.seen[step]
            rows = np.hstack([direct[:, full:], basis]), columns[:, :width] + direct[:, :width]
            for source in (x for x in bias.operands() if isinstance(x, Variable)):
                rows[1][:, coordinates.columns[source]] = 0.0
            design, columns = scaled_rows(experiment, coordinates, rho, *rows)
            used = design.shape[1]
            columns = columns + design @ belief.columns[:used]
            variance = ((design @ belief.covariance[:used, :used]) * design).sum(axis=1)
            variance += ((columns @ fixed.spread) ** 2).sum(axis=1)
            means[number, step], stds[number, step] = (
                columns @ fixed.mean,
                np.sqrt(np.abs(variance)),
            )
    return means, stds


def of_fixed(
    components: Sequence[Component], weights: Array, output: LinearMap
) -> tuple[Array, Array]:
    """Return the mean and the covariance of a few numbers that the readings see in full."""
    coordinates = components[0].coordinates
    rows = np.zeros((output.layout.size, coordinates.unknowns.width))
    for variable in (x for x in output.operands() if isinstance(x, Variable)):
        vectors = coordinates.bases[variable].vectors
        block = output.forward({variable: vectors}, vectors.shape[1])
        rows[:, coordinates.columns[variable]] = output.layout.gather(block)
    means = np.array([rows @ x.fixed.mean for x in components])
    mean = weights @ means
    roots = (
        np.column_stack([rows @ x.fixed.spread, own - mean])
        for x, own in zip(components, means, strict=True)
    )
    return mean, np.tensordot(weights, [x @ x.T for x in roots], 1)
