"""Polynomial chaos priors in a saved file."""

from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.io.saved.nodes import declared, input_spaces, put, take
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.priors.chaos.source import ChaosSource
from statfem_dolfinx.quadrature.hermite import Hermite
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.storage.archive import Reader, Writer


def put_chaos(file: Writer, field: ChaosField) -> None:
    def add(name: str, value: Affine | None, terms: int) -> None:
        assert value is not None
        block = value.map.forward({chaos: chaos.layout.unit_columns(slice(terms))}, terms)
        put(file, name, value.space, np.column_stack([value.offset, block]))

    chaos = field._chaos
    add("solution", field.discrete.value, chaos.basis.size - 1)
    for i, coefficient in enumerate(declared(file, field.discrete.inputs)):
        add(f"input{i}", field.discrete.inputs[coefficient], chaos.basis.dimension)
    file.facts |= {"order": field.order, "variables": field.variables, "error": field.error}
    file.facts["covariance_error"] = field.covariance_error


def take_chaos(file: Reader, V: fem.FunctionSpace | None, uncertain: Any) -> ChaosField:
    facts, solution = file.facts, take(file, "solution", V)
    basis = Hermite(sum(facts["variables"].values()), facts["order"])
    chaos = ChaosSource(solution[0].comm, basis, facts["variables"], facts["covariance_error"])
    spaces = input_spaces(file, uncertain, V)
    inputs = {x: take(file, f"input{i}", space) for i, (x, space) in enumerate(spaces)}
    return ChaosField(chaos, solution, inputs, facts["error"])
