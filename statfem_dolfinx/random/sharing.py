"""The joint law of fields that were made apart, but share some inputs.

Each prior makes sources of its own, even for a declaration that another prior has made before. So
no prior depends on what else was made, and nothing outlives it. When priors meet, sources of one
origin become one source, and the maps are rewritten in terms of it.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise, product

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Parameter
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap, Solved, Term
from statfem_dolfinx.random.sources import Blocks, Variable

_ROUND_OFF = 1e-12


class Renaming:
    """Writes maps in terms of other variables. Solves that maps share stay shared."""

    def __init__(self, names: Mapping[Variable, Variable]):
        self._names = dict(names)
        self._solves: dict[Solved, Solved] = {}

    def afresh(self) -> "Renaming":
        """Return the same renaming for other maps, which does not keep these maps' solves alive."""
        return Renaming(self._names)

    def variable(self, variable: Variable) -> Variable:
        """Return the variable that stands for an old one."""
        return self._names.get(variable, variable)

    def affects(self, output: LinearMap) -> bool:
        """Say whether a map uses any of the old variables."""
        return any(x in self._names for x in output.operands())

    def map(self, output: LinearMap) -> LinearMap:
        """Return the same map of the new variables."""
        if not self.affects(output):
            return output
        terms = (Term(weight, matrix, self._operand(x)) for weight, matrix, x in output.terms)
        return LinearMap(output.layout, tuple(terms))

    def function(self, function: Affine) -> Affine:
        """Return the same random function of the new variables."""
        is_affected = self.affects(function.map)
        return replace(function, map=self.map(function.map)) if is_affected else function

    def with_old(self, values: Blocks) -> Blocks:
        """Return values of the new variables under their old names as well."""
        return values | {old: values[new] for old, new in self._names.items() if new in values}

    def _operand(self, operand: Variable | Solved) -> Variable | Solved:
        if isinstance(operand, Variable):
            return self.variable(operand)
        if self.affects(operand.load) and operand not in self._solves:
            self._solves[operand] = replace(operand, load=self.map(operand.load), _gains={})
        return self._solves.get(operand, operand)


class _Within(Single):
    """The law of a source whose hyperparameters are reported under its owner's name."""

    def __init__(self, law: Single, owner: str):
        super().__init__(law.source)
        self._parameters = tuple(replace(x, name=f"{owner}.{x.name}") for x in law.parameters)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self._parameters


def merged(laws: Mapping[str, Law]) -> tuple[Product, Renaming]:
    """Join laws, counting once what they share. Collective.

    If one law has been conditioned on readings and another holds some of its sources as they were
    before, the conditioned one holds for both.

    Args:
        laws: The laws, by the names that messages give them. A name goes in front of those
            hyperparameters whose names would otherwise clash.

    Returns:
        The joint law, and the renaming that writes the laws' maps in its variables.

    Raises:
        InputError: If different readings have informed a shared source, or if a shared declaration
            was changed in between.
    """
    owners: dict[Law, str] = {}
    for name, law in laws.items():
        for part in Product([law]).parts:
            owners.setdefault(part, name)
    _require_linkable(owners)
    known: dict[Hashable, tuple[Variable, str]] = {}
    names: dict[Variable, Variable] = {}
    for part in sorted(owners, key=lambda x: isinstance(x, Single)):
        owner = owners[part]
        for variable in part.variables:
            first, other = known.setdefault(_key(variable), (variable, owner))
            if other == owner:
                continue
            if not isinstance(part, Single):
                raise InputError(
                    f"{other} and {owner} share an uncertain input, but were conditioned on "
                    "different readings. Take both from one posterior, or condition the priors on "
                    "all readings at once, as several experiments."
                )
            _require_unchanged(first, variable, f"{other} and {owner}")
            del owners[part]
            if first is not variable:
                names[variable] = first
    _require_one_chaos(owners)
    return Product(_with_distinct_names(owners)), Renaming(names)


def require_same_ranks(comms: Mapping[str, MPI.Comm]) -> None:
    """Refuse things, given by name with their communicators, that are not on the same ranks."""
    for (name, comm), (other_name, other) in pairwise(comms.items()):
        if comm.Compare(other) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"{name} and {other_name} are on meshes with different ranks. Make all meshes on "
                "one communicator."
            )


def _key(variable: Variable) -> Hashable:
    """Return what is equal for variables that stand for the same random numbers."""
    return variable if variable.origin is None else variable.origin.key


def stand_ins(variables: Iterable[Variable]) -> tuple[Variable, ...]:
    """Return variables for `summarises` that do not keep these ones' factorisations alive."""

    def stand_in(variable: Variable) -> Variable:
        light = Variable(variable.layout)
        light.origin = variable.origin
        return light

    return tuple(x if x.origin is None else stand_in(x) for x in variables)


def _require_linkable(owners: Mapping[Law, str]) -> None:
    """Refuse to share a source with a law that only summarises it, and so cannot be correlated."""
    behind = {part: {*map(_key, _summarised(part.variables))} for part in owners}
    for summary, other in product([x for x in owners if behind[x]], owners):
        name, other_name = owners[summary], owners[other]
        if name != other_name and behind[summary] & {*behind[other], *map(_key, other.variables)}:
            raise InputError(
                f"{other_name} cannot share an input with {name}, which is a mixture from infer, a "
                "chaos or made of samples. To share a coefficient c, make all priors with "
                "pde_prior and condition them at once, or declare c with posterior.input(c). To "
                "make it independent, give it a distribution object of its own."
            )


def _summarised(variables: Iterable[Variable]) -> set[Variable]:
    direct = {x for variable in variables for x in variable.summarises}
    return direct and direct | _summarised(direct)


def _require_one_chaos(owners: Mapping[Law, str]) -> None:
    names = [name for x, name in owners.items() if isinstance(x, Single) and x.source.correction]
    if len(names) > 1:
        raise InputError(
            f"{' and '.join(names)} come from different calls of chaos_prior, and the evidence "
            "allows for one chaos only. Make the others with pde_prior."
        )


def _require_unchanged(first: Variable, second: Variable, users: str) -> None:
    one, other = first.origin, second.origin
    if first is second or one is None or other is None:
        return
    comm = first.layout.comm
    for what, is_same in (
        ("coefficient's value", one.mean == other.mean),
        ("distribution", one.spread == other.spread),
    ):
        if not comm.allreduce(is_same, op=MPI.LAND):
            raise InputError(
                f"{users} declare {other.name} with one distribution object, so they share it, but "
                f"the {what} was changed in between. Leave it unchanged to share it, or give each "
                "a distribution object of its own to make them independent."
            )


def _with_distinct_names(owners: Mapping[Law, str]) -> list[Law]:
    """Put its owner's name before the hyperparameters of a part, where another owner has alike."""
    stems = {part: name_stems(part) for part in owners}
    used = {(stem, owner) for part, owner in owners.items() for stem in stems[part]}
    counts = Counter(stem for stem, _ in used)
    return [
        _Within(part, owner)
        if isinstance(part, Single) and any(counts[stem] > 1 for stem in stems[part])
        else part
        for part, owner in owners.items()
    ]


def name_stems(law: Law) -> set[str]:
    """Return the first word of the name of each of a law's hyperparameters."""
    return {parameter.name.partition(".")[0] for parameter in law.parameters}


def are_equal(first: Affine, second: Affine) -> bool:
    """Say whether two random functions are the same function of the same variables. Collective."""
    if first is second:
        return True
    ours, theirs = (
        dict.fromkeys(x for x in function.map.operands() if isinstance(x, Variable))
        for function in (first, second)
    )
    is_uniform = first.is_uniform and second.is_uniform
    if ours.keys() != theirs.keys() or not (is_uniform or first.space.V is second.space.V):
        return False
    stream = RandomStream(0, range(1))
    trial = {x: stream.child(i).normal(x.layout.indices) for i, x in enumerate(ours)}
    one, other = (np.column_stack([x.offset, x.map.forward(trial, 1)]) for x in (first, second))
    if is_uniform:
        one, other = first.uniform(one), second.uniform(other)
    comm = first.space.comm
    return all(
        largest(comm, x - y) <= _ROUND_OFF * largest(comm, x)
        for x, y in zip(one.T, other.T, strict=True)
    )
