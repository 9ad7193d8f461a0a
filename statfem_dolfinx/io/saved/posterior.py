"""Posteriors and chains in a saved file: their numbers, readings and fields. All is collective."""

from typing import Any

import numpy as np

from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.diagnostics.at_sensors import AtSensors
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.io.saved.fields import put_fields, sample_law, take_fields
from statfem_dolfinx.io.saved.inputs import declared
from statfem_dolfinx.io.saved.nodes import Spaces
from statfem_dolfinx.io.saved.results import (
    SavedEstimates,
    SavedReports,
    SavedResult,
    put_each_set,
    put_estimates,
    put_reports,
    put_result,
)
from statfem_dolfinx.storage.archive import Reader, Writer

_FIELDS = ("response", "solution", "discrepancy")
_AT_SENSORS = ("mean", "std", "measured", "noise")


class SavedPosterior(SavedEstimates, SavedReports):
    """A `Posterior` as `load` returns it: all but `update` and `leave_one_out`.

    Each field is a `Field` if it was saved with `samples`, and otherwise a `SavedField`.
    `scatter_p_value` is NaN for a file of format version 1.
    """

    def __init__(self, file: Reader, V: Spaces | None, law: Any = None):
        super().__init__(file, *take_fields(file, list(_FIELDS), V, law or sample_law(file)))
        self.p_value = file.facts["p_value"]  # every version has it, so its lack is damage

    def at_sensors(self) -> AtSensors:
        """Look up what the sensors read without noise.

        Returns:
            What `Posterior.at_sensors` did.
        """
        mean, std, *others = (self._each_set(f"at_sensors/{name}") for name in _AT_SENSORS)
        found = AtSensors(mean, std)
        found.measured, found.noise = others
        return found


class SavedInversion(Chains, SavedReports):
    """An `Inversion` as `load` returns it. Its fields are as in a `SavedPosterior`."""

    def __init__(self, file: Reader, V: Spaces | None):
        Chains.__init__(self, file.comm, _draws(file), file.arrays["log_densities"])
        names = [name for name in _FIELDS if name in file.facts["fields"]]
        fields, inputs = take_fields(file, names, V, sample_law(file))
        if fields:  # before version 3, an inversion had neither a discrepancy nor a trend
            fields.setdefault("response", fields["solution"])
        SavedResult.__init__(self, file, fields, inputs)
        self.acceptance = file.facts["acceptance"]
        self.converged = file.facts.get("converged", self.converged)


def _put_steady(file: Writer, result: Posterior | Inversion, samples: int | None) -> None:
    """Add the fields, and what the result says of its readings."""
    fields: dict[str, Field] = {name: getattr(result, name) for name in _FIELDS}
    record = result.record
    fields |= {name: record.inputs[x] for name, x in declared(file, record.inputs).items()}
    put_fields(file, {name: x.discrete for name, x in fields.items()}, samples)
    put_reports(file, result)


def put_posterior(file: Writer, posterior: Posterior, samples: int | None) -> None:
    """Add all that a `SavedPosterior` has."""
    _put_steady(file, posterior, samples)
    put_estimates(file, posterior)
    if posterior.record.sets:
        at_sensors = posterior.at_sensors()
        for name in _AT_SENSORS:
            put_each_set(file, f"at_sensors/{name}", getattr(at_sensors, name))


def put_inversion(file: Writer, inversion: Inversion, samples: int | None) -> None:
    """Add all that a `SavedInversion` has."""
    put_chains(file, inversion)
    _put_steady(file, inversion, samples)
    put_result(file, inversion)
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
