"""Saving results, and loading them on any number of ranks."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from statfem_dolfinx.archive import Reader, Writer, reading, writing
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.affine import Affine
from statfem_dolfinx.fields.chaos import Chaos
from statfem_dolfinx.fields.eigenproblem import Modes
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.hierarchical import ReducedOperator
from statfem_dolfinx.fields.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.fields.reduced_basis import ReducedBasis
from statfem_dolfinx.inference.chains import Chains
from statfem_dolfinx.inference.invert import Inversion
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.io import saved_posterior as posteriors
from statfem_dolfinx.io.saved_nodes import declared, input_spaces, put, take
from statfem_dolfinx.linalg.hermite import Hermite
from statfem_dolfinx.priors.chaos import ChaosField
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.elements import scalars_of


@single_threaded
def save(path: str | os.PathLike, result: Any, *, overwrite: bool = False) -> None:
    """Write a result to a file that appears whole or not at all. Collective.

    Args:
        path: By custom it ends in `.npz`.
        result: What `condition`, `fit`, `discretisation_error`, `mcmc`, `invert`, `karhunen_loeve`,
            `reduced_basis` or `chaos_prior` returns, or any other `Field`. Of such a field, and of
            a posterior's, it keeps the mean and the standard deviation.
        overwrite: Whether it may replace an existing file.
    """
    for kind, (kinds, write, _) in _KINDS.items():
        if isinstance(result, kinds):
            with writing(_comm_of(result), path, kind, overwrite=overwrite) as file:
                return write(file, result)
    raise InputError(
        f"Cannot save a {type(result).__name__}. Call save(path, result) with a posterior, a "
        "field, chains, modes, a reduced basis or a chaos prior."
    )


@single_threaded
def load(
    path: str | os.PathLike,
    V: fem.FunctionSpace | None = None,
    *,
    uncertain: Iterable[Any] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """What `save` wrote. Collective.

    Args:
        path: The file, which every rank must be able to read.
        V: The space that it was saved from, on any number of ranks. Without it, a posterior has
            only its numbers and observations.
        uncertain: The uncertain coefficients, in the order of their declaration, for `input`.
        comm: The ranks, if there is no V.
    """
    if V is not None:
        scalars_of(V)
    with reading(comm if V is None else V.mesh.comm, path) as file:
        if file.kind not in _KINDS:
            mend = "Pass it to invert as its checkpoint." if file.kind == "checkpoint" else _UPGRADE
            raise InputError(f"{path} holds a {file.kind}, which load does not open. {mend}")
        return _KINDS[file.kind][2](file, V, uncertain)


def _comm_of(result: Any) -> MPI.Comm:
    if isinstance(result, Chains):
        return result._comm
    field = result.solution if isinstance(result, Posterior) else result
    return (field._value.space if isinstance(field, Field) else field._space).comm


def _put_basis(file: Writer, basis: ReducedBasis) -> None:
    put(file, "basis", basis._space, basis._block)
    file.facts |= {"lengths": basis.lengths, "terms": basis.terms, "error": basis.error}
    file.arrays |= {"matrices": basis._operator.matrices, "traces": basis._operator.traces}


def _take_basis(file: Reader, V: fem.FunctionSpace | None, _: Any) -> ReducedBasis:
    facts, series = file.facts, (file.arrays["matrices"], file.arrays["traces"])
    operator = ReducedOperator(tuple(facts["lengths"]), facts["terms"], *series)
    return ReducedBasis(*take(file, "basis", V), operator, facts["error"])


def _put_modes(file: Writer, modes: KarhunenLoeve) -> None:
    if modes._factor is not None or modes._each is not None:
        raise InputError("Save the expansion itself, and call scaled or per_mode after loading it.")
    put(file, "modes", modes._space, modes._block())
    file.facts |= {"terms": [len(part.values) for part in modes._parts], "variance": modes._total}
    file.arrays["eigenvalues"] = np.concatenate([part.values for part in modes._parts])


def _take_modes(file: Reader, V: fem.FunctionSpace | None, _: Any) -> KarhunenLoeve:
    (space, block), ends = take(file, "modes", V), np.cumsum([0, *file.facts["terms"]])
    parts = []
    for component, own in enumerate(map(slice, ends[:-1], ends[1:])):
        carrier = space.carrier(component, continuous=False)
        embedding = space.embedding(component, carrier)
        modes = block[:, own] if embedding is None else embedding.T @ block[:, own]
        parts.append(Modes(carrier, file.arrays["eigenvalues"][own], modes))
    return KarhunenLoeve(space, parts, file.facts["variance"])


def _put_chaos(file: Writer, field: ChaosField) -> None:
    def add(name: str, value: Affine | None, terms: int) -> None:
        assert value is not None
        block = value.map.forward({chaos: chaos.layout.unit_columns(slice(terms))}, terms)
        put(file, name, value.space, np.column_stack([value.offset, block]))

    chaos = field._chaos
    add("solution", field._value, chaos.basis.size - 1)
    for i, coefficient in enumerate(declared(file, field._inputs)):
        add(f"input{i}", field._inputs[coefficient], chaos.basis.dimension)
    file.facts |= {"order": field.order, "variables": field.variables, "error": field.error}
    file.facts["covariance_error"] = field.covariance_error


def _take_chaos(file: Reader, V: fem.FunctionSpace | None, uncertain: Any) -> ChaosField:
    facts, solution = file.facts, take(file, "solution", V)
    basis = Hermite(sum(facts["variables"].values()), facts["order"])
    chaos = Chaos(solution[0].comm, basis, facts["variables"], facts["covariance_error"])
    spaces = input_spaces(file, uncertain, V)
    inputs = {x: take(file, f"input{i}", space) for i, (x, space) in enumerate(spaces)}
    return ChaosField(chaos, solution, inputs, facts["error"])


def _put_field(file: Writer, field: Field) -> None:
    posteriors.put_field(file, "field", field)
    file.facts["uniform"] = field._value.is_uniform


def _take_field(file: Reader, V: fem.FunctionSpace | None, _: Any) -> posteriors.SavedField:
    return posteriors.SavedField(file, "field", V, file.facts["uniform"])


_UPGRADE = "Upgrade statfem-dolfinx."
# Subclasses come before their bases.
_KINDS: dict[str, tuple[type, Callable[..., None], Callable[..., Any]]] = {
    "posterior": (Posterior, posteriors.put_posterior, posteriors.SavedPosterior),
    "inversion": (Inversion, posteriors.put_inversion, posteriors.SavedInversion),
    "chains": (Chains, posteriors.put_chains, posteriors.take_chains),
    "modes": (KarhunenLoeve, _put_modes, _take_modes),
    "reduced basis": (ReducedBasis, _put_basis, _take_basis),
    "chaos": (ChaosField, _put_chaos, _take_chaos),
    "field": (Field, _put_field, _take_field),
}
