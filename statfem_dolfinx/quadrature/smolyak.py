"""Projection onto Hermite polynomials from values on a Smolyak sparse grid.

The coefficients c_α = E[u Ψ_α] are found by quadrature, as in equation (7) of Narouie, Wessels,
Cirak and Römer, Mechanical state estimation with a polynomial-chaos-based statistical finite
element method. Let P_l project with the tensor grid of lᵢ + 1 Gauss-Hermite points in variable i.
For d variables and order p, Smolyak's sum is

    P = Σ_(|l| ≤ p) (−1)^(p − |l|) binomial(d − 1, p − |l|) P_l.

We sum the grids' projections, not their quadrature rules (Conrad and Marzouk, Adaptive Smolyak
pseudospectral approximations). The points are the same, but a term of u beyond the order then
spoils only the coefficients of its own variables, not those of all the others.
"""

import math
from collections import Counter
from functools import reduce
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.quadrature.hermite import Hermite, univariate


def point_count(dimension: int, order: int) -> int:
    """Return the number of points in `projection`, without making them."""
    # A rule of level l has l + 1 points, and the odd rules share the one at zero.
    off_zero = [0, *(level + level % 2 for level in range(1, order + 1))]
    if dimension == 1:
        return order + 1
    # ways[k] counts the points at which `moved` given variables, of total level k, are not zero.
    total, ways = 0, [1] + [0] * order
    for moved in range(min(dimension, order) + 1):
        # The grids of the lowest levels have no weight, so their points need a variable at zero.
        lowest = max(order - dimension + 1, 0) if moved == dimension else 0
        total += math.comb(dimension, moved) * sum(ways[lowest:])
        ways = [sum(ways[k - i] * off_zero[i] for i in range(k + 1)) for k in range(order + 1)]
    return total


def projection(basis: Hermite) -> tuple[Array, csr_array]:
    """Build the sparse grid for a basis, and the projection from it.

    Returns:
        The points, shape (dimension, n), and a matrix of shape (n, basis.size). A row of values at
        the points, times that matrix, is the row of coefficients.

    Example:
        >>> from statfem_dolfinx.quadrature.hermite import Hermite
        >>> from statfem_dolfinx.quadrature.smolyak import projection
        >>> points, matrix = projection(Hermite(1, 2))
        >>> ((1 + points[0]) ** 2 @ matrix).round(3).tolist()
        [2.0, 2.0, 1.414]
    """
    dimension, order = basis.dimension, basis.order
    rules = [hermegauss(level + 1) for level in range(order + 1)]
    tables = [univariate(x, len(x) - 1) * (w / w.sum())[:, None] for x, w in rules]
    # Grids share points. Each is numbered once, by its nonzero (variable, coordinate) pairs.
    numbers: dict[tuple[tuple[int, float], ...], int] = {}
    rows, columns, weights = [], [], []
    for term, degree in zip(basis.terms.tolist(), basis.degrees.tolist(), strict=True):
        if not (weight := (-1) ** (order - degree) * math.comb(dimension - 1, order - degree)):
            continue
        levels = Counter(term[:degree])
        axes = ([(i, x) for x in rules[level][0].tolist()] for i, level in levels.items())
        points = [tuple(x for x in point if x[1] != 0) for point in product(*axes)]
        powers = (
            [[i] * n + [dimension] * (k - n) for n in range(k + 1)] for i, k in levels.items()
        )
        terms = [[dimension, *(i for part in parts for i in part)] for parts in product(*powers)]
        rows.append(np.repeat([numbers.setdefault(x, len(numbers)) for x in points], len(terms)))
        columns.append(np.tile(basis.find(np.array(terms)), len(points)))
        factors: list[Array] = [np.array(weight), *(tables[level] for level in levels.values())]
        weights.append(reduce(lambda x, y: np.kron(x, y), factors))
    germs = np.zeros((dimension, len(numbers)))
    for point, number in numbers.items():
        for i, x in point:
            germs[i, number] = x
    values = np.concatenate([x.ravel() for x in weights])
    places = (np.concatenate(rows), np.concatenate(columns))
    return germs, csr_array((values, places), (len(numbers), basis.size))
