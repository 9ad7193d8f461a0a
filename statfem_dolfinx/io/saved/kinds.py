"""Saving results, and loading them on any number of ranks."""

import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem

from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.result import Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.io.saved import posterior as posteriors
from statfem_dolfinx.io.saved.chaos import put_chaos, take_chaos
from statfem_dolfinx.io.saved.fields import SavedField, put_fields, take_fields
from statfem_dolfinx.io.saved.modes import (
    comm_of_modes,
    put_basis,
    put_modes,
    take_basis,
    take_modes,
)
from statfem_dolfinx.io.saved.nodes import declared
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.elements import scalars_of
from statfem_dolfinx.storage.archive import Reader, Writer, reading, writing


@single_threaded
def save(
    path: str | os.PathLike, result: Any, *, overwrite: bool = False, samples: int | None = None
) -> None:
    """Write a result to a file that appears whole or not at all. Collective.

    Args:
        path: By custom it ends in `.npz`.
        result: What `condition`, `fit`, `discretisation_error`, `mcmc`, `invert`, `karhunen_loeve`,
            `reduced_basis` or `chaos_prior` returns, or any other `Field`. Of such a field, and of
            a posterior's, it keeps the mean and the standard deviation.
        overwrite: Whether it may replace an existing file.
        samples: Keep the fields' correlations too, as this many joint samples. They then load as
            `Field`s, with `at`, `derive` and all else. What those compute has the exact mean, and
            a standard deviation with a relative standard error of about 1/√(2 samples).
    """
    samples = None if samples is None else checked_count(samples, "samples", 2)
    for name, kind in _KINDS.items():
        if not isinstance(result, kind.type):
            continue
        if samples is not None and not kind.is_sampled:
            raise InputError(f"A {type(result).__name__} is saved whole. Leave out samples=...")
        with writing(_comm_of(result), path, name, overwrite=overwrite) as file:
            return kind.put(file, result, samples) if kind.is_sampled else kind.put(file, result)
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
    """Read what `save` wrote, in this or any earlier release. Collective.

    Args:
        path: The file, which every rank must be able to read.
        V: The space that it was saved from, on any number of ranks. Without it, a posterior has
            only its numbers and observations.
        uncertain: The uncertain coefficients, in the order of their declaration. They are needed
            for `input`, and for a quantity that holds one.
        comm: The ranks, if there is no V.

    Returns:
        A `SavedPosterior`, a `SavedInversion` or `Chains`; a `SavedField`, or a `Field` if it was
        saved with `samples`; or the modes, basis or chaos prior that was saved.
    """
    if V is not None:
        scalars_of(V)
    with reading(comm if V is None else V.mesh.comm, path) as file:
        if file.kind not in _KINDS:
            mend = "Pass it to invert as its checkpoint." if file.kind == "checkpoint" else _UPGRADE
            raise InputError(f"{path} holds a {file.kind}, which load does not open. {mend}")
        return _KINDS[file.kind].take(file, V, uncertain)


def _comm_of(result: Any) -> MPI.Comm:
    if isinstance(result, Result | Chains):
        return result.record.comm if isinstance(result, Result) else result.comm
    return result.discrete.space.comm if isinstance(result, Field) else comm_of_modes(result)


def _put_field(file: Writer, field: Field, samples: int | None) -> None:
    own = field.discrete
    inputs = [] if samples is None else declared(file, own.inputs)
    linked = {
        f"input{i}": DiscreteField(x, own.law)
        for i, key in enumerate(inputs)
        if (x := own.inputs[key])
    }
    put_fields(file, {"field": own} | linked, samples)
    file.facts["uniform"] = own.value.is_uniform


def _take_field(file: Reader, V: fem.FunctionSpace | None, uncertain: Any) -> Field | SavedField:
    return take_fields(file, ["field"], V, uncertain)[0]["field"]


class _SavedKind(NamedTuple):
    """The type of a kind of result, its writer and its reader, and whether it takes `samples`."""

    type: type
    put: Callable[..., None]
    take: Callable[..., Any]
    is_sampled: bool = False


_UPGRADE = "Upgrade statfem-dolfinx."
# Subclasses come before their bases.
_KINDS = {
    "posterior": _SavedKind(Posterior, posteriors.put_posterior, posteriors.SavedPosterior, True),
    "inversion": _SavedKind(Inversion, posteriors.put_inversion, posteriors.SavedInversion, True),
    "chains": _SavedKind(Chains, posteriors.put_chains, posteriors.take_chains),
    "modes": _SavedKind(KarhunenLoeve, put_modes, take_modes),
    "reduced basis": _SavedKind(ReducedBasis, put_basis, take_basis),
    "chaos": _SavedKind(ChaosField, put_chaos, take_chaos),
    "field": _SavedKind(Field, _put_field, _take_field, True),
}
