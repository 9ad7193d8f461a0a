"""Prints docs/api.md, from the signatures and docstrings of everything public."""

import functools
import inspect
import textwrap

from mpi4py import MPI

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.fields.marginals import SobolIndices
from statfem_dolfinx.fields.prediction import Prediction, Samples
from statfem_dolfinx.inference.diagnostics.design import Design
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut
from statfem_dolfinx.inference.diagnostics.ranking import Ranking
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.inference.sampling.mcmc import HyperparameterChains
from statfem_dolfinx.inference.sampling.mixture import Mixture
from statfem_dolfinx.io.meshes.data import Group, MeshData
from statfem_dolfinx.io.saved.posterior import SavedField
from statfem_dolfinx.mesh_error.posterior import MeshPosterior
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.priors.monte_carlo import Estimate, MonteCarlo

SECTIONS = {
    "Covariances": [
        sf.Matern, sf.MaternKernel, sf.SquaredExponential, sf.Kernel, sf.WhiteNoise, sf.Normal,
        sf.Free, sf.log_normal, sf.karhunen_loeve, KarhunenLoeve, sf.reduced_basis, ReducedBasis,
    ],
    "Fields and priors": [
        sf.Field, Prediction, Samples, SobolIndices, sf.random_field, sf.pde_prior, sf.chaos_prior,
        ChaosField, sf.monte_carlo, MonteCarlo, Estimate, sf.discretisation_error, MeshPosterior,
    ],
    "Inference": [
        sf.Observations, sf.condition, sf.fit, sf.Posterior, LeaveOneOut, sf.compare, Ranking,
        sf.place_sensors, Design, sf.mcmc, Chains, HyperparameterChains, Mixture, sf.invert,
        Inversion,
    ],
    "Files and pictures": [
        sf.read_mesh, MeshData, Group, sf.read_observations, sf.write_table, sf.write_paraview,
        sf.plot, sf.save, sf.load, SavedField,
    ],
    "Errors": [sf.InputError, sf.AccuracyWarning, sf.ConflictWarning],
}  # fmt: skip
INTERNAL = {"discretise", "load", "limits"}
INTRODUCTION = """# API reference

`scripts/api-reference.py` writes this page from the docstrings. Names with `sf.` are in
`statfem_dolfinx.__all__`. The other classes are what they return: their attributes here are
public, but not their constructors or modules."""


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
    """A docstring, with its lists of arguments and attributes as bullets."""
    lines, in_list = [], False
    for line in inspect.cleandoc(thing.__doc__).splitlines():
        if line in ("Args:", "Attributes:", "Returns:"):
            in_list = line != "Returns:"
        elif in_list and line.startswith("    ") and line[4] != " ":
            lines.append("- `{}`:{}".format(*line.strip().split(":", 1)))
        else:
            lines.append(("  " if in_list and line else "") + line.strip())
    return "\n".join(lines)


def entry(thing):
    is_exported = thing.__name__ in sf.__all__
    is_called = is_exported and thing not in (sf.Field, sf.Posterior, *SECTIONS["Errors"])
    name = "sf." * is_exported + thing.__name__
    yield f"### `{name}`"
    if is_called:
        call = textwrap.fill(name + signature(thing), 100, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield body(thing)
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_value = isinstance(member, property | functools.cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        if (is_value or is_method) and key[0] != "_" and key not in INTERNAL:
            yield f"**`.{key}{'' if is_value else signature(getattr(thing, key))}`** {body(member)}"


def page():
    parts = [INTRODUCTION]
    for title, things in SECTIONS.items():
        parts += [f"## {title}", *(part for thing in things for part in entry(thing))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
