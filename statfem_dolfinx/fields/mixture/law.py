"""The law of a mixture, whose component k has the weight wₖ, the mean mₖ and the covariance Cₖ:

m = Σ wₖ mₖ,    C = Σ wₖ Cₖ + Σ wₖ (mₖ − m)(mₖ − m)ᵀ.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np
import psutil
from scipy.special import ndtr

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.estimate import column_seconds
from statfem_dolfinx.fields.mixture.group import Group, Query, Variances, substituted
from statfem_dolfinx.fields.mixture.pilots import Pilots, spanning_rows
from statfem_dolfinx.fields.spread import DEFAULT_TOLERANCE
from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, Indices, chunks, inner
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Renewed
from statfem_dolfinx.random.maps import LinearMap, added, stacked
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.random.variances import VarianceParts
from statfem_dolfinx.runtime import Last, memory_per_rank, progress_bar

# Groups are kept, with their factorisations, while the process is within this share of its memory.
# Each factorisation also holds MPI communicators, of which there are about two thousand.
_MEMORY_SHARE, _MOST_KEPT = 0.3, 25
# A group takes about as long as this many samples.
_COLUMNS_A_GROUP = 50
_PILOTS, _FEWEST_PILOTED, _ROUGH_SAMPLES = 6, 4, 32


class MixtureLaw(Law):
    """A weighted average of laws. Every method is collective.

    Args:
        weights: The weight of each component, which add up to one.
        members: The components of each group.
        make_group: Makes the group with a given number. It may be called again and again.
        first: Group 0, which is always kept.
        polynomials: The variable for the polynomials of the components' chaos, if they have one.

    Attributes:
        reference: The first component of that group.
    """

    def __init__(
        self,
        weights: Array,
        members: Sequence[Indices],
        make_group: Callable[[int], Group],
        first: Group,
        polynomials: Variable | None = None,
    ):
        self.weights, self.members, self._make_group = weights, members, make_group
        self._kept, self._last_group = {0: first}, Last[Group]()
        self.reference = reference = first.components[0]
        self.variables, self.depth = tuple(reference.values), reference.law.depth
        self.polynomials = polynomials
        self._comm = self.variables[0].layout.comm
        self._last_variances = Last[Variances]()
        self._pilots: dict[LinearMap, Pilots] = {}

    def group(self, number: int) -> Group:
        """Return a group, which is made anew if there was no room to keep it."""
        if number in self._kept:
            return self._kept[number]
        group = self._last_group.get(number, lambda: self._make_group(number))
        used = self._comm.allreduce(psutil.Process().memory_info().rss, op=MPI.MAX)
        if len(self._kept) < _MOST_KEPT and used < _MEMORY_SHARE * memory_per_rank(self._comm):
            self._kept[number] = group
        return group

    def groups(self, label: str) -> Iterator[tuple[Indices, Group]]:
        """Yield each group after the numbers of its components, with a progress bar."""
        with progress_bar(self._comm, label, len(self.members), self._is_slow) as progress:
            for number, members in enumerate(self.members):
                yield members, self.group(number)
                progress.update(1)

    @cached_property
    def _is_slow(self) -> bool:
        law, values = self.reference
        seconds = column_seconds(law, values[self.variables[0]].map)
        return _COLUMNS_A_GROUP * len(self.members) * seconds > SLOW_SECONDS

    @cached_property
    def _means(self) -> tuple[Blocks, Blocks]:
        """The mean m, and mₖ − m with a column for each component."""
        shifts = {x: np.empty((x.layout.owned, len(self.weights))) for x in self.variables}
        selections = self._early_selections()
        picked = [output.then(selection) for output, selection in selections.items()]
        together = reduce(stacked, picked) if picked else None
        ends = np.cumsum([x.layout.owned for x in picked])
        variances = np.empty((sum(x.layout.owned for x in picked), len(self.weights)))
        for members, group in self.groups("mixture: means"):
            for variable, block in group.means().items():
                shifts[variable][:, members] = block
            if together:
                query = Query(together, DEFAULT_TOLERANCE, {})
                variances[:, members] = group.variances(query).values
        tables = zip(selections.items(), np.split(variances, ends[:-1].astype(int)), strict=False)
        self._pilots = {output: Pilots(selection, own) for (output, selection), own in tables}
        mean = {}
        for variable, block in shifts.items():
            # Rows that are the same in all components, as at a support, must stay exactly so.
            first = block[:, :1].copy()
            block -= first
            block -= (rest := block @ self.weights[:, None])
            mean[variable] = first + rest
        return mean, shifts

    def _early_selections(self) -> dict[LinearMap, Sparse]:
        """Pick pilots of each field, if doing so later would factorise every component again."""
        if len(self.members) < max(len(self.weights), _FEWEST_PILOTED):
            return {}
        stream = RandomStream(0, range(_ROUGH_SAMPLES))
        samples = self.group(0).draw(np.zeros(_ROUGH_SAMPLES, int), stream)
        return {
            LinearMap.of(x): spanning_rows(x.layout, [(samples[x] ** 2).sum(axis=1)], _PILOTS)
            for x, value in self.reference.values.items()
            if x in samples and x.layout.size > FEW_ROWS and not value.is_uniform
        }

    def pilots(self, output: LinearMap) -> Pilots | None:
        """Return the pilots of a map that were found along with the means, if there are any."""
        _ = self.mean
        return self._pilots.get(output)

    @property
    def mean(self) -> Blocks:
        return self._means[0]

    @property
    def error(self) -> float:
        return self.reference.law.error

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def has_gaussian_components(self) -> bool:
        """Whether each component by itself is Gaussian."""
        return self.reference.law.is_gaussian

    @property
    def renewed(self) -> tuple[Renewed, ...]:
        if self.reference.law.renewed:
            raise InputError(
                "This prior is averaged over hyperparameters and holds a discrepancy that varies, "
                "which repeated readings cannot each draw anew. Give all readings to one call of "
                "infer, or take the prior from fit."
            )
        return ()

    def sampling_error(self, output: LinearMap) -> float:
        law, maps = self.reference.law, self.reference.maps
        if not any(law.sampling_error(maps[x]) for x in self._inputs(output)):
            return 0.0
        return law.sampling_error(substituted(output, maps))

    def covariance(self, adjoints: Blocks) -> Blocks:
        if not (own := {x: adjoints[x] for x in self.variables if x in adjoints}):
            return {}
        shifts = self._means[1]
        overlap = sum(inner(self._comm, shifts[x], block) for x, block in own.items())
        total = {x: block @ (self.weights[:, None] * overlap) for x, block in shifts.items()}
        for number in range(len(self.members)):
            total = added(total, self.group(number).covariance(own))
        return total

    def draw(self, stream: RandomStream) -> Blocks:
        chances = ndtr(stream.child(0).normal(np.arange(1))[0])
        picks = np.searchsorted(np.cumsum(self.weights)[:-1], chances)
        draws = {x: block[:, picks] for x, block in self._means[1].items()}
        for number, members in enumerate(self.members):
            if len(columns := np.flatnonzero(np.isin(picks, members))):
                own = members.searchsorted(picks[columns])
                for variable, block in (
                    self.group(number).draw(own, stream.child(1).some(columns)).items()
                ):
                    draws[variable][:, columns] += block
        return draws

    def shifts(self, output: LinearMap, components: slice = slice(None)) -> Array:
        """Return mₖ − m for a map, in shape (owned rows, components)."""
        own = {x: block[:, components] for x, block in self._means[1].items()}
        return output.forward(own, len(self.weights[components]))

    def variance_between(self, output: LinearMap) -> Array:
        """Return the variance of the components' means, for each owned row of a map."""
        variance = np.zeros(output.layout.owned)
        for some in chunks(len(self.weights), output.layout.size, self._comm):
            variance += self.shifts(output, some) ** 2 @ self.weights[some]
        return variance

    def variances(self, output: LinearMap, *, is_local: bool = True) -> Variances:
        """Return a map's variances in each component, in shape (owned rows, components)."""

        def find() -> Variances:
            values, error = np.empty((output.layout.owned, len(self.weights))), 0.0
            query = Query(output, DEFAULT_TOLERANCE, {}, is_local)
            for members, group in self.groups("mixture: variances"):
                values[:, members], own = group.variances(query)
                error = max(error, own)
            return Variances(values, error)

        return self._last_variances.get(output, find)

    def variance_by_rows(self, output: LinearMap) -> Array:
        within = self.variances(output, is_local=False).values @ self.weights
        return within + self.variance_between(output)

    def variance_parts(self, output: LinearMap, seconds: float) -> VarianceParts:
        return VarianceParts(
            self.variances(output).values @ self.weights + self.variance_between(output)
        )

    def variance_of_many(self, output: LinearMap) -> Array:
        # Further readings subtract from this variance, so an estimate would not do.
        query, variance = Query(output, 0.0, {}), self.variance_between(output)
        for _, group in self.groups("mixture: variances"):
            variance += group.summed_variance(query).values
        return variance
