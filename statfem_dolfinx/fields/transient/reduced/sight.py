"""What the sensors read of a reduced state, as rows of the small model. All is collective."""

from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.evolution import Setting
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.parts import Readout
from statfem_dolfinx.fields.transient.reduced.coordinates import Coordinates
from statfem_dolfinx.fields.transient.reduced.reduction import (
    Frame,
    Reducer,
    Reused,
)
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.random.sources import Blocks


class Seen(NamedTuple):
    """What each channel reads at the end of a step, with ρ = 1.

    Attributes:
        basis: Its row on s.
        columns: Its row on [1, θ, probes], by way of the state and the inputs' means.
        direct: Its row on those columns by way of the sources alone, followed by its row on a.
    """

    basis: Array
    columns: Array
    direct: Array


class Sight:
    """Makes the rows of one experiment's readings.

    Attributes:
        lags: The number of rows ℓ of the small state, which readings between steps need.
    """

    def __init__(
        self, experiment: Experiment, coordinates: Coordinates, reducer: Reducer, lagged: bool
    ):
        self._experiment, self._coordinates, self._reducer = experiment, coordinates, reducer
        is_lagged = lagged and reducer.driven and experiment.instruments is not None
        self.lags = experiment.readout.layout.size if is_lagged else 0
        self._basis, self._directs = Reused[Array](), Reused[Array]()

    def seen(self, frame: Frame, setting: Setting, state: Array, sources: Blocks) -> Seen | None:
        """Return what the channels read, linearised at a state and at values of the sources."""
        experiment = self._experiment
        if (instruments := experiment.instruments) is None:
            return None
        readout, evolution = experiment.readout, experiment.evolution
        if instruments.held:
            deviations, points = self._reducer.deviations(sources), {}
            for key in instruments.held:
                if (rows := experiment.parts.get(key, experiment.solution).rows) is not None:
                    points[key] = state[rows]
                else:
                    points[key] = evolution.mean_of(key, setting) + deviations.get(key, 0.0)
            readout = instruments.readout(instruments.placed(points), experiment.response)
        columns = np.zeros((readout.layout.size, self._reducer.width))
        own, gather = readout.of_state(frame.columns), readout.layout.gather
        own[:, 0] += readout.of_means(evolution, setting)
        columns[:, frame.places] = gather(own)
        basis = self._basis.get(
            (readout, frame.basis), lambda: gather(readout.of_state(frame.basis))
        )
        return Seen(basis, columns, self._directs.get((readout,), lambda: self._direct(readout)))

    def _direct(self, readout: Readout) -> Array:
        coordinates, width = self._coordinates, self._reducer.width
        direct, used = np.zeros((readout.layout.size, width + coordinates.size)), readout.map
        for variable in dict.fromkeys(used.operands()):
            if variable in coordinates.bases:
                rows = readout.of_source(variable, coordinates.bases[variable].vectors)
                if variable in coordinates.columns:
                    direct[:, coordinates.columns[variable]] = rows
                else:
                    direct[:, width:][:, coordinates.rows[variable]] = rows
        return direct

    def rows(self, seen: tuple[Seen, Seen], channel: Indices, shares: Array) -> tuple[Array, Array]:
        """Return H and Y for readings of some channels, at some shares of a step."""
        (now, earlier), share, width = seen, shares[:, None], self._reducer.width
        direct, lag = now.direct[channel], np.zeros((len(channel), self.lags))
        if self.lags:
            lag[np.arange(len(channel)), channel] = 1 - shares
        columns = share * now.columns[channel] + (1 - share) * earlier.columns[channel]
        design = np.hstack([direct[:, width:], share * now.basis[channel], lag])
        return design, columns + direct[:, :width]
