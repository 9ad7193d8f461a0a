"""Fields in a saved file: their exact moments, and joint samples if their correlations are kept.

A table has the mean, the standard deviation, and then n samples less the mean. From n such
deviations X, a loaded Gaussian field has the covariance X Xᵀ/n. Everything here is collective.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.handout import Handout
from statfem_dolfinx.io.saved.nodes import input_spaces, put, take
from statfem_dolfinx.linalg.layout import Array, Layout, chunks
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws, SampleCovariance
from statfem_dolfinx.random.laws import Law, Product
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import memory_per_rank
from statfem_dolfinx.storage.archive import Reader, Writer


class SavedField:
    """A field's mean and standard deviation, from a file that was saved without `samples`.

    Attributes:
        function_space: The space of both.
        covariance_error: As for `Field`.
    """

    def __init__(self, value: Affine, std: tuple[Array, float], covariance_error: float):
        self._mean = Handout(value.function(value.offset, "mean"))
        self._std, self._error = Handout(value.function(std[0], "std")), std[1]
        self.function_space, self.covariance_error = value.space.V, covariance_error
        self.space = value.space
        self._summary = f"SavedField(shape={value.space.shape}, unknowns={value.space.layout.size})"

    @property
    def mean(self) -> fem.Function:
        """The mean at every node."""
        return self._mean.function()

    def std(self) -> fem.Function:
        """Look up the standard deviation.

        Returns:
            Its value at every node.
        """
        function = self._std.function()
        function.relative_standard_error = self._error
        return function

    def __getattr__(self, name: str) -> Any:
        hint = " It needs the correlations: save with samples=1000." if hasattr(Field, name) else ""
        raise AttributeError(f"A SavedField has no {name!r}.{hint}")

    def __repr__(self) -> str:
        return self._summary


def put_fields(file: Writer, fields: Mapping[str, DiscreteField], samples: int | None) -> None:
    """Add fields by name. Samples are of the first one's law, which holds the variables of all."""
    if samples is not None:
        tables = _joint_samples(fields, samples)
        first = next(iter(fields.values()))
        file.facts["samples"] = {
            "count": samples,
            "gaussian": first.law.is_gaussian,
            "error": max(x.law.sampling_error(x.value.map) for x in fields.values()),
            "unknown_inputs": first.has_unknown_inputs or None in first.inputs.values(),
        }
    for name, field in fields.items():
        table = np.empty((field.space.layout.owned, 2)) if samples is None else tables[name]
        table[:, 0], (table[:, 1], error) = field.mean, field.std
        put(file, name, field.space, table)
        facts = {"relative_standard_error": error, "covariance_error": field.law.error}
        file.facts.setdefault("fields", {})[name] = facts


def _joint_samples(fields: Mapping[str, DiscreteField], count: int) -> dict[str, Array]:
    """Return a table for each field, with its deviations from the third column on."""
    first = next(iter(fields.values()))
    law, comm = first.law, first.space.comm
    needed = 8.0 * count * sum(field.space.layout.size for field in fields.values())
    if 2 * needed > memory_per_rank(comm) * comm.size:
        raise TooLarge(f"{count} samples would take {needed / 1e9:.3g} GB. Save fewer.")
    tables = {name: np.empty((x.space.layout.owned, 2 + count)) for name, x in fields.items()}
    for columns in chunks(count, 8 * law.size, comm):
        stream = RandomStream(0, range(count)[columns], (law.depth,))
        draws = law.draw(stream)
        for name, field in fields.items():
            tables[name][:, 2:][:, columns] = field.value.map.forward(draws, len(stream.samples))
    return tables


def take_fields(
    file: Reader, names: list[str], V: fem.FunctionSpace | None, uncertain: Any
) -> tuple[dict[str, Field | SavedField], dict[Any, Field | SavedField]]:
    """Return the fields with these names, which are on V, and those of the user's coefficients."""
    spaces = input_spaces(file, uncertain, V) if "inputs" in file.facts else []
    tables = {x: f"input{i}" for i, (x, _) in enumerate(spaces)}
    wanted = [(name, V, name == "field" and file.facts["uniform"]) for name in names]
    wanted += [(tables[x], space, isinstance(x, fem.Constant)) for x, space in spaces]
    facts, sampling = file.facts["fields"], file.facts.get("samples")
    source = None if sampling is None else _source(file)

    values, stds = {}, {}
    for name, own, is_uniform in wanted:
        space, block = take(file, name, own)
        deviation = LinearMap(space.layout)
        if source is not None:
            root = block[:, 2:] / math.sqrt(source.layout.size)
            deviation = LinearMap.of(source, Tall(root, space.layout, source.layout))
        values[name] = Affine(space, block[:, 0].copy(), deviation, is_uniform)
        stds[name] = (block[:, 1].copy(), facts[name]["relative_standard_error"])

    fields: dict[str, Field | SavedField]
    if source is None:
        fields = {x: SavedField(values[x], stds[x], facts[x]["covariance_error"]) for x in values}
    else:
        law, inputs = _law(source, sampling), {x: values[name] for x, name in tables.items()}
        unknown = sampling["unknown_inputs"] or len(inputs) < len(file.facts["inputs"])
        fields = {
            x: Field(
                DiscreteField(values[x], law, inputs, known_std=stds[x], has_unknown_inputs=unknown)
            )
            for x in values
        }
    return {name: fields[name] for name in names}, {x: fields[name] for x, name in tables.items()}


def _source(file: Reader) -> Source:
    """Return a variable with an entry for each sample."""
    count = file.facts["samples"]["count"]
    error = max(facts["covariance_error"] for facts in file.facts["fields"].values())
    return Source(Layout.even(file.comm, count), error=math.hypot(error, math.sqrt(2 / count)))


def _law(source: Source, sampling: Mapping[str, Any]) -> Law:
    if sampling["gaussian"]:
        return Product([SampleCovariance(source, sampling["error"])])
    # Each draw picks one sample. They are centred, so that the saved mean stays the mean.
    count = source.layout.size
    picks = math.sqrt(count) * (source.layout.unit_columns(slice(None)) - 1 / count)
    return Draws({source: picks}, source.distribution({}).error, sampling["error"])
