"""Saving results, and loading them on any number of ranks."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.invert import Inversion
from statfem_dolfinx.io.saved import posterior as posteriors
from statfem_dolfinx.io.saved.chaos import put_chaos, take_chaos
from statfem_dolfinx.io.saved.modes import (
    comm_of_modes,
    put_basis,
    put_modes,
    take_basis,
    take_modes,
)
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.elements import scalars_of
from statfem_dolfinx.storage.archive import Reader, Writer, reading, writing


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
        return result.comm
    field = result.solution if isinstance(result, Posterior) else result
    return field.discrete.space.comm if isinstance(field, Field) else comm_of_modes(field)


def _put_field(file: Writer, field: Field) -> None:
    posteriors.put_field(file, "field", field)
    file.facts["uniform"] = field.discrete.value.is_uniform


def _take_field(file: Reader, V: fem.FunctionSpace | None, _: Any) -> posteriors.SavedField:
    return posteriors.SavedField(file, "field", V, file.facts["uniform"])


_UPGRADE = "Upgrade statfem-dolfinx."
# Subclasses come before their bases.
_KINDS: dict[str, tuple[type, Callable[..., None], Callable[..., Any]]] = {
    "posterior": (Posterior, posteriors.put_posterior, posteriors.SavedPosterior),
    "inversion": (Inversion, posteriors.put_inversion, posteriors.SavedInversion),
    "chains": (Chains, posteriors.put_chains, posteriors.take_chains),
    "modes": (KarhunenLoeve, put_modes, take_modes),
    "reduced basis": (ReducedBasis, put_basis, take_basis),
    "chaos": (ChaosField, put_chaos, take_chaos),
    "field": (Field, _put_field, _take_field),
}
