"""Uncertain Constants, alone or correlated, as fields that are uniform on a mesh.

With the covariance C = R Rᵀ, the components are their current values plus R ξ, where each entry of
ξ is a standard normal source. Correlated Constants share those sources.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.base import Normal
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap, Term
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.placement import require_same
from statfem_dolfinx.spaces.space import Space


def members(key: Any) -> tuple[Any, ...]:
    """Return the coefficients that a key of `uncertain` names: itself, or those of a tuple."""
    if not isinstance(key, tuple):
        return (key,)
    if not key or not all(isinstance(x, fem.Constant) for x in key):
        raise InputError(
            "A tuple as a key of uncertain holds Constants that are correlated, as in "
            "{(E, nu): Normal(cov=matrix)}. Give each Function a key of its own."
        )
    return key


def flattened(keys: Iterable[Any]) -> list[Any]:
    """Return the coefficients that the keys of `uncertain` name, in order."""
    coefficients = [x for key in keys for x in members(key)]
    if len(set(map(id, coefficients))) < len(coefficients):
        raise InputError(
            "A coefficient stands twice in uncertain. Put all Constants that are correlated into "
            "one tuple, with one covariance matrix."
        )
    return coefficients


def random_constants(
    key: Any, distribution: Any, near: Space, names: Sequence[str]
) -> list[Affine]:
    """Make a Constant, or a tuple of correlated ones, random. Collective.

    Args:
        key: The Constant or the tuple. Only real parts are random.
        distribution: What the user gave for it, which must be a `Normal`.
        near: A space on the mesh that is to carry them.
        names: The name of each Constant.

    Returns:
        For each Constant, a field that has the same value in every cell.
    """
    constants, comm = members(key), near.comm
    if not isinstance(distribution, Normal) or (len(constants) > 1 and distribution.cov is None):
        raise InputError(
            f"{names[0]} is a Constant, so it needs Normal(std), not {distribution!r}. "
            "To let it vary in space, make it a Function."
            if len(constants) == 1
            else f"{' and '.join(names)} are declared together, so they need Normal(cov=matrix), "
            f"not {distribution!r}. If they are independent, give each a key of its own."
        )
    spaces = [near.sibling(("DG", 0, x.ufl_shape), is_complex(comm, x.value)) for x in constants]
    ends, one = np.cumsum([len(space.scalars) for space in spaces]), Layout.even(comm, 1)
    if distribution.cov is None:
        stds = distribution.entries.spread(spaces[0], names[0])[:: spaces[0].parts]
        root, sources = np.eye(len(stds)), [Source(one, x.parameter("scale")) for x in stds]
    else:
        root = distribution.root
        require_same(comm, "The covariance matrices", root)
        if len(root) != ends[-1]:
            raise InputError(
                f"cov has {len(root)} row(s), for the {ends[-1]} component(s) of "
                f"{' and '.join(names)}. Give a row and a column for each, in their order."
            )
        sources = [Source(one) for _ in root.T]
    each = zip(constants, spaces, names, np.split(root, ends[:-1]), strict=True)
    return [_uniform(x, space, name, rows, sources) for x, space, name, rows in each]


def _uniform(
    constant: fem.Constant, space: Space, name: str, root: Array, sources: Sequence[Source]
) -> Affine:
    """Return a Constant plus `root` times the sources, where root is (components, sources)."""
    ones = space.constants()[:, :: space.parts]
    terms = tuple(
        Term(1.0, Sparse.from_block(ones @ column[:, None], space.layout, source.layout), source)
        for column, source in zip(root.T, sources, strict=True)
        if column.any()
    )
    mean = nodal_values(np.array(constant.value), space, name)
    return Affine(space, mean, LinearMap(space.layout, terms), is_uniform=True)
