"""Saving results, and loading them on any number of ranks."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.inference.experiments.posterior import JointPosterior
from statfem_dolfinx.inference.filtering.live import Filter
from statfem_dolfinx.inference.filtering.posterior import HistoryPosterior, JointHistoryPosterior
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.result import Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.io.saved import history
from statfem_dolfinx.io.saved import posterior as steady
from statfem_dolfinx.io.saved.chaos import put_chaos, take_chaos
from statfem_dolfinx.io.saved.experiments import SavedJointPosterior, put_experiments
from statfem_dolfinx.io.saved.fields import put_field, take_field
from statfem_dolfinx.io.saved.filter import put_filter, take_filter
from statfem_dolfinx.io.saved.frequencies import ModeShapes, put_mode_shapes
from statfem_dolfinx.io.saved.functions import put_function, take_function
from statfem_dolfinx.io.saved.inputs import list_inputs, name_inputs
from statfem_dolfinx.io.saved.modes import (
    comm_of_modes,
    put_basis,
    put_modes,
    take_basis,
    take_modes,
)
from statfem_dolfinx.io.saved.nodes import Spaces, mesh_of
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.priors.frequencies.prior import Frequencies
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.storage.archive import Reader, Writer, reading, writing
from statfem_dolfinx.storage.vtk.timeline import chosen_times


@single_threaded
def save(
    path: str | os.PathLike,
    result: Any,
    *,
    overwrite: bool = False,
    samples: int | None = None,
    times: ArrayLike | None = None,
) -> None:
    """Write a result to a file that appears whole or not at all. Collective.

    Args:
        path: By custom it ends in `.npz`.
        result: What `infer`, `fit`, `condition`, `discretisation_error`, `mcmc`, `invert`,
            `karhunen_loeve`, `reduced_basis` or `chaos_prior` returns, any `Field`, `History` or
            `Function`, or a live `Filter`. Of each field it keeps the mean, the standard deviation
            and the quantiles at the nodes.
        overwrite: Whether it may replace an existing file.
        samples: Keep the fields' correlations too, as this many joint samples. They then load as
            `Field`s, with `at`, `derive` and all else. What those compute has the exact mean, and
            a standard deviation with a relative standard error of about 1/√(2 samples).
        times: The increasing times at which to keep a history. By default, all its steps.

    Example:
        >>> import tempfile
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sf.save(f"{folder}/a.npz", sf.random_field(V, sf.SquaredExponential(1.0, 0.5)))
        ...     sf.load(f"{folder}/a.npz", V).quantile(0.975).x.array.real.round(2)
        array([1.96, 1.96, 1.96])
    """
    name = next((name for name, kind in _KINDS.items() if isinstance(result, kind.type)), None)
    if name is None:
        raise InputError(
            f"Cannot save a {type(result).__name__}. Call save(path, result) with a posterior, a "
            "field, a history, chains, modes, a reduced basis or a chaos prior."
        )
    kind, comm = _KINDS[name], _comm_of(result)
    with failing_together(comm):
        options = {
            "samples": None if samples is None else checked_count(samples, "samples", 2),
            "times": None if times is None else chosen_times(times),
        }
    for option in options.keys() - kind.options:
        if options.pop(option) is not None:
            raise InputError(f"A {type(result).__name__} is saved whole. Leave out {option}=...")
    with writing(comm, path, name, overwrite=overwrite) as file:
        kind.put(file, result, **options)
        list_inputs(file)


@single_threaded
def load(
    path: str | os.PathLike,
    V: Spaces | Mapping[str, Spaces] | None = None,
    *,
    uncertain: Iterable[Any] | None = None,
    into: Filter | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Read what `save` wrote, in this or any earlier release. Collective.

    Args:
        path: The file, which every rank must be able to read.
        V: The space that it was saved from, on any number of ranks: a list for a blocked problem,
            and a dict by name for experiments on several spaces. Without it, a posterior has only
            its numbers and observations.
        uncertain: The uncertain coefficients, in the order of their declaration, with `None` for
            any to pass over. They are needed for `input`, and for a quantity that holds one.
        into: For the file of a live `Filter`, the same filter made anew. It moves to where the
            saved one was, and is returned.
        comm: The ranks, if there is no V.

    Returns:
        A `SavedPosterior`, `SavedJointPosterior`, `SavedHistoryPosterior`, `SavedInversion` or
        `Chains`; a `SavedHistory`; a `SavedField`, or a `Field` if it was saved with `samples`; or
        the function, modes, basis or chaos prior that was saved.
    """
    meshes = [mesh_of(x) for x in (V.values() if isinstance(V, Mapping) else [V]) if x is not None]
    comm = into.run.comm if isinstance(into, Filter) else comm
    with reading(meshes[0].comm if meshes else comm, path) as file:
        if file.kind not in _KINDS:
            mend = "Pass it to invert as its checkpoint." if file.kind == "checkpoint" else _UPGRADE
            raise InputError(f"{path} holds a {file.kind}, which load does not open. {mend}")
        if file.kind == "filter":
            return take_filter(file, into)
        if into is not None:
            raise InputError(f"{path} holds a {file.kind}, not a live filter. Leave out into=...")
        if isinstance(V, Mapping) and "experiments" not in file.facts:
            raise InputError(f"{path} holds a {file.kind}, so pass its space as V, not a dict.")
        name_inputs(file, uncertain, bool(meshes))
        return _KINDS[file.kind].take(file, V)


def _comm_of(result: Any) -> MPI.Comm:
    if isinstance(result, Result | Chains):
        return result.record.comm if isinstance(result, Result) else result.comm
    if isinstance(result, fem.Function):
        return result.function_space.mesh.comm
    if isinstance(result, Filter):
        return result.run.comm
    if isinstance(result, History):
        return result.space.comm
    return result.discrete.space.comm if isinstance(result, Field) else comm_of_modes(result)


def _put_frequencies(file: Writer, frequencies: Frequencies, samples: int | None) -> None:
    put_field(file, frequencies, samples)
    put_mode_shapes(file, frequencies)


def _take_frequencies(file: Reader, V: Spaces | None) -> Any:
    field = take_field(file, V)()
    vars(field)["mode_shape"] = ModeShapes.read(file, V)
    return field


class _SavedKind(NamedTuple):
    """The type of a kind of result, its writer and its reader, and the writer's options."""

    type: type
    put: Callable[..., None]
    take: Callable[..., Any]
    options: tuple[str, ...] = ()


_UPGRADE = "Upgrade statfem-dolfinx."
_STEADY, _IN_TIME = ("samples",), ("samples", "times")
# Subclasses come before their bases.
_KINDS = {
    "posterior": _SavedKind(Posterior, steady.put_posterior, steady.SavedPosterior, _STEADY),
    "experiments": _SavedKind(JointPosterior, put_experiments, SavedJointPosterior, _STEADY),
    "inversion": _SavedKind(Inversion, steady.put_inversion, steady.SavedInversion, _STEADY),
    "chains": _SavedKind(Chains, steady.put_chains, steady.take_chains),
    "history": _SavedKind(History, history.put_history, history.take_history, _IN_TIME),
    "history posterior": _SavedKind(
        HistoryPosterior, history.put_history_posterior, history.SavedHistoryPosterior, _IN_TIME
    ),
    "history experiments": _SavedKind(
        JointHistoryPosterior, put_experiments, SavedJointPosterior, _IN_TIME
    ),
    "filter": _SavedKind(Filter, put_filter, take_filter),
    "function": _SavedKind(fem.Function, put_function, take_function),
    "modes": _SavedKind(KarhunenLoeve, put_modes, take_modes),
    "reduced basis": _SavedKind(ReducedBasis, put_basis, take_basis),
    "chaos": _SavedKind(ChaosField, put_chaos, take_chaos),
    "frequencies": _SavedKind(Frequencies, _put_frequencies, _take_frequencies, _STEADY),
    "field": _SavedKind(Field, put_field, lambda file, V: take_field(file, V)(), _STEADY),
}
