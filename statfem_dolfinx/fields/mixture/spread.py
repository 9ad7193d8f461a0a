"""The standard deviation of a mixture on a whole mesh, at the cost of a few of its components.

The variance between the components' means is exact. That within them is a sum of many terms vⱼ(x),
one for each group, which are much alike. So it is nearly a combination Σ cⱼ vⱼ(x) of two or three,
and only those are found on the mesh. All terms are found at a few *pilot* rows, where the
coefficients cⱼ ≥ 0 are fitted and the error is measured. The pilots are picked by their values,
from the smallest to the largest, which makes them the same on any number of ranks.
"""

import math
from itertools import combinations

from mpi4py import MPI

import numpy as np
from scipy.optimize import nnls

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.mixture.group import Query, Variances
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.spread import DEFAULT_TOLERANCE, standard_deviation
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap

# Without a tolerance, terms beyond the usual number are taken only to get below this error.
_USUAL_TERMS, _POOR = 2, 0.05
# Each round of pilots takes about this many solves, over all groups.
_PILOT_SOLVES, _FEWEST_PILOTS, _MOST_PILOTS = 60, 3, 8
# A variance below this share of the largest is round-off.
_ROUND_OFF = 1e-14
_MOST_PAIRED = 40


def mixture_std(law: Law, output: LinearMap, tolerance: float | None) -> tuple[Array, float]:
    """Return what `standard_deviation` does, for a `MixtureLaw`. Collective."""
    assert isinstance(law, MixtureLaw)
    if output.layout.size <= FEW_ROWS:
        return standard_deviation(law, output, tolerance)
    allowed = DEFAULT_TOLERANCE if tolerance is None else tolerance
    terms = _Terms(law, Query(output, allowed, {}))
    if allowed == 0 or terms.count <= _USUAL_TERMS:
        return terms.combined(dict.fromkeys(range(terms.count), 1.0), 0.0)

    terms.add_pilots([terms.between])
    chosen = terms.best_start(allowed)
    while True:
        fields = [terms.on_mesh(j) for j in chosen]
        other = terms.between if len(chosen) == 1 else fields[-2]
        ratio = np.divide(other, fields[-1], out=np.zeros_like(other), where=fields[-1] > 0)
        terms.add_pilots([fields[-1], ratio * _is_above_round_off(output.layout, fields[-1])])
        coefficients, error = terms.fitted(chosen)
        goal = _POOR if tolerance is None and len(chosen) >= _USUAL_TERMS else allowed
        # Rows between the pilots can be worse than they are.
        if error <= (goal if tolerance is None else goal / 2):
            return terms.combined(dict(zip(chosen, coefficients, strict=True)), error)
        better = min(
            ([*chosen, j] for j in range(terms.count) if j not in chosen),
            key=lambda some: terms.fitted(some)[1],
        )
        is_stuck = terms.fitted(better)[1] > 0.99 * error
        if is_stuck and tolerance is None:
            if error > _POOR:
                warn(
                    f"This std comes from a few of the mixture's components, and is off by up to "
                    f"{error:.0%}. Ask for less with std(tolerance=...), or use .at(points)."
                )
            return terms.combined(dict(zip(chosen, coefficients, strict=True)), error)
        if is_stuck or len(better) == terms.count:
            return terms.combined(dict.fromkeys(range(terms.count), 1.0), 0.0)
        chosen = better


class _Terms:
    """The weighted variances of the groups, or of single components if groups are not quick."""

    def __init__(self, law: MixtureLaw, query: Query):
        self._law, self._query, self._rows = law, query, query.output.layout
        self.between = law.variance_between(query.output)
        self._terms: list[tuple[int, int | None]] = [(g, None) for g in range(len(law.members))]
        if max(map(len, law.members)) > 1 and not law.group(0).is_quick(query):
            self._terms = [(g, i) for g, x in enumerate(law.members) for i in range(len(x))]
        self.count = len(self._terms)
        self._found: dict[int, Variances] = {}
        self._at_pilots, self._totals = np.empty((0, self.count)), np.empty(0)

    def on_mesh(self, term: int) -> Array:
        """Return one term in every owned row, and keep it."""
        if term not in self._found:
            self._found[term] = self._find(term)
        return self._found[term].values

    def _find(self, term: int) -> Variances:
        number, index = self._terms[term]
        group = self._law.group(number)
        if index is None:
            return group.summed_variance(self._query)
        values, error = group.variance(index, self._query)
        return Variances(group.weights[index] * values, error)

    def add_pilots(self, features: list[Array]) -> None:
        """Find all terms at rows that span the range of each of some positive features."""
        law, rows = self._law, self._rows
        count = int(np.clip(_PILOT_SOLVES / len(law.members), _FEWEST_PILOTS, _MOST_PILOTS))
        picks = np.unique([i for x in features for i in _spanning(rows, x, count)]).astype(int)
        if not len(picks):
            return
        selection = Sparse.selection(picks[rows.owner(picks) == rows.comm.rank], rows)
        pilots = self._query.output.then(selection)
        table = pilots.layout.gather(law.variances(pilots).values) * law.weights
        between = pilots.layout.gather(selection @ self.between[:, None])[:, 0]
        columns = [law.members[g] if i is None else law.members[g][[i]] for g, i in self._terms]
        by_term = np.column_stack([table[:, x].sum(axis=1) for x in columns])
        self._at_pilots = rows.comm.bcast(np.vstack([self._at_pilots, by_term]))
        self._totals = rows.comm.bcast(np.append(self._totals, between + table.sum(axis=1)))

    def fitted(self, chosen: list[int]) -> tuple[Array, float]:
        """Return the coefficients of some terms, and the std's largest error at the pilots."""
        used = self._totals > _ROUND_OFF * self._totals.max(initial=0.0)
        shares = self._at_pilots[used] / self._totals[used, None]
        if not used.any():
            return np.ones(len(chosen)), 0.0
        sizes = np.maximum(shares[:, chosen].max(axis=0), np.finfo(float).tiny)
        coefficients = nnls(shares[:, chosen] / sizes, shares.sum(axis=1))[0] / sizes
        misses = shares[:, chosen] @ coefficients - shares.sum(axis=1)
        return coefficients, float(np.abs(np.sqrt(np.maximum(1 + misses, 0.0)) - 1).max())

    def best_start(self, tolerance: float) -> list[int]:
        """Return the best single term if that is enough at the pilots, and else the best pair."""
        heaviest = np.argsort(-self._at_pilots.sum(axis=0), kind="stable")[:_MOST_PAIRED].tolist()
        single = min(heaviest, key=lambda j: round(self.fitted([j])[1], 9))
        if self.fitted([single])[1] <= tolerance:
            return [single]
        return list(min(combinations(heaviest, 2), key=lambda x: self.fitted(list(x))[1]))

    def combined(self, coefficients: dict[int, float], error: float) -> tuple[Array, float]:
        """Return the std from some terms with their coefficients, and its whole error."""
        variance, own_error = self.between.copy(), self._law.sampling_error(self._query.output)
        for term, coefficient in coefficients.items():
            found = self._found.get(term) or self._find(term)
            variance += coefficient * found.values
            own_error = max(own_error, found.error)
        return np.sqrt(variance), math.hypot(error, own_error)


def _is_above_round_off(rows: Layout, variance: Array) -> np.ndarray:
    return variance > _ROUND_OFF * largest(rows.comm, variance)


def _spanning(rows: Layout, feature: Array, count: int) -> list[int]:
    """Return global rows at which a positive feature's values are evenly spaced in logarithm."""
    comm, used = rows.comm, _is_above_round_off(rows, feature)
    logs, indices = np.log(feature[used]), rows.indices[used]
    low = comm.allreduce(logs.min(initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(logs.max(initial=-np.inf), op=MPI.MAX)
    picks = []
    for level in np.linspace(low, high, count) if low <= high else ():
        gaps = np.abs(logs - level)
        nearest = (gaps.min(), int(indices[gaps.argmin()])) if len(gaps) else (np.inf, -1)
        picks.append(min(comm.allgather(nearest))[1])
    return picks
