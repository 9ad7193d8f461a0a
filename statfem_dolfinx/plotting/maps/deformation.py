"""The displacement by which a mesh is drawn deformed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.storage.vtk.nodal import Nodal
from statfem_dolfinx.storage.vtk.results import Displayed, displayed, is_displayable
from statfem_dolfinx.storage.vtk.timeline import is_history

# The share of the mesh's diameter that the largest displacement reaches at most, by default.
_VISIBLE_DISPLACEMENT, _VISIBLE_HEIGHT = 0.1, 0.3


def displacements(
    results: Sequence[Displayed], deform: object, scale: float | None, diameter: float
) -> tuple[list[Nodal], float]:
    """Interpret the arguments `deform` and `deform_scale` of `plot`. Collective.

    Returns:
        For each result, its magnified displacement with three real entries; and the magnification,
        which they share so that their shapes can be compared.
    """
    sources = _sources(results, deform)
    if any(source.mesh is not x.mesh for source, x in zip(sources, results, strict=True)):
        raise InputError("deform is on another mesh. Interpolate it onto that of the fields.")
    functions = [_in_space(source) for source in sources]
    if scale is None:
        largest = max(np.abs(x.coefficients).max(initial=0.0) for x in functions)
        largest = results[0].mesh.comm.allreduce(largest, op=MPI.MAX)
        is_height = sources[0].means[()].shape == ()
        share = _VISIBLE_HEIGHT if is_height else _VISIBLE_DISPLACEMENT
        scale = _round_down(share * diameter / largest) if largest else 1.0
        if not is_height and 0.1 <= scale < 1:
            scale = 1.0  # a large deformation is best seen at its true size
    elif not isinstance(scale, Real) or not math.isfinite(scale):
        raise InputError(f"deform_scale must be a number, such as 1 for true size, not {scale!r}.")
    return [replace(x, coefficients=scale * x.coefficients) for x in functions], float(scale)


def _sources(results: Sequence[Displayed], deform: Any) -> list[Displayed]:
    """Return the displacement of each result, at that result's time."""
    if deform is True or deform is np.True_:
        return list(results)
    if is_displayable(deform):
        return displayed({"": deform})[:1] * len(results)
    if is_history(deform) and all(result.time is not None for result in results):
        return [displayed({"": deform.at_time(result.time)})[0] for result in results]
    raise InputError(
        "deform must be True, or a displacement as a Field or a Function, or as a history if all "
        "that is drawn changes in time. To magnify it, pass deform_scale=..."
    )


def _in_space(source: Displayed) -> Nodal:
    """Return the real part of the mean as a vector of three entries, zero where not finite."""
    gdim, function = source.mesh.geometry.dim, source.means.get(())
    if function is None or function.shape not in ([(), (2,), (3,)] if gdim == 2 else [(3,)]):
        raise InputError(
            f"A displacement must be a vector of {gdim} entries, or a scalar on a plane mesh. Pass "
            "one as deform=..., such as field.sub(0) of a mixed field."
        )
    values = np.nan_to_num(function.coefficients.real, posinf=0.0, neginf=0.0)
    margins = (2, 0) if function.shape == () else (0, 3 - values.shape[1])
    function = replace(function, coefficients=np.pad(values, ((0, 0), margins)), shape=(3,))
    if function.degree > 0:
        return function
    # Points move, so a value for each cell has to become one for each of its vertices.
    linear = basix.create_element(
        basix.ElementFamily.P, function.element.cell_type, 1, discontinuous=True
    )
    return replace(function, element=linear, dofmap=np.repeat(function.dofmap, linear.dim, axis=1))


def _round_down(number: float) -> float:
    """Return the nearest of 1, 2 or 5 times a power of ten that is not larger."""
    number *= 1 + 1e-9  # round-off must not turn 100 into 50
    power = 10.0 ** math.floor(math.log10(number))
    return power * max((digit for digit in (2, 5) if digit * power <= number), default=1)
