"""The record of one experiment's run, as a small linear model. Everything is collective."""

import numpy as np

from statfem_dolfinx.fields.transient.reduced.absorbing import channel_rho, scaled_rows
from statfem_dolfinx.fields.transient.reduced.reduction import Frame, Point, Turn
from statfem_dolfinx.fields.transient.reduced.sight import Seen
from statfem_dolfinx.fields.transient.reduced.stream import Position, Stream
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.state_space.kalman import System, Transition
from statfem_dolfinx.runtime import Last, memory_per_rank

# Frames are kept while they fit in this share of the memory. Later ones are found again on demand.
_MEMORY_SHARE = 0.1


class Course:
    """The record of one experiment's run.

    Attributes:
        number: The experiment's place among all.
        experiment: The experiment.
        coordinates: Its coordinates.
        reducer: What took its steps.
        transitions: The small model's step to each time.
        points: Where each step was linearised. The first holds the initial state itself.
        states: The state that each of those steps gave.
        seen: What the channels read at each time.
        lost: The largest share of the solution's variance that was found to be lost.
        rank: The most columns that any step carried, or the size of a state that was kept whole.
    """

    def __init__(self, stream: Stream, number: int):
        self.number = number
        self.experiment, self.coordinates = stream.experiment, stream.coordinates
        self.reducer, self.lost, self.rank = stream.reducer, 0.0, 0
        self.transitions: list[Transition] = []
        self.points: list[Point] = []
        self.states: list[Array] = []
        self.seen: list[Seen] = []
        self._rows: list[tuple[Array, Array]] = []
        self._last_rows = Last[tuple[list[Array], Array]]()
        self._turns: list[Turn | None] = []
        self._frames: list[Frame] = []
        layout = self.experiment.evolution.layout
        self._room = _MEMORY_SHARE * memory_per_rank(layout.comm) * layout.comm.size / 8
        self._cursor: tuple[int, Frame] | None = None

    def record(
        self,
        stream: Stream,
        position: Position,
        transition: Transition,
        point: Point,
        turn: Turn | None,
    ) -> None:
        """Add a step."""
        frame, width = position.frame, self.coordinates.unknowns.width
        if (forcing := transition.forcing) is not None and forcing.shape[1] > width:
            transition = transition._replace(forcing=forcing[:, :width])
        self.transitions.append(transition)
        self.points.append(point)
        self.states.append(position.state)
        self._turns.append(turn)
        if self.reducer.identity is None:
            self._room -= self.reducer.evolution.layout.size * (
                len(frame.places)
                + frame.basis.shape[1] * (turn is None or turn.rotation is not None)
            )
        if self._room > 0 or position.step == 0:
            self._frames.append(frame)
        self.rank = max(self.rank, frame.rank(width))
        self.seen += position.seen[:1] if position.seen else ()
        if (readings := self.experiment.readings) is None or position.seen is None:
            size = self.coordinates.size + frame.basis.shape[1]
            self._rows.append((np.empty((0, size)), np.empty((0, width))))
        else:
            own = slice(*readings.starts[position.step : position.step + 2])
            design, columns = stream.sight.rows(
                position.seen, readings.channel[own], readings.shares[own]
            )
            self._rows.append((design, columns[:, :width]))

    def frame(self, step: int) -> Frame:
        """Return the state at the end of a step, without its probes."""
        at, frame = min(step, len(self._frames) - 1), None
        if self._cursor is not None and at < self._cursor[0] <= step:
            at, frame = self._cursor
        frame, settings = frame or self._frames[at], self.reducer.evolution.settings
        for later in range(at + 1, step + 1):
            advance = self.reducer.advanced(frame, settings[later], self.points[later])
            frame = self.reducer.frame(frame, advance, self._turns[later])
            self._cursor = later, frame
        count = int((frame.places < self.coordinates.unknowns.width).sum())
        return Frame(frame.columns[:, :count], frame.places[:count], frame.basis)

    def rows(self, values: Values) -> tuple[list[Array], Array]:
        """Return H for each step, and all rows of Y, with ρ at these values."""
        key = self.experiment.rho(values).tolist()
        return self._last_rows.get(key, lambda: self._scaled_rows(values))

    def _scaled_rows(self, values: Values) -> tuple[list[Array], Array]:
        rows = self._rows
        if (readings := self.experiment.readings) is not None:
            rho = channel_rho(self.experiment, values)[readings.channel]
            if (rho != 1).any():
                pairs = zip(np.split(rho, readings.starts[1:-1]), rows, strict=True)
                rows = [scaled_rows(self.experiment, self.coordinates, x, *y) for x, y in pairs]
        return [x for x, _ in rows], np.vstack([x for _, x in rows])

    def system(self, values: Values) -> System:
        """Return the small model at these values, with any `StudentT` noise taken as Gaussian."""
        (designs, columns), readings = self.rows(values), self.experiment.readings
        data, starts, variances = -columns, [0] * (len(designs) + 1), np.empty(0)
        if readings is not None:
            data[:, 0] += readings.values
            starts, variances = readings.starts, readings.variances(values)
        fluctuation = self.coordinates.fluctuation(values)
        return System(self.transitions, starts, designs, data, variances, fluctuation)
