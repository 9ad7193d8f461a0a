"""Regions of a mesh, given as UFL measures."""

from collections.abc import Sequence

import ufl

from statfem_dolfinx.errors import InputError

_KINDS = ("cell", "exterior_facet", "interior_facet")


def checked_regions(regions: Sequence[ufl.Measure]) -> tuple[ufl.Measure, ...]:
    """Return a list of UFL measures of cells or facets as a tuple, and refuse anything else."""
    if (
        not isinstance(regions, list | tuple)
        or not regions
        or not all(isinstance(x, ufl.Measure) and x.integral_type() in _KINDS for x in regions)
    ):
        raise InputError(
            "A region must be a UFL measure such as dx(1), ds(2) or dS(3), and several a list."
        )
    return tuple(regions)
