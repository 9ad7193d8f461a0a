"""A live `Filter` in a file, from which the same filter resumes on any number of ranks.

The file holds the filter's position and not its model, which the program makes again. The small
state needs no conversion, since its coordinates do not depend on the partition.
"""

from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.experiment import Resolution
from statfem_dolfinx.fields.transient.reduced.coordinates import identity_of
from statfem_dolfinx.fields.transient.reduced.sight import Seen
from statfem_dolfinx.fields.transient.reduced.stream import Position
from statfem_dolfinx.inference.filtering.live import Filter
from statfem_dolfinx.inference.filtering.run import Run, Tally
from statfem_dolfinx.io.saved.nodes import put, take
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.random.state_space.kalman import Belief
from statfem_dolfinx.random.state_space.regression import Regression
from statfem_dolfinx.storage.archive import Reader, Writer

_VERSION = 1
# Two models are the same if their numbers agree to this share of the largest.
_SAME = 1e-5


def put_filter(file: Writer, twin: Filter) -> None:
    """Write a filter's position. Collective."""
    run, position = twin.run, twin.run.position
    assert position.belief is not None and position.seen is not None
    frame, tally = position.frame, run.tally
    if any(x.space.is_mapped for x in run.experiment.evolution.carried.values()):
        raise InputError(
            "A filter cannot be saved if its state has Raviart-Thomas, Brezzi-Douglas-Marini or "
            "Nédélec unknowns, whose signs depend on the ranks. Save its response instead."
        )
    file.facts["hyperparameters"] = twin.hyperparameters
    file.facts["filter"] = {
        "version": _VERSION,
        "step": position.step,
        "time": position.setting.time,
        "modes": [run.resolution.modes[identity_of(x)] for x in run.experiment.inputs],
        "threshold": run.resolution.thresholds[0],
    }
    file.arrays |= {"tally": np.array(tally), "factor": position.fixed.factor}
    file.arrays |= {"mixing": position.mixing, **position.belief._asdict(), **_marks(run)}
    for when, seen in zip(("now", "earlier"), position.seen, strict=True):
        file.arrays |= {f"{when}_{name}": array for name, array in seen._asdict().items()}
    basis = frame.basis if run.stream.reducer.identity is None else frame.basis[:, :0]
    block = np.column_stack([position.state, frame.columns, basis])
    for index, part in enumerate(run.experiment.evolution.carried.values()):
        put(file, f"state{index}", part.space, block[part.rows])


def take_filter(file: Reader, twin: Any) -> Filter:
    """Move a filter to the position that a file holds, and return it. Collective."""
    if not isinstance(twin, Filter):
        raise InputError(
            f"{file.path} holds the position of a live filter. Make the same Filter again, and "
            "call load(path, into=that_filter)."
        )
    facts, arrays, old = file.facts["filter"], file.arrays, twin.run
    if facts["version"] > _VERSION:
        raise InputError(f"{file.path} is from a later release. Upgrade statfem-dolfinx.")
    experiment, saved = old.experiment, file.facts["hyperparameters"]
    for name in saved | twin.hyperparameters:
        if not _are_same(saved.get(name, np.nan), twin.hyperparameters.get(name, np.nan)):
            raise _another_model(file, f"its {name} was {saved.get(name, 'missing')}")
    if len(facts["modes"]) != len(experiment.inputs):
        raise _another_model(file, "it had other uncertain inputs")
    if not _are_same(facts["time"], old.end_of(facts["step"])[0], 1e-12):
        raise _another_model(file, f"its step {facts['step']} ended at t = {facts['time']:.10g}")

    run = old.copy()
    modes = dict(zip(map(identity_of, experiment.inputs), facts["modes"], strict=True))
    run.restart(Resolution(modes, (facts["threshold"],)))
    parts = enumerate(experiment.evolution.carried.values())
    block = np.vstack([take(file, f"state{index}", x.space.V)[1] for index, x in parts])
    for name, array in _marks(run).items():
        if not _are_same(arrays[name], array):
            raise _another_model(file, f"its {name.replace('_', ' ')} differed")

    start, setting = run.position, run.position.setting
    run.clock = experiment.evolution.clock()
    if facts["step"]:
        setting, run.clock = run.clock.next(*run.end_of(facts["step"]))
    end, identity = 1 + len(start.frame.places), run.stream.reducer.identity
    basis = np.asfortranarray(block[:, end:]) if identity is None else identity
    now, earlier = (Seen(*(arrays[f"{x}_{y}"] for y in Seen._fields)) for x in ("now", "earlier"))
    run.position = Position(
        facts["step"],
        setting,
        block[:, 0].copy(),
        start.frame._replace(columns=block[:, 1:end], basis=basis),
        Belief(arrays["columns"], arrays["covariance"]),
        Regression(start.fixed.prior_root, arrays["factor"], start.fixed.is_flat),
        (now, earlier),
        arrays["mixing"],
    )
    run.tally, twin.run = Tally(*arrays["tally"].tolist()), run
    return twin


def _marks(run: Run) -> dict[str, Array]:
    """Return small arrays by which to tell one model from another."""
    coordinates, evolution = run.stream.coordinates, run.experiment.evolution
    assert run.experiment.instruments is not None
    points = [np.nan_to_num(x.points).ravel() for x in run.experiment.instruments.channels.sets]
    variances = [coordinates.bases[x].covariance(run.values).diagonal() for x in coordinates.bases]
    sources = [inner(run.comm, coordinates.bases[x].vectors, y) for x, y in run.sources.items()]
    return {
        "sensors": np.concatenate(points),
        "noise": run.std,
        "prior_variances": np.concatenate([np.empty(0), *variances]),
        "point_of_linearisation": np.vstack([np.empty((0, 1)), *sources]),
        "kind_of_filter": np.array(
            [run.stream.reducer.width, run.experiment.is_small, evolution.layout.size]
        ),
    }


def _are_same(saved: Any, present: Any, share: float = _SAME) -> bool:
    if np.shape(saved) != np.shape(present):
        return False
    return bool((np.abs(np.subtract(saved, present)) <= share * np.abs(saved).max(initial=0)).all())


def _another_model(file: Reader, reason: str) -> InputError:
    return InputError(
        f"{file.path} was saved from another filter: {reason}. Make the Filter with the same "
        "prior, sensors and arguments as before."
    )
