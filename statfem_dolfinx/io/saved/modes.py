"""Karhunen-Loève expansions and reduced bases in a saved file."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.modes.eigenproblem import Modes
from statfem_dolfinx.covariances.modes.hierarchical import ReducedOperator
from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.saved.nodes import put, take
from statfem_dolfinx.storage.archive import Reader, Writer


def put_basis(file: Writer, basis: ReducedBasis) -> None:
    put(file, "basis", basis._space, basis._block)
    file.facts |= {"lengths": basis.lengths, "terms": basis.terms, "error": basis.error}
    file.arrays |= {"matrices": basis._operator.matrices, "traces": basis._operator.traces}


def take_basis(file: Reader, V: fem.FunctionSpace | None, _: Any) -> ReducedBasis:
    facts, series = file.facts, (file.arrays["matrices"], file.arrays["traces"])
    operator = ReducedOperator(tuple(facts["lengths"]), facts["terms"], *series)
    return ReducedBasis(*take(file, "basis", V), operator, facts["error"])


def put_modes(file: Writer, modes: KarhunenLoeve) -> None:
    if modes._factor is not None or modes._each is not None:
        raise InputError("Save the expansion itself, and call scaled or per_mode after loading it.")
    put(file, "modes", modes._space, modes._block())
    file.facts |= {"terms": [len(part.values) for part in modes._parts], "variance": modes._total}
    file.arrays["eigenvalues"] = np.concatenate([part.values for part in modes._parts])


def take_modes(file: Reader, V: fem.FunctionSpace | None, _: Any) -> KarhunenLoeve:
    (space, block), ends = take(file, "modes", V), np.cumsum([0, *file.facts["terms"]])
    parts = []
    for component, own in enumerate(map(slice, ends[:-1], ends[1:])):
        carrier = space.carrier(component, continuous=False)
        embedding = space.embedding(component, carrier)
        modes = block[:, own] if embedding is None else embedding.T @ block[:, own]
        parts.append(Modes(carrier, file.arrays["eigenvalues"][own], modes))
    return KarhunenLoeve(space, parts, file.facts["variance"])


def comm_of_modes(modes: KarhunenLoeve | ReducedBasis) -> MPI.Comm:
    """Return the ranks that share the modes."""
    return modes._space.comm
