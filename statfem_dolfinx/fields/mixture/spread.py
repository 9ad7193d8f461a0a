"""The standard deviation of a mixture on a whole mesh, at the cost of a few of its components.

The variance between the components' means is exact. That within them is a sum of terms vⱼ(x), one
for each group. If there are many, they are much alike, and the sum is nearly a combination
Σ cⱼ vⱼ(x) of a few. Only those are found on the mesh. All terms are found at a few `pilots`, where
the coefficients cⱼ ≥ 0 are fitted and the error is measured.
"""

import math
from itertools import combinations

import numpy as np
from scipy.optimize import nnls

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.mixture.group import Query, Variances
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.mixture.pilots import (
    ROUND_OFF,
    Pilots,
    is_above_round_off,
    spanning_rows,
)
from statfem_dolfinx.fields.spread import DEFAULT_TOLERANCE, standard_deviation
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap

# Without a tolerance, terms that cannot be afforded are taken only to get below the first error.
# Above the second it warns.
_FAIR, _POOR = 0.03, 0.05
# Each round of pilots takes about this many solves, over all groups.
_PILOT_SOLVES, _FEWEST_PILOTS, _MOST_PILOTS = 60, 3, 8
_MOST_PAIRED = 40


def mixture_std(law: Law, output: LinearMap, tolerance: float | None) -> tuple[Array, float]:
    """Return what `standard_deviation` does, for a `MixtureLaw`. Collective."""
    assert isinstance(law, MixtureLaw)
    if output.layout.size <= FEW_ROWS:
        return standard_deviation(law, output, tolerance)
    allowed = DEFAULT_TOLERANCE if tolerance is None else tolerance
    terms = _Terms(law, Query(output, allowed, {}))
    # Pilots cost about as much as one more term.
    if allowed == 0 or terms.count <= terms.affordable + 1:
        return terms.exact()

    early = law.pilots(output)
    terms.add(early or terms.pilots_for([terms.between]))
    chosen = terms.best_start(allowed)
    while True:
        if early is None or tolerance is not None:
            terms.add(terms.pilots_for(terms.features(chosen)))
        coefficients, in_sample = terms.fitted(chosen)
        error = max(in_sample, terms.error_left_out(chosen))
        if tolerance is not None:
            goal = tolerance / 2  # rows between the pilots can be worse than they are
        else:
            goal = allowed if len(chosen) < terms.affordable else _FAIR
        if error <= goal:
            break
        others = ([*chosen, j] for j in range(terms.count) if j not in chosen)
        better = min(others, key=lambda some: terms.fitted(some)[1])
        is_stuck = terms.fitted(better)[1] > 0.99 * in_sample
        if is_stuck and tolerance is None:
            break
        if is_stuck or len(better) == terms.count:
            return terms.exact()
        chosen = better
    if tolerance is None and error > _POOR:
        warn(
            f"This std comes from a few of the mixture's components, and is off by about "
            f"{error:.0%}. Ask for less with std(tolerance=...), or use .at(points)."
        )
    return terms.combined(dict(zip(chosen, coefficients, strict=True)), error)


class _Terms:
    """The weighted variances of the groups, or of single components if groups are not quick.

    Attributes:
        between: The variance between the components' means.
        count: The number of terms.
        affordable: How many of them cost under three times the variance of one component.
    """

    def __init__(self, law: MixtureLaw, query: Query):
        self._law, self._query, self._rows = law, query, query.output.layout
        self.between = law.variance_between(query.output)
        self._terms: list[tuple[int, int | None]] = [(g, None) for g in range(len(law.members))]
        self.affordable = 4 if law.group(0).shares_most(query) else 2
        if not law.group(0).is_quick(query):
            self._terms = [(g, i) for g, x in enumerate(law.members) for i in range(len(x))]
            self.affordable = 2
        self.count = len(self._terms)
        self._found: dict[int, Variances] = {}
        self._at_pilots, self._totals = np.empty((0, self.count)), np.empty(0)

    def _find(self, term: int) -> Variances:
        number, index = self._terms[term]
        group = self._law.group(number)
        if index is None:
            return group.summed_variance(self._query)
        values, error = group.variance(index, self._query)
        return Variances(group.weights[index] * values, error)

    def features(self, chosen: list[int]) -> list[Array]:
        """Find some terms on the mesh, and return the last, and its ratio to the one before."""
        for term in chosen:
            self._found[term] = self._found.get(term) or self._find(term)
        *_, other, last = self.between, *(self._found[term].values for term in chosen)
        used = is_above_round_off(self._rows, last)
        return [last, np.divide(other, last, out=np.zeros_like(other), where=used)]

    def pilots_for(self, features: list[Array]) -> Pilots:
        """Find all variances at rows that span the range of each of some positive features."""
        count = int(np.clip(_PILOT_SOLVES / len(self._law.members), _FEWEST_PILOTS, _MOST_PILOTS))
        selection = spanning_rows(self._rows, features, count)
        return Pilots(selection, self._law.variances(self._query.output.then(selection)).values)

    def add(self, pilots: Pilots) -> None:
        """Take further pilots into the fit."""
        law, rows = self._law, pilots.selection.rows
        table = rows.gather(pilots.variances) * law.weights
        between = rows.gather(pilots.selection @ self.between[:, None])[:, 0]
        columns = [law.members[g] if i is None else law.members[g][[i]] for g, i in self._terms]
        by_term = np.column_stack([table[:, x].sum(axis=1) for x in columns])
        self._at_pilots = rows.comm.bcast(np.vstack([self._at_pilots, by_term]))
        self._totals = rows.comm.bcast(np.append(self._totals, between + table.sum(axis=1)))

    def fitted(self, chosen: list[int]) -> tuple[Array, float]:
        """Return the coefficients of some terms, and the std's largest error at the pilots."""
        shares = self._shares()
        coefficients = _coefficients(shares, chosen)
        return coefficients, _error(shares, chosen, coefficients)

    def error_left_out(self, chosen: list[int]) -> float:
        """Return the largest error at a pilot when the fit is to the others, as a new row's is."""
        shares = self._shares()
        fits = (_coefficients(np.delete(shares, i, axis=0), chosen) for i in range(len(shares)))
        return max((_error(shares[[i]], chosen, x) for i, x in enumerate(fits)), default=0.0)

    def _shares(self) -> Array:
        """Return each term's share of the variance, in shape (pilots that are random, terms)."""
        used = self._totals > ROUND_OFF * self._totals.max(initial=0.0)
        return self._at_pilots[used] / self._totals[used, None]

    def best_start(self, tolerance: float) -> list[int]:
        """Return the best single term if that is enough at the pilots, and else the best pair."""
        heaviest = np.argsort(-self._at_pilots.sum(axis=0), kind="stable")[:_MOST_PAIRED].tolist()
        single = min(heaviest, key=lambda j: round(self.fitted([j])[1], 9))
        if self.fitted([single])[1] <= tolerance:
            return [single]
        return list(min(combinations(heaviest, 2), key=lambda x: self.fitted(list(x))[1]))

    def exact(self) -> tuple[Array, float]:
        """Return the std from all terms, and its error."""
        return self.combined(dict.fromkeys(range(self.count), 1.0), 0.0)

    def combined(self, coefficients: dict[int, float], error: float) -> tuple[Array, float]:
        """Return the std from some terms with their coefficients, and its whole error."""
        variance, own_error = self.between.copy(), self._law.sampling_error(self._query.output)
        for term, coefficient in coefficients.items():
            found = self._found.get(term) or self._find(term)
            variance += coefficient * found.values
            own_error = max(own_error, found.error)
        return np.sqrt(variance), math.hypot(error, own_error)


def _coefficients(shares: Array, chosen: list[int]) -> Array:
    """Fit some columns to the sum of all, by least squares with no negative coefficient."""
    if not len(shares):
        return np.ones(len(chosen))
    sizes = np.maximum(shares[:, chosen].max(axis=0), np.finfo(float).tiny)
    return nnls(shares[:, chosen] / sizes, shares.sum(axis=1))[0] / sizes


def _error(shares: Array, chosen: list[int], coefficients: Array) -> float:
    misses = shares[:, chosen] @ coefficients - shares.sum(axis=1)
    return float(np.abs(np.sqrt(np.maximum(1 + misses, 0.0)) - 1).max(initial=0.0))
