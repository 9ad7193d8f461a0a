"""A prediction's mean and standard deviation as pandas and xarray objects."""

import importlib
from typing import Any

import numpy as np

from statfem_dolfinx.linalg.layout import Array

_VALUE_AXES = {0: (), 1: ("component",), 2: ("row", "column")}


def data_frame(points: Array | None, statistics: dict[str, Array]) -> Any:
    """Return a DataFrame with a row for each point, or a single row if there are no points."""
    columns = _coordinates(points)
    for name, array in statistics.items():
        table = array.reshape(1 if points is None else len(points), -1)
        is_scalar = array.ndim == (points is not None)
        columns |= {name if is_scalar else f"{name}_{i}": x for i, x in enumerate(table.T)}
    return _imported("pandas").DataFrame(columns).rename_axis(None if points is None else "point")


def dataset(points: Array | None, statistics: dict[str, Array]) -> Any:
    """Return a Dataset of the statistics, which has the points' positions as coordinates."""
    leading = () if points is None else ("point",)
    rank = np.ndim(statistics["mean"]) - len(leading)
    axes = (*leading, *_VALUE_AXES.get(rank, (f"axis_{i}" for i in range(rank))))
    return _imported("xarray").Dataset(
        {name: (axes, array) for name, array in statistics.items()},
        {name: ("point", x) for name, x in _coordinates(points).items()},
    )


def _coordinates(points: Array | None) -> dict[str, Array]:
    return {} if points is None else dict(zip("xyz", points.T, strict=False))


def _imported(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"to_{package} needs {package}, which is optional. Install it: pip install {package}"
        ) from error
