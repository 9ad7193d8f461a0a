"""Marking sources with their declaration, and with digests that tell if it was changed since."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from hashlib import blake2b
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.covariances.base import Covariance, Normal
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.sources import Origin, Source


def mark_origin(
    coefficients: tuple[Any, ...], distribution: Any, name: str, values: Sequence[Affine]
) -> None:
    """Record in new sources the entry of `uncertain` that made them. It does not communicate.

    Args:
        coefficients: The entry's Function, or its Constants.
        distribution: Its distribution.
        name: What messages call it.
        values: The random function of each coefficient.
    """
    # A Constant's rows depend on the mesh, and experiments on several meshes may share it.
    mean = _digest(coefficients if values[0].is_uniform else values[0].offset)
    spread = _digest(distribution)
    operands = dict.fromkeys(x for value in values for x in value.map.operands())
    for index, source in enumerate(x for x in operands if isinstance(x, Source)):
        source.origin = Origin(coefficients, distribution, index, name, mean, spread)


def _digest(thing: Any) -> bytes:
    digest = blake2b(digest_size=16)
    for part in _contents(thing):
        digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return digest.digest()


def _contents(thing: Any) -> Iterator[object]:
    """Yield the numbers in a distribution or in one of its attributes, and the rest by identity."""
    parts: Iterable[Any] = ()
    if isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif isinstance(thing, fem.Function | fem.Constant):
        parts = [thing.x.array if isinstance(thing, fem.Function) else thing.value]
    elif isinstance(thing, ufl.core.expr.Expr):
        yield hash(thing)
        parts = [*extract_coefficients(thing), *extract_constants(thing)]
    elif isinstance(thing, Covariance | Normal):
        slots = (x for kind in type(thing).__mro__ for x in vars(kind).get("__slots__", ()))
        names = [*slots, *getattr(thing, "__dict__", ())]
        # What starts with an underscore may be a cache, which fills without changing anything.
        parts = [getattr(thing, name, None) for name in names if not name.startswith("_")]
    elif isinstance(thing, list | tuple | Mapping):
        parts = thing.items() if isinstance(thing, Mapping) else thing
    else:
        yield thing if isinstance(thing, Real | str) else id(thing)
    for part in parts:
        yield from _contents(part)
