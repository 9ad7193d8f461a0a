"""The posterior of several experiments in a saved file, a section for each. All is collective."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.experiments.by_name import ByExperiment
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.io.saved.fields import sample_law
from statfem_dolfinx.io.saved.history import SavedHistoryPosterior, put_history_posterior
from statfem_dolfinx.io.saved.inputs import declared, held, lead_with
from statfem_dolfinx.io.saved.nodes import Spaces
from statfem_dolfinx.io.saved.posterior import SavedPosterior, put_posterior
from statfem_dolfinx.io.saved.results import SavedEstimates, put_estimates
from statfem_dolfinx.storage.archive import Reader, Writer


class SavedJointPosterior(SavedEstimates, ByExperiment[Any]):
    """The posterior of several experiments as `load` returns it.

    `posterior[name]` is a `SavedPosterior`, or a `SavedHistoryPosterior` for a transient model.

    Attributes:
        experiments: Those by name. With `samples`, steady fields are correlated with each other.
    """

    def __init__(self, file: Reader, V: Spaces | Mapping[str, Spaces] | None):
        names = file.facts["experiments"]
        spaces = V if isinstance(V, Mapping) else dict.fromkeys(names, V)
        if unknown := [name for name in spaces if name not in names]:
            raise InputError(f"{file.path} has no experiment {unknown[0]!r}, only {names}.")
        sections = {name: file.section(f"experiment{i}") for i, name in enumerate(names)}
        first = sections[names[0]]
        in_time = "rank" in first.facts
        kind = SavedHistoryPosterior if in_time else partial(SavedPosterior, law=sample_law(first))
        self.experiments: dict[str, Any] = {x: kind(y, spaces.get(x)) for x, y in sections.items()}
        inputs = {
            key: own.record.inputs[key]
            for key in held(file).values()
            for own in reversed(self.experiments.values())
            if key in own.record.inputs
        }
        super().__init__(file, {}, inputs)
        self.observations: Any = {name: x.observations for name, x in self.experiments.items()}

    @property
    def solution(self) -> NoReturn:
        """Each experiment has its own: see `posterior[name].solution`."""
        raise InputError(
            f"Each experiment has its own fields, as in [{next(iter(self))!r}].solution."
        )

    def input(self, coefficient: Any) -> Any:
        owners = [name for name, x in self.experiments.items() if coefficient in x.record.inputs]
        if owners and coefficient not in self.record.inputs:
            raise InputError(
                f"This coefficient is not shared. Ask one experiment: [{owners[0]!r}].input(...)."
            )
        return super().input(coefficient)

    def at_sensors(self) -> dict[str, Any]:
        """Look up what the sensors read without noise.

        Returns:
            What `Posterior.at_sensors` did, by name.
        """
        return {name: x.at_sensors() for name, x in self.experiments.items()}


def put_experiments(file: Writer, posterior: Any, **options: Any) -> None:
    """Add all that a `SavedJointPosterior` has. One law and one seed make the samples joint."""
    lead_with(file, (x for own in posterior.experiments.values() for x in own.record.inputs))
    for number, own in enumerate(posterior.experiments.values()):
        with file.section(f"experiment{number}") as section:
            put: Any = put_posterior if isinstance(own, Posterior) else put_history_posterior
            put(section, own, **options)
    declared(file, posterior.record.inputs)
    put_estimates(file, posterior)
    file.facts["experiments"] = list(posterior)
