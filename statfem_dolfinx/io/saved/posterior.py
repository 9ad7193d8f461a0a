"""Posteriors and chains in a saved file: their numbers, readings and fields. All is collective."""

import math
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import input_among
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.result import Record, Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.io.saved.fields import put_fields, take_fields
from statfem_dolfinx.io.saved.nodes import declared
from statfem_dolfinx.io.saved.readings import put_readings, take_readings
from statfem_dolfinx.observations.readings import copied_sets
from statfem_dolfinx.storage.archive import Reader, Writer

_POSTERIOR_FACTS = ("hyperparameters", "method", "converged", "at_bounds", "p_value")


class SavedResult(Result):
    """What a saved `Posterior` and a saved `Inversion` have in common."""

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        names = [x for x in ("solution", "response", "discrepancy") if x in file.facts["fields"]]
        self._fields, inputs = take_fields(file, [] if V is None else names, V, uncertain)
        self._evidence, data = file.arrays["evidence"].tolist(), take_readings(file)
        placed = (file.arrays["dropped"], file.arrays["snapped"])
        sets = () if data is None else copied_sets(data)
        super().__init__(Record(file.comm, sets, inputs, *placed, file.arrays.get("trend")), data)

    @property
    def log_evidence(self) -> float:
        return self._evidence[0]

    @property
    def evidence_error(self) -> float:
        return self._evidence[1]

    def _field(self, name: str) -> Any:
        if name not in self._fields:
            raise InputError(f"To have the {name}, pass its space: load(path, V).")
        return self._fields[name]

    @property
    def solution(self) -> Any:
        return self._field("solution")

    def input(self, coefficient: Any) -> Any:
        if not self.record.inputs:
            raise InputError("Pass the coefficients first: load(path, V, uncertain=[...]).")
        return input_among(self.record.inputs, coefficient)


class SavedPosterior(SavedResult):
    """A `Posterior` as `load` returns it, with its attributes and `input`, and no other method.

    Each field is a `Field` if it was saved with `samples`, and otherwise a `SavedField`.
    `scatter_p_value` is NaN for a file of format version 1.
    """

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        super().__init__(file, V, uncertain)
        facts = (file.facts[name] for name in _POSTERIOR_FACTS)
        self.hyperparameters, self.method, self.converged, self.at_bounds, self.p_value = facts
        self.scatter_p_value = file.facts.get("scatter_p_value", math.nan)

    @property
    def response(self) -> Any:
        """The true response given the readings."""
        return self._field("response")

    @property
    def discrepancy(self) -> Any:
        """The discrepancy given the readings."""
        return self._field("discrepancy")

    def __repr__(self) -> str:
        return f"SavedPosterior(log evidence {self.log_evidence:.3f}, {self.hyperparameters})"


class SavedInversion(Chains, SavedResult):
    """An `Inversion` as `load` returns it. Its fields are as in a `SavedPosterior`."""

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        Chains.__init__(self, file.comm, _draws(file), file.arrays["log_densities"])
        SavedResult.__init__(self, file, V, uncertain)
        self.acceptance = file.facts["acceptance"]
        self.converged = file.facts.get("converged", self.converged)


def _put_result(
    file: Writer, result: Result, others: dict[str, DiscreteField], samples: int | None
) -> None:
    record, solution = result.record, result.solution.discrete
    fields = {"solution": solution, **others}
    for i, coefficient in enumerate(declared(file, record.inputs)):
        fields[f"input{i}"] = record.inputs[coefficient].discrete
    put_fields(file, fields, samples)
    file.arrays["evidence"] = np.array([result.log_evidence, result.evidence_error])
    file.arrays |= {"dropped": record.dropped, "snapped": record.snapped}
    if record.trend_at_sensors is not None:
        file.arrays["trend"] = record.trend_at_sensors
    put_readings(file, record.sets, isinstance(result.observations, list | tuple))


def put_posterior(file: Writer, posterior: Posterior, samples: int | None) -> None:
    """Add all that a `SavedPosterior` has."""
    others = {
        "response": posterior.response.discrete,
        "discrepancy": posterior.discrepancy.discrete,
    }
    _put_result(file, posterior, others, samples)
    file.facts |= {
        name: getattr(posterior, name) for name in (*_POSTERIOR_FACTS, "scatter_p_value")
    }


def put_inversion(file: Writer, inversion: Inversion, samples: int | None) -> None:
    """Add all that a `SavedInversion` has."""
    put_chains(file, inversion)
    _put_result(file, inversion, {}, samples)
    file.facts |= {"acceptance": inversion.acceptance, "converged": inversion.converged}


def put_chains(file: Writer, chains: Chains) -> None:
    """Add the draws."""
    file.facts["names"] = list(chains.draws)
    file.arrays["draws"] = np.array(list(chains.draws.values()))
    file.arrays["log_densities"] = chains.log_densities


def take_chains(file: Reader, *_: Any) -> Chains:
    """Return the draws, with their diagnostics."""
    return Chains(file.comm, _draws(file), file.arrays["log_densities"])


def _draws(file: Reader) -> dict[str, Any]:
    return dict(zip(file.facts["names"], file.arrays["draws"], strict=True))
