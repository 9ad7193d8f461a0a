"""Fields in a saved file: their exact statistics, and joint samples if correlations are kept.

A table has the mean, the standard deviation, n samples less the mean, and then the columns of its
`SavedMarginals`. From n such deviations X, a loaded Gaussian field has the covariance X Xᵀ/n.
Everything here is collective.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.io.saved.frequencies import note_mode_numbers, own_space
from statfem_dolfinx.io.saved.inputs import declared, held, space_of_input
from statfem_dolfinx.io.saved.loaded import SampledField, SavedField, Statistics
from statfem_dolfinx.io.saved.marginals import SavedMarginals
from statfem_dolfinx.io.saved.nodes import Spaces, as_functions, put_nodal, rows_of, take_nodal
from statfem_dolfinx.linalg.layout import Array, Layout, chunks
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws, SampleCovariance
from statfem_dolfinx.random.laws import Law, Product
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source, Variable
from statfem_dolfinx.runtime import memory_per_rank
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.storage.archive import Reader, Writer

type Loaded = Field | SavedField


def put_field(file: Writer, field: Field, samples: int | None) -> None:
    """Add a field by itself. With samples, the coefficients that it is correlated with come too."""
    own = field.discrete
    inputs = {} if samples is None else {key: x for key, x in own.inputs.items() if x}
    linked = {name: DiscreteField(inputs[x], own.law) for name, x in declared(file, inputs).items()}
    put_fields(file, {"field": own} | linked, samples)
    file.facts["uniform"] = own.value.is_uniform


def put_fields(file: Writer, fields: Mapping[str, DiscreteField], samples: int | None) -> None:
    """Add fields by name. Samples are of the first one's law, wherever it holds the variables."""
    nodal, first = {name: x.at_nodes for name, x in fields.items()}, next(iter(fields.values()))
    deviations = _joint_samples(nodal, samples or 0)
    note_mode_numbers(file, first.space)
    if samples is not None:
        file.facts["samples"] = {
            "count": samples,
            "gaussian": first.law.is_gaussian,
            "error": max(x.law.sampling_error(x.value.map) for x in fields.values()),
            "unknown_inputs": first.has_unknown_inputs or None in first.inputs.values(),
        }
    for name, field in fields.items():
        (std, error), marginals = nodal[name].std, SavedMarginals.of(nodal[name])
        table = np.column_stack([nodal[name].mean, std, deviations.pop(name), marginals.columns])
        if field.value.is_uniform:  # one cell says it all, on any mesh
            file.arrays[f"uniform/{name}"] = field.value.uniform(table)
        else:
            put_nodal(file, name, field.space, table)
        file.facts.setdefault("fields", {})[name] = {
            "relative_standard_error": error,
            "covariance_error": field.law.error,
            "marginals": marginals.facts,
        }
        file.flush()


def _joint_samples(fields: Mapping[str, DiscreteField], count: int) -> dict[str, Array]:
    """Return samples of each field less its mean, shape (owned rows, count)."""
    first = next(iter(fields.values()))
    law, comm = first.law, first.space.comm
    needed = 8.0 * count * sum(field.space.layout.size for field in fields.values())
    if count and 2 * needed > memory_per_rank(comm) * comm.size:
        raise TooLarge(f"{count} samples would take {needed / 1e9:.3g} GB. Save fewer.")
    tables = {name: np.empty((x.space.layout.owned, count)) for name, x in fields.items()}
    for columns in chunks(count, 8 * law.size, comm) if count else ():
        stream = RandomStream(0, range(count)[columns], (law.depth,))
        draws = law.draw(stream)
        for name, field in fields.items():
            # An inversion's solved fields each have a law of the same draws, in the same order.
            own = field.law.draw(stream) if _lacks(law, field) else draws
            tables[name][:, columns] = field.value.map.forward(own, len(stream.samples))
    return tables


def _lacks(law: Law, field: DiscreteField) -> bool:
    """Return whether a field has variables that another field's law does not hold."""
    variables = (x for x in field.value.map.operands() if isinstance(x, Variable))
    return field.law is not law and not set(variables) <= set(law.variables)


def take_field(file: Reader, V: Spaces | None) -> Callable[[], Loaded]:
    """Read what `put_field` added, and return what makes the field.

    A field holds Functions, and so MPI communicators, of which there are too few for a history.
    """
    return _makers(file, ["field"], own_space(file, V), sample_law(file))["field"]


def take_fields(
    file: Reader, names: list[str], V: Spaces | None, law: tuple[Source, Law] | None
) -> tuple[dict[str, Loaded], dict[Any, Loaded]]:
    """Return the fields with these names, which are on V, and those of the user's coefficients.

    Args:
        file: The file, or a section of it.
        names: The fields' names.
        V: Their space. Without it, there are no fields.
        law: From `sample_law`. The fields of several sections may share one.
    """
    if (V := own_space(file, V)) is None:
        return {}, {}
    fields = {name: make() for name, make in _makers(file, names, V, law).items()}
    inputs = {x: fields[name] for name, x in held(file).items() if x is not None}
    return {name: fields[name] for name in names}, inputs


def _makers(
    file: Reader, names: list[str], V: Spaces | None, law: tuple[Source, Law] | None
) -> dict[str, Callable[[], Loaded]]:
    source = None if law is None else law[0]
    found = {
        x: _statistics(file, x, V, x == "field" and file.facts["uniform"], source) for x in names
    }
    assert V is not None
    given = {name: x for name, x in held(file).items() if x is not None}
    for name, x in given.items():
        is_uniform = isinstance(x, fem.Constant)
        found[name] = _statistics(file, name, space_of_input(file, x, V), is_uniform, source)
    if law is None:
        return {name: partial(SavedField, x) for name, x in found.items()}
    inputs = {x: found[name].value for name, x in given.items()}
    unknown = file.facts["samples"]["unknown_inputs"] or len(given) < len(held(file))
    return {
        name: partial(
            SampledField, DiscreteField(x.value, law[1], inputs, has_unknown_inputs=unknown), x
        )
        for name, x in found.items()
    }


def _statistics(
    file: Reader, name: str, V: Spaces | None, is_uniform: bool, source: Source | None
) -> Statistics:
    facts, count = file.facts["fields"][name], 0 if source is None else source.layout.size
    if f"uniform/{name}" in file.arrays:
        space, block = _spread(file, file.arrays[f"uniform/{name}"], V)
    else:
        space, block = take_nodal(file, name, V)
    functions = as_functions(file, name, space, block[:, [0, *range(2, 2 + count)]])
    deviation = LinearMap(space.layout)
    if source is not None:
        root = functions[:, 1:] / math.sqrt(count)
        deviation = LinearMap.of(source, Tall(root, space.layout, source.layout))
    kept = facts.get("marginals", {"kind": "unknown", "numbers": (), "error": 0.0})
    marginals = SavedMarginals(
        kept["kind"], block[:, 2 + count :].copy(), tuple(kept["numbers"]), kept["error"]
    )
    value = Affine(space, functions[:, 0].copy(), deviation, is_uniform)
    errors = facts["relative_standard_error"], facts["covariance_error"]
    return Statistics(value, block[:, 1].copy(), errors[0], marginals, errors[1])


def _spread(file: Reader, rows: Array, V: Spaces | None) -> tuple[Space, Array]:
    """Return the rows of one cell of a uniform field as a block on a space."""
    entries = math.prod(V.value_shape) if isinstance(V, fem.FunctionSpace) else 0
    if V is None or len(rows) not in (entries, 2 * entries):
        raise InputError(
            f"{file.path} holds a uniform field of {len(rows)} real number(s), so pass their "
            "space, of DG 0 and that shape, or such a Constant in uncertain=[...]."
        )
    space = rows_of(file, V, len(rows) > entries)
    space.require_point_values("A uniform field")
    return space, rows[space.row_components]


def sample_law(file: Reader) -> tuple[Source, Law] | None:
    """Return a variable with an entry for each saved sample, and its law, if there are samples."""
    if (sampling := file.facts.get("samples")) is None:
        return None
    count = sampling["count"]
    error = max(facts["covariance_error"] for facts in file.facts["fields"].values())
    source = Source(Layout.even(file.comm, count), error=math.hypot(error, math.sqrt(2 / count)))
    if sampling["gaussian"]:
        return source, Product([SampleCovariance(source, sampling["error"])])
    # Each draw picks one sample. They are centred, so that the saved mean stays the mean.
    picks = math.sqrt(count) * (source.layout.unit_columns(slice(None)) - 1 / count)
    return source, Draws({source: picks}, source.distribution({}).error, sampling["error"])
