"""Prints docs/api.md, from the signatures and docstrings of everything public."""

import functools
import inspect
import re
import textwrap

from mpi4py import MPI

import statfem_dolfinx as sf

SECTIONS = {
    "Covariances": """Matern MaternKernel SquaredExponential Kernel WhiteNoise Covariance Normal
        Free log_normal karhunen_loeve KarhunenLoeve reduced_basis ReducedBasis""",
    "Fields and priors": """Field UniformFunction Prediction Samples SobolIndices random_field
        pde_prior chaos_prior ChaosField monte_carlo MonteCarlo Estimate discretisation_error
        MeshPosterior""",
    "Inference": """Observations condition fit Posterior AtSensors LeaveOneOut compare Result
        Ranking place_sensors Design mcmc Chains HyperparameterChains Mixture invert Inversion""",
    "Files and pictures": """read_mesh MeshData Group read_observations write_table write_paraview
        plot save load SavedField SavedPosterior SavedInversion""",
    "Errors": "InputError AccuracyWarning ConflictWarning",
}
# The layers call these on each other. They are no part of the promise.
INTERNAL = {"as_table", "discretise", "entries", "limits", "load", "moments", "noise"}
INTRODUCTION = """# API reference

`scripts/api-reference.py` writes this page from the docstrings. Names with `sf.` are in
`statfem_dolfinx.__all__`. The other classes are what they return, and can be imported from
`statfem_dolfinx.types`. What this page lists is public. The constructors of those classes, their
other attributes and all other modules are not."""


def signature(function):
    parameters = [
        x.replace(annotation=x.empty)
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]
    text = str(inspect.Signature(parameters)).replace(repr(MPI.COMM_WORLD), "MPI.COMM_WORLD")
    return text.replace(
        repr(inspect.signature(sf.read_mesh).parameters["ghost_mode"].default), "shared_facet"
    )


def body(thing):
    """A docstring as Markdown."""
    text, *sections = re.split(r"(?m)^([A-Z]\w+):\n(?=    )", inspect.cleandoc(thing.__doc__))
    parts = [text]
    for title, content in zip(sections[::2], sections[1::2], strict=True):
        content = re.sub(r"(?m)^    ", "", content)
        if title in ("Args", "Attributes", "Raises"):
            parts.append(re.sub(r"(?m)^([\w*]+):", r"- `\1`:", content).replace("\n    ", "\n  "))
        else:
            session = re.sub(r"(?m)^>>> .*(\n.+)*", lambda x: f"```pycon\n{x[0]}\n```", content)
            parts.append(f"*{title}:*" + ("\n\n" if content.startswith(">>>") else " ") + session)
    return "\n\n".join(part.strip() for part in parts)


def entry(name):
    is_exported = name in sf.__all__
    thing = getattr(sf if is_exported else sf.types, name)
    yield f"### `{'sf.' * is_exported}{name}`"
    if is_exported and name not in ("Field", "Posterior", *SECTIONS["Errors"].split()):
        call = textwrap.fill(f"sf.{name}{signature(thing)}", 100, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield body(thing)
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_value = isinstance(member, property | functools.cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        if (is_value or is_method) and key[0] != "_" and key not in INTERNAL:
            yield f"**`.{key}{'' if is_value else signature(getattr(thing, key))}`** {body(member)}"


def page():
    parts = [INTRODUCTION]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
