"""Karhunen-Loève expansions and reduced bases in a saved file."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.modes.eigenproblem import Modes
from statfem_dolfinx.covariances.modes.expansion import ModeExpansion
from statfem_dolfinx.covariances.modes.hierarchical import BasisArrays, ReducedOperator
from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.saved.nodes import put, take
from statfem_dolfinx.storage.archive import Reader, Writer


def put_basis(file: Writer, basis: ReducedBasis) -> None:
    """Add a reduced basis to a file. Collective."""
    space, block, operator, error = basis.discrete
    put(file, "basis", space, block)
    file.facts |= {"lengths": operator.lengths, "terms": operator.terms, "error": error}
    file.arrays |= {"matrices": operator.matrices, "traces": operator.traces}


def take_basis(file: Reader, V: fem.FunctionSpace | None) -> ReducedBasis:
    """Read a reduced basis on the space that it was saved from. Collective."""
    facts, series = file.facts, (file.arrays["matrices"], file.arrays["traces"])
    operator = ReducedOperator(tuple(facts["lengths"]), facts["terms"], *series)
    return ReducedBasis(BasisArrays(*take(file, "basis", V), operator, facts["error"]))


def put_modes(file: Writer, modes: KarhunenLoeve) -> None:
    """Add an expansion to a file, with any factors multiplied into its eigenvalues. Collective."""
    factors = modes.discrete.factors
    if factors.free or factors.known.size > modes.terms:
        raise InputError(
            "A file holds one number for each mode, and no Free() or row for each component. Save "
            "the expansion without those, and call scaled or per_mode after loading it."
        )
    if modes.discrete.is_correlated:
        raise InputError(
            "A file holds each component's modes apart, and these modes correlate the components. "
            "Call karhunen_loeve again where you need them."
        )
    expansion = modes.discrete.with_factors_applied()
    put(file, "modes", expansion.space, expansion.block())
    counts = [len(part.values) for part in expansion.parts]
    file.facts |= {"terms": counts, "variance": expansion.total}
    file.arrays["eigenvalues"] = expansion.values


def take_modes(file: Reader, V: fem.FunctionSpace | None) -> KarhunenLoeve:
    """Read an expansion on the space that it was saved from. Collective."""
    (space, block), ends = take(file, "modes", V), np.cumsum([0, *file.facts["terms"]])
    parts = []
    for component, own in enumerate(map(slice, ends[:-1], ends[1:])):
        carrier = space.carrier(component, continuous=False)
        embedding = space.embedding(component, carrier)
        modes = block[:, own] if embedding is None else embedding.T @ block[:, own]
        parts.append(Modes(carrier, file.arrays["eigenvalues"][own], modes))
    return KarhunenLoeve(ModeExpansion(space, parts, file.facts["variance"]))


def comm_of_modes(modes: KarhunenLoeve | ReducedBasis) -> MPI.Comm:
    """Return the ranks that share the modes."""
    return modes.discrete.space.comm
