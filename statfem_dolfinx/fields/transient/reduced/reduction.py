"""The state of a time loop as a few columns, from one step to the next. All is collective.

At each time the state is `columns` [1, θ] + `basis` s. The first part holds its mean and its
response to the inputs that are fixed in time. The second holds its response to those that
fluctuate, and s is a part of the small state. A step x ↦ Φ x + B a gives

    [Φ W, B U] [s, a] ≈ W′ [F, G] [s, a],

where W′ spans as much of the left side's second moment as a threshold asks for. This is the
truncated square root of Duffin and others (low-rank statFEM, 2022), kept apart from the weights s.
For a small state W is the identity, and nothing is lost.

What truncation loses is followed by a few further columns, the *probes*. They get random samples of
what was left out, and go through the steps and the filter as an error of the mean would.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from statfem_dolfinx.fields.transient.evolution import Change, Evolution, Setting, Step
from statfem_dolfinx.fields.transient.reduced.coordinates import Coordinates, Split, identity_of
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.identity import node_keys

PROBES = 4
STATE = "state"
"""Among the identities of the sources, this stands for the truncation of the state itself."""


class Frame(NamedTuple):
    """The state at one time, as blocks of its owned rows.

    Attributes:
        columns: Those of [1, θ, probes] that are not zero.
        places: Which they are.
        basis: W.
    """

    columns: Array
    places: Indices
    basis: Array

    def rank(self, width: int) -> int:
        """Count the columns but for the mean and the probes, given the number of [1, θ]."""
        return self.basis.shape[1] + int((self.places < width).sum()) - 1


class Point(NamedTuple):
    """Where a step is linearised: at an old state, and at values of the sources for the step."""

    state: Array
    sources: Blocks


class Advance(NamedTuple):
    """A frame after a step, before truncation.

    Attributes:
        state: The result of the step from the point itself.
        columns: The new columns, without that state in the first.
        spanning: Φ W.
        response: B U, followed by the response to the samples behind the probes.
        version: What stays equal while Φ and B do.
    """

    state: Array
    columns: Array
    spanning: Array
    response: Array
    version: Hashable = None


class Turn(NamedTuple):
    """How a truncated frame comes of the columns [Φ W, B U, samples] of an `Advance`.

    Attributes:
        rotation: The combinations that make W′, or `None` if W′ is W.
        probes: Those that are added to the probes.
        within: If W′ is W, the combinations of it that are taken from the state's probes again.
    """

    rotation: Array | None
    probes: Array
    within: Array | None


class Reused[T]:
    """A cache of one result, for as long as it is asked for with the very same objects."""

    def __init__(self) -> None:
        self._last, self._parts = Last[T](), list[Any]()

    def get(self, parts: Sequence[Any], build: Callable[[], T]) -> T:
        """Return the result for these objects, and call `build` if any is another one."""
        # Holding the earlier objects until now has kept their identities from being used again.
        result, self._parts = self._last.get(list(map(id, parts)), build), list(parts)
        return result


class Reducer:
    """Takes the frames of one experiment through its steps.

    Args:
        evolution: The time loop.
        coordinates: Those of its sources. Its inputs' come first among those that fluctuate.
        values: Values of the free numbers, at which the probes are drawn, or `None` for no probes.
        is_small: Whether W is to be the identity.

    Attributes:
        driven: The number of fluctuating coordinates that drive the state.
        is_identity: Whether W is the identity. The columns then move into the small state.
        is_truncated: Whether W is truncated.
        folded: The columns of θ that are the first weights s, if W is truncated.
        probes: The columns of the probes, by the identity of what they stand for.
        pools: For each truncated source that fluctuates, the same. Its samples follow B U.
        width: The number of all columns.
    """

    def __init__(
        self, evolution: Evolution, coordinates: Coordinates, values: Values | None, is_small: bool
    ):
        self.evolution, self._coordinates = evolution, coordinates
        sources = list(dict.fromkeys(s for x in evolution.inputs.values() for s in x.sources))
        self.driven = sum(coordinates.bases[x].size for x in sources if x in coordinates.rows)
        self.is_identity = bool(self.driven) and is_small
        self.is_truncated = bool(self.driven) and not is_small

        lossy = [x for x in sources if values is not None and not coordinates.bases[x].is_complete]
        groups: list[Hashable] = [*map(identity_of, lossy)]
        groups += [STATE] * (self.is_truncated and values is not None)
        first = coordinates.unknowns.width
        self.probes = {x: _probe_columns(first, index) for index, x in enumerate(groups)}
        self.width = first + PROBES * len(groups)
        self.pools = {x: self.probes[identity_of(x)] for x in lossy if x in coordinates.rows}
        # The response to the initial state dies away, so it joins a basis that is truncated.
        initial = (x.sources for key, x in evolution.inputs.items() if key in evolution.carried)
        later = [
            s for k, x in evolution.inputs.items() if k not in evolution.carried for s in x.sources
        ]
        self._folded = [x for own in initial for x in own if self.is_truncated and x not in later]
        self.folded = np.r_[0:0, *(coordinates.columns[x] for x in self._folded)].astype(int)
        fixed = [
            coordinates.columns[x]
            for x in sources
            if x in coordinates.columns and x not in self._folded
        ]
        self.places = np.r_[0, *fixed, first : self.width]

        self._initial: list[Change] = []
        self._fixed: list[Change] = []
        self._fluctuating: list[Change] = []
        for index, source in enumerate(sources):
            basis = coordinates.bases[source]
            if source in coordinates.rows:
                self._add(source, basis.vectors, coordinates.rows[source])
            elif source not in self._folded:
                self._add(source, basis.vectors, self.own(coordinates.columns[source]))
            if values is not None and source in lossy:
                samples = Split(source, basis, values).remainders(probe_stream(0, index))
                if source in self.pools:
                    place = _probe_columns(self.driven, list(self.pools).index(source))
                else:
                    place = self.own(self.probes[identity_of(source)])
                self._add(source, samples, place)
        self._response, self._spanning = Last[Array](), Reused[Last[Array]]()
        self._columns = Last[Array]()
        self._deviations = {key: Reused[Array]() for key in evolution.inputs}
        self.identity = _unit_vectors(evolution) if self.is_identity else None

    def own(self, columns: slice) -> slice:
        """Return where some of all columns are among those of a frame."""
        start = int(np.flatnonzero(self.places == columns.start)[0])
        return slice(start, start + columns.stop - columns.start)

    def _add(self, source: Source, block: Array, columns: slice) -> None:
        for key, given in self.evolution.inputs.items():
            if source in given.sources:
                rows = given.value.map.forward({source: block}, block.shape[1])
                changes = self._fixed if given.correlation is None else self._fluctuating
                changes = self._initial if key in self.evolution.carried else changes
                changes.append(Change(key, rows, columns))

    def first(self, sources: Blocks) -> Advance:
        """Return the initial state, at some values of the sources."""
        evolution, state = self.evolution, self.evolution.initial.copy()
        columns = np.zeros((len(state), len(self.places)), order="F")
        for change in self._initial:
            columns[evolution.carried[change.key].rows, change.columns] += change.rows
        for key, rows in self.deviations(sources).items():
            if key in evolution.carried:
                state[evolution.carried[key].rows] += rows
        columns[:, 0] = evolution.initial - state
        spanning = [nothing := np.empty((len(state), 0))]
        for source in self._folded:
            vectors = self._coordinates.bases[source].vectors
            spanning.append(block := np.zeros((len(state), vectors.shape[1])))
            for key in (x for x in evolution.carried if x in evolution.inputs):
                rows = evolution.inputs[key].value.map.forward({source: vectors}, vectors.shape[1])
                block[evolution.carried[key].rows] = rows
        return Advance(state, columns, np.hstack(spanning), nothing)

    def deviations(self, sources: Blocks) -> Mapping[Any, Array]:
        """Return the owned rows of each input less its mean, unless its sources are left out."""
        # While its sources stay, an input's rows stay the same object, and so do its matrices.
        return {
            key: self._deviations[key].get(blocks, partial(_deviation, given.value.map, sources))
            for key, given in self.evolution.inputs.items()
            if (blocks := [sources[x] for x in given.sources if x in sources])
        }

    def step(self, setting: Setting, point: Point) -> tuple[Step, dict[Any, Array]]:
        """Take a step from a point. Also return the deviations of the inputs that it had."""
        found, carried = self.deviations(point.sources), self.evolution.carried
        deviations = {key: rows for key, rows in found.items() if key not in carried}
        return self.evolution.step(setting, point.state, deviations), deviations

    def advanced(self, frame: Frame, setting: Setting, point: Point) -> Advance:
        """Take a frame through a step. Blocks that did not change are the same objects again."""
        step, deviations = self.step(setting, point)
        rows, count = len(step.state), len(self.places)
        back = [Change(key, -x[:, None], slice(0, 1)) for key, x in deviations.items()]
        width = self.driven + PROBES * len(self.pools)
        version = step.version(), *(step.version(x.key) for x in self._fluctuating)
        response = self._response.get(
            version[1:],
            lambda: step.propagate(np.zeros((rows, width), order="F"), self._fluctuating),
        )
        spanning = frame.basis
        if spanning.shape[1]:
            last = self._spanning.get([frame.basis], Last[Array])
            spanning = last.get(version[0], lambda: step.propagate(frame.basis))
        if self.identity is None:
            states = np.array(frame.columns, order="F")
            states[:, 0] -= point.state
            states = step.propagate(states, self._fixed + back)
            return Advance(step.state, states, spanning, response, version)

        def columns() -> Array:
            states = np.zeros((rows, count), order="F")
            states[:, 0] = frame.columns[:, 0] - point.state
            return step.propagate(states, self._fixed + back)

        # With no values of the sources, the point is the mean, and the first column stays zero.
        versions = object() if point.sources else [step.version(x.key) for x in self._fixed]
        return Advance(
            step.state, self._columns.get(versions, columns), spanning, response, version
        )

    def frame(self, frame: Frame | None, advance: Advance, turn: Turn | None) -> Frame:
        """Return the frame that a step leads to from an earlier one. A truncated W needs a turn."""
        if self.identity is not None:
            return Frame(advance.state[:, None], self.places[:1], self.identity)
        columns, basis = np.array(advance.columns, order="F"), advance.spanning
        columns[:, 0] += advance.state
        if frame is not None and turn is not None:
            probes = columns[:, len(self.places) - turn.probes.shape[1] :]
            probes += _combined(advance, turn.probes)
            if turn.rotation is None:
                basis = frame.basis
                probes[:, -PROBES:] -= 0.0 if turn.within is None else basis @ turn.within
            else:
                basis = _combined(advance, turn.rotation)
        return Frame(columns, self.places, basis)


def _deviation(deviation: LinearMap, sources: Blocks) -> Array:
    return deviation.forward(sources, 1)[:, 0]


def _combined(advance: Advance, weights: Array) -> Array:
    """Return combinations of the first columns of [Φ W, B U, samples], in Fortran order."""
    old = advance.spanning.shape[1]
    response = advance.response[:, : len(weights) - old]
    result = (weights[:old].T @ advance.spanning.T).T
    return (
        dgemm(1.0, response, weights[old:], 1.0, result, overwrite_c=1) if result.size else result
    )


def probe_stream(step: int, index: int) -> RandomStream:
    """Return the random numbers for one set of probes at one step."""
    return RandomStream(0, range(PROBES), (1, step, index))


def _probe_columns(first: int, index: int) -> slice:
    return slice(first + PROBES * index, first + PROBES * (index + 1))


def _unit_vectors(evolution: Evolution) -> Array:
    """Return the identity, with its columns in an order that does not depend on the partition."""
    parts, layout = list(evolution.carried.values()), evolution.layout
    keys = np.concatenate([node_keys(x.space) for x in parts])
    numbers = np.repeat(np.arange(len(parts)), [x.space.layout.owned for x in parts])
    order = np.lexsort([layout.gather(keys), layout.gather(numbers)])
    return layout.unit_columns(slice(None))[:, order]
