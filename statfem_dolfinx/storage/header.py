"""The types in the JSON header of a saved file.

A number where a list belongs might otherwise pass into a loaded result unnoticed. In the schemas
below, `[schema]` is a list of such values, and the key `str` stands for any name.
"""

from types import NoneType
from typing import Any

_NUMBER = int | float
_TABLE = {
    "element": str,
    "shape": [int],
    "complex": bool,
    "rows": int,
    "columns": int,
    "box": [[_NUMBER]],
    "nodes": str,
}
_FIELD = {
    "relative_standard_error": _NUMBER,
    "covariance_error": _NUMBER,
    "marginals": {"kind": str, "numbers": [_NUMBER], "error": _NUMBER},
}
_READINGS = {
    "repeated": bool,
    "component": int | NoneType,
    "sensor_names": list | NoneType,
    "reads_code": bool,
    "block": int | NoneType,
    "dof": _NUMBER | NoneType,
    "bias": {"kind": str, "std": _NUMBER, "description": str},
}
_FACTS: dict[str, Any] = {
    "tables": {str: _TABLE},
    "fields": {str: _FIELD},
    "observations": {"is_list": bool, "sets": [_READINGS]},
    "uniform": bool,
    "inputs": [str],
    "names": [str],
    "hyperparameters": {str: _NUMBER},
    "at_bounds": {str: str},
    "acceptance": {str: _NUMBER},
    "method": str,
    "converged": bool,
    "p_value": _NUMBER,
    "scatter_p_value": _NUMBER,
    "samples": {"count": int, "gaussian": bool, "error": _NUMBER, "unknown_inputs": bool},
    "order": int,
    "variables": {str: int},
    "error": _NUMBER,
    "covariance_error": _NUMBER,
    "lengths": [_NUMBER],
    "terms": int | list,
    "variance": _NUMBER,
    "declared_inputs": int,
    "function_name": str,
    "errors": {str: _NUMBER},
    "held_inputs": [int],
    "intervals": {str: [_NUMBER]},
    "summary": str,
    "experiments": [str],
    "experiment": str,
    "mode_numbers": [int],
    "trend_names": [str],
    "rank": int,
    "lost_variance": _NUMBER,
}
_FACTS["sections"] = {str: _FACTS}


def check_types(header: dict[str, Any]) -> None:
    """Raise a `TypeError` that names the first entry of the wrong type.

    Which facts must be present depends on the kind of file, and is left to the code that uses them.
    """
    _check(header, {"version": int, "kind": str, "pieces": {str: int}, "facts": _FACTS}, "header")


def _check(value: Any, schema: Any, where: str) -> None:
    expected: Any = type(schema) if isinstance(schema, dict | list) else schema
    # To Python a truth value is an int, but in a header it is no number.
    if not isinstance(value, expected) or (isinstance(value, bool) and expected is not bool):
        raise TypeError(f"{where} is {value!r:.40}")
    if isinstance(schema, list):
        for index, entry in enumerate(value):
            _check(entry, schema[0], f"{where}[{index}]")
    elif isinstance(schema, dict):
        for name, entry in value.items():
            if (inner := schema.get(name, schema.get(str))) is not None:
                _check(entry, inner, f"{where}.{name}")
