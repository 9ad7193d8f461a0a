"""Observations in and out of a saved file."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.observations.noise import separate_frees
from statfem_dolfinx.observations.readings import MatrixObservations, Observations
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.storage.archive import Reader, Writer


def put_readings(file: Writer, sets: Sequence[Observations], is_list: bool) -> None:
    """Add one set of observations, a list of them, or none."""
    file.facts["observations"] = {
        "is_list": is_list,
        "sets": [
            {
                "repeated": bool(x.repeated),
                "component": None if x.component is None else int(x.component),
                "name": x.name,
                "sensor_names": None if x.sensor_names is None else x.sensor_names.tolist(),
                "reads_code": bool(x.quantity or x.regions or isinstance(x, MatrixObservations)),
            }
            for x in sets
        ],
    }
    for number, x in enumerate(sets):
        noise, index, _ = separate_frees(x.noise_model.levels)
        arrays = {
            "points": x.points,
            "values": x.values,
            "noise": noise.astype(float),
            "free": index,
        }
        arrays |= {} if x.direction is None else {"direction": x.direction}
        file.arrays |= {f"observations{number}/{name}": array for name, array in arrays.items()}


def take_readings(file: Reader) -> Any:
    """Return the observations as they were given. A noise that was learnt is `Free()` again."""
    sets = []
    for number, facts in enumerate(file.facts["observations"]["sets"]):
        owner = f"observations{number}"
        points, values, noise, index = (
            file.arrays[f"{owner}/{name}"] for name in ("points", "values", "noise", "free")
        )
        if (index >= 0).any():
            frees = np.array([Free() for _ in range(index.max() + 1)])
            noise = np.where(index < 0, noise, frees[index]).tolist()
        data = Observations(
            np.nan_to_num(points),
            values,
            noise.item() if isinstance(noise, np.ndarray) and noise.ndim == 0 else noise,
            quantity=_not_saved if facts["reads_code"] else None,
            direction=file.arrays.get(f"{owner}/direction"),
            **{name: facts[name] for name in ("repeated", "component", "name", "sensor_names")},
        )
        data.points = points  # those of regions are NaN
        sets.append(data)
    return sets if file.facts["observations"]["is_list"] else next(iter(sets), None)


def _not_saved(_: Any) -> NoReturn:
    raise InputError(
        "These readings were of a quantity or of regions, which are code and were not saved. Make "
        "new Observations from their points and values."
    )
