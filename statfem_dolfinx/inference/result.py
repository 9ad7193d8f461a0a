"""What all results have in common, so that one `compare` and one `save` serve them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.readings import Data, Observations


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
    """

    comm: MPI.Comm
    sets: tuple[Observations, ...]
    inputs: Mapping[Any, Any]
    dropped: Indices
    snapped: Indices
    trend_at_sensors: Array | None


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
