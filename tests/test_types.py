import inspect
import re
import runpy
import typing

import pytest

import statfem_dolfinx as sf
from statfem_dolfinx import types

from samples import one_of_each_result
from support import ROOT

pytestmark = pytest.mark.serial
EXPORTED = [getattr(types, name) for name in types.__all__]
INTERNAL = runpy.run_path(str(ROOT / "docs/conf.py"))["INTERNAL"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return one_of_each_result(tmp_path_factory.mktemp("results"))


def test_every_result_has_its_type_in_one_module_and_shows_its_content(results):
    for name, result in results.items():
        assert type(result) in EXPORTED or isinstance(result, sf.Covariance), name
        assert " at 0x" not in repr(result) and re.search(r"\d", repr(result)), name
    abstract = {"Covariance", "Result"}
    assert set(types.__all__) - abstract <= set(results)


def classes_in(annotation):
    yield from [annotation] if inspect.isclass(annotation) else []
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def test_no_public_call_is_annotated_to_return_an_internal_type():
    functions = [x for name in sf.__all__ if inspect.isfunction(x := getattr(sf, name))]
    members = (
        member for kind in EXPORTED for member in inspect.getmembers(kind, inspect.isfunction)
    )
    functions += [x for name, x in members if name[0] != "_" and name not in INTERNAL]
    returned = {kind for x in functions for kind in classes_in(x.__annotations__.get("return"))}
    ours = {kind for kind in returned if kind.__module__.startswith("statfem_dolfinx")}
    assert len(ours) > 15 and ours <= set(EXPORTED)
