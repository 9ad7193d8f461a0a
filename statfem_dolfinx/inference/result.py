"""What all results have in common, so that one `compare` and one `save` serve them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import scipy.special

from statfem_dolfinx.inference.interfaces import BaseConditioning, Outcome, conditioned_at
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.readings import Data, Observations
from statfem_dolfinx.parameters import Free, Parameter
from statfem_dolfinx.runtime import single_threaded


@dataclass(frozen=True, eq=False)
class Record:
    """What the other layers need of a result. The user never changes it.

    Attributes:
        comm: The ranks that share it.
        sets: Copies of its observations.
        inputs: The field of each uncertain coefficient, given the readings.
        dropped: The sensors outside the mesh that were left out.
        snapped: The sensors outside the mesh that were moved onto it.
        trend_at_sensors: H T, shape (channels, functions), or `None` if a file did not keep it.
        experiment: The name of the experiment, if this is one of a joint result. Its evidence is
            then that of all.
    """

    comm: MPI.Comm
    sets: tuple[Observations, ...]
    inputs: Mapping[Any, Any]
    dropped: Indices
    snapped: Indices
    trend_at_sensors: Array | None
    experiment: str | None = None


class Result(ABC):
    """A `Posterior`, an `Inversion`, or either of them as `load` returns it.

    Each has `solution`, `input`, `log_evidence`, `evidence_error`, `observations`, `dropped` and
    `snapped`, with the meaning that they have in a `Posterior`. `compare` ranks any of them.
    """

    def __init__(self, record: Record, observations: Data | None):
        self.record, self.observations = record, observations
        self.dropped, self.snapped = record.dropped.copy(), record.snapped.copy()

    @property
    @abstractmethod
    def solution(self) -> Any:
        """The prior's field given the readings."""

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The log density of all readings."""

    @property
    @abstractmethod
    def evidence_error(self) -> float:
        """The standard error of `log_evidence`."""

    @abstractmethod
    def input(self, coefficient: Any) -> Any:
        """Return the field of an uncertain coefficient, given the readings."""


class BasePosterior(Result):
    """What the posteriors of all kinds of model share: their hyperparameters and their evidence.

    `Posterior` describes the attributes. Construction is collective.

    Args:
        record: What the other layers need.
        observations: The readings, as the user gave them.
        parameters: The model's hyperparameters.
        outcome: What `condition`, `fit` or `infer` found.
    """

    def __init__(
        self,
        record: Record,
        observations: Any,
        parameters: Sequence[Parameter],
        outcome: Outcome[Any],
    ):
        super().__init__(record, observations)
        self.outcome, values = outcome, outcome.values
        frees = {p.name: p.number for p in parameters if isinstance(p.number, Free)}
        self._learnt = list(frees)
        self.hyperparameters = {p.name: float(p.value(values)) for p in parameters}
        self.intervals = {
            name: outcome.quantiles[free][::2] for name, free in frees.items() if outcome.quantiles
        }
        self.method: str = outcome.central.route.name
        self.converged, self.at_bounds = outcome.converged, dict(outcome.at_bounds)
        # The evidence can take a further factorisation. Only one rank alone may put that off: among
        # several, the user may well ask for it on rank 0 and no other.
        if record.comm.size > 1 and outcome.integrated is None:
            _ = outcome.central.log_evidence

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        if self.outcome.integrated is not None:
            return self.outcome.integrated
        correction = self.outcome.central.correction(rough=False)
        return self.outcome.central.log_evidence + correction.log, correction.error

    @property
    @single_threaded
    def log_evidence(self) -> float:
        """The log density of all readings, with every constant.

        From `infer` it is integrated over the free numbers. A trend's coefficients have a prior
        density of one. For a chaos prior it comes from importance sampling. Any other prior counts
        as the Gaussian with its moments.
        """
        return self._evidence[0]

    @property
    @single_threaded
    def evidence_error(self) -> float:
        """The standard error of `log_evidence`, which is zero unless sampled or integrated."""
        return self._evidence[1]

    def _summary(self) -> list[str]:
        """Return the lines of a summary that give the evidence and the hyperparameters."""
        lines = [f"{self.method} route, log evidence {self.log_evidence:.3f}"]
        if self.evidence_error:
            lines[0] += f" ± {self.evidence_error:.3f}"
        if self._learnt:
            verb = "average" if self.intervals else "fit"
            lines[0] += f", {verb} converged" if self.converged else f", {verb} NOT converged"
        width = max(map(len, self.hyperparameters), default=0)
        for name, value in self.hyperparameters.items():
            note = "learnt" if name in self._learnt else "given"
            if name in self.intervals:
                note += ", 95% in {:.3g} to {:.3g}".format(*self.intervals[name])
            note += f", on its {self.at_bounds[name]} bound" if name in self.at_bounds else ""
            lines.append(f"{name:<{width}}  {value:<11.5g} {note}")
        return [*lines, *self.outcome.notes]


def reconditioned(outcome: Outcome[Any], central: BaseConditioning, keep: bool) -> Outcome[Any]:
    """Return an outcome for new readings, at the same hyperparameters and weights. Collective.

    Args:
        outcome: The outcome for the earlier readings.
        central: Its first component, conditioned on the new ones.
        keep: Whether those include the earlier ones.
    """
    if outcome.integrated is None:
        return replace(outcome, components=[central])

    def logs(components: Sequence[BaseConditioning]) -> list[float]:
        return [x.log_evidence + x.correction(rough=False).log for x in components]

    components = conditioned_at(central.route, outcome.points)
    gains, (log, error) = logs(components), outcome.integrated
    if keep:  # p(old, new) = p(old) p(new | old)
        gains = [log + new - old for new, old in zip(gains, logs(outcome.components), strict=True)]
    log = float(scipy.special.logsumexp(gains, b=outcome.weights))
    return replace(outcome, components=components, integrated=(log, error))
