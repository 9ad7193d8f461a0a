"""Posteriors as they are saved: their moments and their numbers. Everything is collective."""

from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.result import Record, Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.invert import Inversion
from statfem_dolfinx.io.saved.nodes import declared, input_spaces, put, take
from statfem_dolfinx.io.saved.readings import put_readings, take_readings
from statfem_dolfinx.observations.readings import copied_sets
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.storage.archive import Reader, Writer

_POSTERIOR_FACTS = ("hyperparameters", "method", "converged", "at_bounds", "p_value")


class SavedField:
    """A field's mean and standard deviation. Its correlations were not saved.

    Attributes:
        mean: A `Function`.
        function_space: Its space.
        covariance_error: As for `Field`.
    """

    def __init__(self, file: Reader, name: str, V: fem.FunctionSpace | None, is_uniform: bool):
        space, block = take(file, name, V)
        facts = file.facts["fields"][name]
        value = Affine(space, block[:, 0], LinearMap(space.layout), is_uniform)
        self.mean, self._std = (
            value.function(block[:, 0], "mean"),
            value.function(block[:, 1], "std"),
        )
        self._std.relative_standard_error = facts["relative_standard_error"]
        self.function_space, self.covariance_error = space.V, facts["covariance_error"]

    def std(self) -> fem.Function:
        """The standard deviation at every node."""
        return self._std


def put_field(file: Writer, name: str, field: Field) -> None:
    """Add a field's mean and standard deviation."""
    std, error = field.discrete.std
    put(file, name, field.discrete.value.space, np.column_stack([field.discrete.mean, std]))
    facts = {"relative_standard_error": error, "covariance_error": field.covariance_error}
    file.facts.setdefault("fields", {})[name] = facts


class SavedResult(Result):
    """What a saved `Posterior` and a saved `Inversion` have in common."""

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        self._fields = {
            name: SavedField(file, name, V, False)
            for name in ("solution", "response", "discrepancy")
            if V is not None and name in file.facts["fields"]
        }
        inputs = {
            x: SavedField(file, f"input{i}", space, isinstance(x, fem.Constant))
            for i, (x, space) in enumerate(input_spaces(file, uncertain, V))
        }
        self._evidence, data = file.arrays["evidence"].tolist(), take_readings(file)
        placed = (file.arrays["dropped"], file.arrays["snapped"])
        sets = () if data is None else copied_sets(data)
        super().__init__(Record(file.comm, sets, inputs, *placed, file.arrays.get("trend")), data)

    @property
    def log_evidence(self) -> float:
        """The log density of all readings."""
        return self._evidence[0]

    @property
    def evidence_error(self) -> float:
        """The standard error of `log_evidence`."""
        return self._evidence[1]

    def _field(self, name: str) -> SavedField:
        if name not in self._fields:
            raise InputError(f"To have the {name}, pass its space: load(path, V).")
        return self._fields[name]

    @property
    def solution(self) -> SavedField:
        """The solution's mean and standard deviation."""
        return self._field("solution")

    def input(self, coefficient: Any) -> SavedField:
        """Those of an uncertain coefficient that was passed to `load`."""
        if not self.record.inputs:
            raise InputError("Pass the coefficients first: load(path, V, uncertain=[...]).")
        return input_among(self.record.inputs, coefficient)


def _put_result(file: Writer, result: Result) -> None:
    put_field(file, "solution", result.solution)
    for i, coefficient in enumerate(declared(file, result.record.inputs)):
        put_field(file, f"input{i}", result.input(coefficient))
    file.arrays["evidence"] = np.array([result.log_evidence, result.evidence_error])
    file.arrays |= {"dropped": result.record.dropped, "snapped": result.record.snapped}
    put_readings(file, result.record.sets, isinstance(result.observations, list | tuple))


class SavedPosterior(SavedResult):
    """A `Posterior`'s attributes, with a `SavedField` for each field. It comes from `load`."""

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        super().__init__(file, V, uncertain)
        facts = (file.facts[name] for name in _POSTERIOR_FACTS)
        self.hyperparameters, self.method, self.converged, self.at_bounds, self.p_value = facts

    @property
    def response(self) -> SavedField:
        """The true response's mean and standard deviation."""
        return self._field("response")

    @property
    def discrepancy(self) -> SavedField:
        """The discrepancy's mean and standard deviation."""
        return self._field("discrepancy")

    def __repr__(self) -> str:
        return f"SavedPosterior(log evidence {self.log_evidence:.3f}, {self.hyperparameters})"


def put_posterior(file: Writer, posterior: Posterior) -> None:
    """Add all that `SavedPosterior` has."""
    _put_result(file, posterior)
    put_field(file, "response", posterior.response)
    put_field(file, "discrepancy", posterior.discrepancy)
    file.facts |= {name: getattr(posterior, name) for name in _POSTERIOR_FACTS}


def put_chains(file: Writer, chains: Chains) -> None:
    """Add the draws."""
    file.facts["names"] = list(chains.draws)
    file.arrays["draws"] = np.array(list(chains.draws.values()))
    file.arrays["log_densities"] = chains.log_densities


def take_chains(file: Reader, *_: Any) -> Chains:
    """The draws, with their diagnostics."""
    return Chains(file.comm, _draws(file), file.arrays["log_densities"])


def _draws(file: Reader) -> dict[str, Any]:
    return dict(zip(file.facts["names"], file.arrays["draws"], strict=True))


class SavedInversion(Chains, SavedResult):
    """An `Inversion`'s attributes, with a `SavedField` for each field. It comes from `load`."""

    def __init__(self, file: Reader, V: fem.FunctionSpace | None, uncertain: Any):
        Chains.__init__(self, file.comm, _draws(file), file.arrays["log_densities"])
        SavedResult.__init__(self, file, V, uncertain)
        self.acceptance = file.facts["acceptance"]


def put_inversion(file: Writer, inversion: Inversion) -> None:
    """Add all that `SavedInversion` has."""
    put_chains(file, inversion)
    _put_result(file, inversion)
    file.facts["acceptance"] = inversion.acceptance
