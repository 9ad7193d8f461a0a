"""What all saved results of conditioning have in common: evidence, readings and hyperparameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import input_among
from statfem_dolfinx.inference.diagnostics.estimates import Bias, TrendCoefficients
from statfem_dolfinx.inference.result import BasePosterior, Record, Result
from statfem_dolfinx.io.saved.readings import put_readings, take_readings
from statfem_dolfinx.linalg.layout import Indices
from statfem_dolfinx.observations.readings import copied_sets
from statfem_dolfinx.storage.archive import Reader, Writer

_ESTIMATES = ("hyperparameters", "intervals", "method", "converged", "at_bounds")
_TESTS = ("p_value", "scatter_p_value")


class SavedResult(Result):
    """A result of any kind as `load` returns it.

    Args:
        file: The file, or the section that holds the result.
        fields: Its fields by name, which are none if the user gave no space.
        inputs: The fields of the coefficients that the user named.
    """

    def __init__(self, file: Reader, fields: Mapping[str, Any], inputs: Mapping[Any, Any]):
        self._fields, self._arrays, self._facts = fields, file.arrays, file.facts
        self._evidence, data = file.arrays["evidence"].tolist(), take_readings(file)
        placed = (file.arrays["dropped"], file.arrays["snapped"])
        sets = () if data is None else copied_sets(data)
        trend, experiment = file.arrays.get("trend"), file.facts.get("experiment")
        super().__init__(Record(file.comm, sets, inputs, *placed, trend, experiment), data)

    @property
    def log_evidence(self) -> float:
        return self._evidence[0]

    @property
    def evidence_error(self) -> float:
        return self._evidence[1]

    def _field(self, name: str) -> Any:
        if name not in self._fields:
            if self._fields:
                raise InputError(f"This result has no {name}.")
            raise InputError(f"To have the {name}, pass its space: load(path, V).")
        return self._fields[name]

    def _each_set(self, name: str) -> Any:
        """Return copies of what `put_each_set` added, as a list if the observations are one."""
        names = [f"observations{number}/{name}" for number in range(len(self.record.sets))]
        if not names or names[0] not in self._arrays:
            raise InputError(
                f"This file has no {name.partition('/')[0]}: the model had none, or the file's "
                "format is older than version 3. Compute the result and save it again."
            )
        arrays = [self._arrays[x].copy() for x in names]
        return arrays if isinstance(self.observations, list) else arrays[0]

    @property
    def solution(self) -> Any:
        return self._field("solution")

    def input(self, coefficient: Any) -> Any:
        if not self.record.inputs:
            raise InputError("Pass the coefficients first: load(path, V, uncertain=[...]).")
        return input_among(self.record.inputs, coefficient)


class SavedReports(SavedResult):
    """A loaded result of one experiment: its response, and what it says of its readings."""

    @property
    def outliers(self) -> Indices:
        """The sensors that have an outlying reading, as for `Posterior`."""
        return self._arrays.get("outliers", np.empty(0, int)).copy()

    @property
    def response(self) -> Any:
        """The true response given the readings."""
        return self._field("response")

    @property
    def discrepancy(self) -> Any:
        """The discrepancy given the readings."""
        return self._field("discrepancy")

    @property
    def weights(self) -> Any:
        """How much each reading counts, as for `Posterior`."""
        return self._each_set("weights")

    def bias(self) -> Bias:
        """Look up the sensors' bias.

        Returns:
            What `Posterior.bias` did.
        """
        return Bias(self._each_set("bias/mean"), self._each_set("bias/std"))

    def trend(self) -> TrendCoefficients:
        """Look up the trend's coefficients.

        Returns:
            What `Posterior.trend` did.
        """
        if "trend_names" not in self._facts:
            raise InputError(
                "The model had no trend, or the file's format is older than version 3."
            )
        mean, cov = (self._arrays[f"coefficients/{name}"].copy() for name in ("mean", "cov"))
        return TrendCoefficients(tuple(self._facts["trend_names"]), mean, cov)


class SavedEstimates(SavedResult):
    """A loaded posterior of any kind of model, with the attributes of a `BasePosterior`."""

    def __init__(self, file: Reader, fields: Mapping[str, Any], inputs: Mapping[Any, Any]):
        super().__init__(file, fields, inputs)
        facts = file.facts
        self.hyperparameters, self.at_bounds = facts["hyperparameters"], facts["at_bounds"]
        self.intervals = {name: tuple(x) for name, x in facts.get("intervals", {}).items()}
        self.method, self.converged = facts["method"], facts["converged"]
        self.p_value, self.scatter_p_value = (facts.get(name, math.nan) for name in _TESTS)

    def __repr__(self) -> str:
        kind = type(self).__name__
        if "summary" not in self._facts:
            return f"{kind}(log evidence {self.log_evidence:.3f}, {self.hyperparameters})"
        return f"{kind}: {self._facts['summary']}"


def put_result(file: Writer, result: Result) -> None:
    """Add what a `SavedResult` has, other than its fields. Collective."""
    record = result.record
    file.arrays["evidence"] = np.array([result.log_evidence, result.evidence_error])
    file.arrays |= {"dropped": record.dropped, "snapped": record.snapped}
    if record.experiment is not None:
        file.facts["experiment"] = record.experiment
    if record.trend_at_sensors is not None:
        file.arrays["trend"] = record.trend_at_sensors
    put_readings(file, record.sets, isinstance(result.observations, list | tuple | Mapping))


def put_estimates(file: Writer, posterior: BasePosterior) -> None:
    """Add what a `SavedEstimates` has, other than its fields. Collective."""
    put_result(file, posterior)
    names = (*_ESTIMATES, *(name for name in _TESTS if hasattr(posterior, name)))
    file.facts |= {name: getattr(posterior, name) for name in names} | {"summary": repr(posterior)}


def put_reports(file: Writer, result: Any) -> None:
    """Add what a `SavedReports` has, other than its fields. Collective."""
    record = result.record
    if not record.sets:
        return
    file.arrays["outliers"] = result.outliers
    put_each_set(file, "weights", result.weights)
    if any(data.bias is not None for data in record.sets):
        for name, arrays in result.bias()._asdict().items():
            put_each_set(file, f"bias/{name}", arrays)
    if record.trend_at_sensors is not None and record.trend_at_sensors.shape[1]:
        trend = result.trend()
        file.facts["trend_names"] = trend.names
        file.arrays |= {"coefficients/mean": trend.mean, "coefficients/cov": trend.cov}


def put_each_set(file: Writer, name: str, arrays: Any) -> None:
    """Add an array for the one set of observations, or a list with one for each set."""
    each = arrays if isinstance(arrays, list | tuple) else [arrays]
    file.arrays |= {f"observations{i}/{name}": np.asarray(x) for i, x in enumerate(each)}
