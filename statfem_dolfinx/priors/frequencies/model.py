"""Natural frequencies f = √λ / 2π as a function of the inputs, in full and to first order."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.spectral.vibration import Modes
from statfem_dolfinx.pde.model import completed_point
from statfem_dolfinx.pde.vibration import NoVibration, Vibration
from statfem_dolfinx.priors.frequencies.crossings import check_crossings
from statfem_dolfinx.priors.frequencies.gradients import Gradients
from statfem_dolfinx.priors.frequencies.numbering import Numbering
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.sources import Blocks


class FrequencyModel(ForwardModel):
    """The frequencies of some modes of a structure. Everything is collective."""

    def __init__(self, vibration: Vibration, numbering: Numbering):
        self._vibration, self._numbering = vibration, numbering
        self._is_checked = False

    @cached_property
    def modes_at_means(self) -> Modes:
        """The modes at the inputs' means."""
        return self._modes(self._vibration.inputs.means, spare=1)

    def _modes(self, values: Sequence[Array], spare: int = 0) -> Modes:
        """Return the modes up to the highest that is wanted, and some more if there are any."""
        modes = self._vibration.modes(values, self._numbering.highest + spare)
        if (count := len(modes.eigenvalues)) < self._numbering.highest:
            raise InputError(
                f"This model has only {count} modes, so there is no mode "
                f"{self._numbering.highest}. Ask for fewer, or refine the mesh."
            )
        return modes

    def _frequencies(self, modes: Modes) -> Array:
        """Return the owned rows of the field."""
        return self._numbering.means(_hertz(modes))[self._numbering.space.layout.mine]

    def values(self, sources: Blocks, count: int) -> Array:
        blocks = [x.value.values(sources, count) for x in self._vibration.inputs]
        result = np.full((self._numbering.space.layout.owned, count), np.nan)
        for column in range(count):
            try:
                result[:, column] = self._frequencies(self._modes([x[:, column] for x in blocks]))
            except NoVibration:
                continue
        return result

    def linearise(self, at: Mapping[Any, Array] | None = None) -> DiscreteField:
        inputs, numbering = self._vibration.inputs, self._numbering
        point = completed_point(at, inputs) if at else {}
        values = list(point.values()) if at else inputs.means
        modes = self._modes(values, spare=1) if at else self.modes_at_means
        gradients = Gradients(self._vibration, values, modes, numbering)
        if not self._is_checked:  # a search would repeat the same warning at each of its steps
            check_crossings(gradients, modes, inputs.law)
            self._is_checked = True
        # Each group's frequency is a weighted sum of changes of eigenvalues, with df = f dλ / 2λ.
        weights = numbering.means(np.diag(_hertz(modes) / (2 * modes.eigenvalues)))
        shift, deviation = gradients.of_eigenvalues(weights, numbering.space.layout)
        frequencies = self._frequencies(modes)
        if at:
            point[None] = frequencies
        value = Affine(numbering.space, frequencies + shift, deviation)
        return DiscreteField(value, inputs.law, inputs.known, self, linearised_at=point)


def _hertz(modes: Modes) -> Array:
    return np.sqrt(modes.eigenvalues) / (2 * np.pi)
