"""Every released name, argument and demo flag is still there.

Each JSON file here lists what one release promised. Never edit one; a release adds its own.
"""

import argparse
import importlib
import inspect
import json
from pathlib import Path

from mpi4py import MPI

import pytest

import statfem_dolfinx as sf

from samples import one_of_each_result

pytestmark = pytest.mark.serial
RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]


def promised(section):
    return [entry for release in RELEASES for entry in release[section].items()]


def arguments_of(function):
    """Each argument as [name, kind, default], with None for one that has no default."""

    def default(parameter):
        if isinstance(parameter.default, MPI.Comm):
            return parameter.default.name
        return None if parameter.default is parameter.empty else repr(parameter.default)

    parameters = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, default(x)] for x in parameters]


def breaks(old, new):
    """Why a call that suited the old arguments might not suit the new ones."""
    positional = [[x for x in each if x[1] == "POSITIONAL_OR_KEYWORD"] for each in (old, new)]
    names, defaults = [x[0] for x in positional[0]], {x[0]: x[2] for x in new}
    found = [] if names == [x[0] for x in positional[1]][: len(names)] else ["another order"]
    for name, _, default in old:
        if name not in defaults:
            found.append(f"{name} is gone")
        elif default not in (None, defaults[name]):
            found.append(f"{name} has another default")
    added = [x for x in new if x[0] not in [y[0] for y in old] and not x[1].startswith("VAR")]
    return found + [f"{name} is new and required" for name, _, default in added if default is None]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return one_of_each_result(tmp_path_factory.mktemp("results"))


def test_the_comparison_of_arguments_notices_each_kind_of_break():
    old = arguments_of(lambda a, b=1, *, c=2: None)
    assert breaks(old, arguments_of(lambda a, b=1, d=0, *, c=2, **more: None)) == []
    assert breaks(old, arguments_of(lambda a, d=0, b=1, *, c=2: None)) == ["another order"]
    assert breaks(old, arguments_of(lambda a, b=1: None)) == ["c is gone"]
    assert breaks(old, arguments_of(lambda a, b=1, *, c=3: None)) == ["c has another default"]
    assert breaks(old, arguments_of(lambda a, b=1, *, c=2, d: None)) == ["d is new and required"]


def test_exported_names_and_their_arguments():
    for name, arguments in promised("exported"):
        assert name in sf.__all__
        thing = getattr(sf, name)
        assert arguments is None or breaks(arguments, arguments_of(thing)) == [], name


def test_attributes_and_methods_of_results(results):
    for kind, members in promised("results"):
        assert type(results[kind]).__name__ == kind
        for name, arguments in members.items():
            member = getattr(results[kind], name)
            assert arguments is None or breaks(arguments, arguments_of(member)) == [], (kind, name)


def test_the_kinds_of_errors_and_results(results):
    assert issubclass(sf.InputError, ValueError)
    assert issubclass(sf.AccuracyWarning, UserWarning)
    assert issubclass(sf.ConflictWarning, UserWarning)
    assert isinstance(results["MeshPosterior"], sf.Posterior)
    assert isinstance(results["ChaosField"], sf.Field)
    assert isinstance(results["MonteCarlo"], sf.Field)


class ParserIsReady(Exception):
    pass


def flags_of(demo, monkeypatch):
    def stop(parser, *_):
        raise ParserIsReady(parser)

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", stop)
    with pytest.raises(ParserIsReady) as stopped:
        importlib.import_module(demo).main([])
    actions = stopped.value.args[0]._actions
    return [flag for action in actions for flag in action.option_strings or [action.dest]]


def test_demos_and_their_flags(monkeypatch):
    for demo, flags in promised("demos"):
        assert set(flags) <= set(flags_of(demo, monkeypatch)), demo
