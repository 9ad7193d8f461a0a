"""Observations in and out of a saved file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.observations.noise import separate_frees
from statfem_dolfinx.observations.readings import MatrixObservations, Observations
from statfem_dolfinx.observations.student import StudentT
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.spaces.subspaces import InBlock
from statfem_dolfinx.storage.archive import Reader, Writer


def put_readings(file: Writer, sets: Sequence[Observations], is_list: bool) -> None:
    """Add one set of observations, a list of them, or none."""
    file.facts["observations"] = {"is_list": is_list, "sets": list(map(_facts_of, sets))}
    for number, x in enumerate(sets):
        noise, index, _ = separate_frees(x.noise_model.levels)
        arrays = {
            "points": x.points,
            "values": x.values,
            "noise": noise.astype(float),
            "free": index,
            "direction": x.direction,
            "times": x.times,
        }
        file.arrays |= {f"observations{number}/{y}": z for y, z in arrays.items() if z is not None}


def _facts_of(data: Observations) -> dict[str, Any]:
    block, quantity = data.quantity if isinstance(data.quantity, InBlock) else (None, data.quantity)
    facts = {
        "repeated": bool(data.repeated),
        "component": None if data.component is None else int(data.component),
        "block": block,
        "name": data.name,
        "sensor_names": None if data.sensor_names is None else data.sensor_names.tolist(),
        "reads_code": bool(quantity or data.regions or isinstance(data, MatrixObservations)),
        "dof": float(dof) if math.isfinite(dof := data.noise_model.dof) else None,
    }
    if isinstance(data.bias, Covariance):
        return facts | {"bias": {"kind": "covariance", "description": repr(data.bias)}}
    if isinstance(data.bias, Free):
        return facts | {"bias": {"kind": "free"}}
    return facts if data.bias is None else facts | {"bias": {"kind": "given", "std": data.bias}}


def take_readings(file: Reader) -> Any:
    """Return the observations as they were given. A number that was learnt is `Free()` again."""
    sets = []
    for number, facts in enumerate(file.facts["observations"]["sets"]):
        owner = f"observations{number}"
        points, values, noise, index = (
            file.arrays[f"{owner}/{name}"] for name in ("points", "values", "noise", "free")
        )
        if (index >= 0).any():
            frees = np.array([Free() for _ in range(index.max() + 1)])
            noise = np.where(index < 0, noise, frees[index]).tolist()
        levels = noise.item() if isinstance(noise, np.ndarray) and noise.ndim == 0 else noise
        data = Observations(
            np.nan_to_num(points),
            values,
            levels if facts.get("dof") is None else StudentT(levels, facts["dof"]),
            quantity=_not_saved if facts["reads_code"] else None,
            block=facts.get("block"),
            bias=_bias_of(facts.get("bias")),
            direction=file.arrays.get(f"{owner}/direction"),
            times=file.arrays.get(f"{owner}/times"),
            **{name: facts[name] for name in ("repeated", "component", "name", "sensor_names")},
        )
        data.points = points  # those of regions are NaN
        sets.append(data)
    return sets if file.facts["observations"]["is_list"] else next(iter(sets), None)


def _bias_of(facts: Mapping[str, Any] | None) -> Any:
    if facts is None:
        return None
    if facts["kind"] == "covariance":
        return _UnsavedCovariance(facts["description"])
    return Free() if facts["kind"] == "free" else facts["std"]


class _UnsavedCovariance(Covariance):
    """Stands for the covariance of a bias, which may hold code, lest it be taken for none."""

    def __init__(self, description: str):
        self._description = description

    def __repr__(self) -> str:
        return f"<not saved: {self._description}>"

    def discretise(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"The bias of these readings was {self._description}, and a covariance is not saved. "
            "Set it again: observations.bias = ..."
        )


def _not_saved(_: Any) -> NoReturn:
    raise InputError(
        "These readings were of a quantity or of regions, which are code and were not saved. Make "
        "new Observations from their points and values."
    )
