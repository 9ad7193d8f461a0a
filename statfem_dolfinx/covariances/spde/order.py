"""What the smoothness ν implies: the variance, the Robin coefficient and the rational power.

In d dimensions the covariance is a multiple of (κ² − Δ)^-(ν + d/2), with the constant
Γ(ν + d/2) (4π)^(d/2) κ^(2ν)/Γ(ν) for unit variance (Koh and Cirak, Stochastic PDE representation of
random fields for large-scale Gaussian process regression and statistical finite element analysis,
equation 5). Nothing here communicates.
"""

import math

import numpy as np
from scipy.special import gammaln

from statfem_dolfinx.linalg.spectral.rational import MAX_DEGREE, PartialFractions, inverse_power

# The least default errors. No 3D mesh is finer than that, and in 3D a pole costs the most.
_LEAST_TOLERANCE, _LEAST_TOLERANCE_IN_3D = 1e-9, 1e-6


def split_order(nu: float, dimension: int) -> tuple[int, float]:
    """Return the whole and fractional parts of ν + d/2."""
    order = nu + dimension / 2
    if math.isclose(order, round(order), rel_tol=1e-12):
        return round(order), 0.0
    return math.floor(order), order - math.floor(order)


def unit_variance_factor(nu: float, dimension: int) -> float:
    """Return the c for which c (1 − Δ)^-(ν + d/2) has variance one in unbounded space."""
    return math.exp(gammaln(nu + dimension / 2) - gammaln(nu)) * (4 * math.pi) ** (dimension / 2)


def robin_coefficient(nu: float) -> float:
    """Return the β in ∂u/∂n + β κ u = 0 that keeps the variance most even near a straight edge.

    At a distance x/κ the variance is 1 + c(2x) − 2β ∫ exp(−βt) c(2x + t) dt in any dimension,
    with c the correlation function. These formulas fit the β that minimises the largest error of
    its root: none for ν = 1/2, 3.4% for ν = 1, and at most 8% for any ν from 1/4 up.
    """
    return (1 + 3.26 * (nu - 0.5)) ** -0.5 if nu > 0.5 else (2 * nu) ** -0.9


def likely_degree(nu: float, dimension: int, radius: float, tolerance: float | None) -> int:
    """Predict the degree that `rational_part` will choose, or one less, without finding poles."""
    fraction = split_order(nu, dimension)[1]
    if not fraction:
        return 0
    _, tolerance, gain_per_degree = _goal(nu, dimension, radius, tolerance)
    needed = math.log(0.04 * math.sin(math.pi * fraction) / tolerance) / gain_per_degree
    return min(max(math.ceil(needed), 1), MAX_DEGREE)


def _goal(
    nu: float, dimension: int, radius: float, tolerance: float | None
) -> tuple[float, float, float]:
    """Return the top of the range, the tolerance, and by how much a pole lowers log(error)."""
    # The range grows in steps, so nearby lengths share an approximation and the evidence is smooth.
    top = 4.0 ** math.ceil(math.log(1.001 * radius, 4))
    if tolerance is None:
        least = _LEAST_TOLERANCE_IN_3D if dimension == 3 else _LEAST_TOLERANCE
        tolerance = float(np.clip(0.05 * top ** -min(nu, 1.0), least, 1e-4))
    return top, tolerance, 2 * math.pi**2 / math.log(16 * top)


def rational_part(
    nu: float, dimension: int, radius: float, tolerance: float | None, degree: int | None
) -> tuple[PartialFractions, float]:
    """Approximate λ^-f for the fractional part f of ν + d/2, on a spectrum within [1, radius].

    Without a tolerance or a degree, the error is kept below the mesh's own.

    Returns:
        The partial fractions, and the error that they give the covariance, relative to the
        variance.
    """
    whole, fraction = split_order(nu, dimension)
    top, tolerance, gain_per_degree = _goal(nu, dimension, radius, tolerance)
    frequencies = np.geomspace(1e-8, top - 1, 600)
    eigenvalues = 1 + frequencies
    weights = frequencies ** (dimension / 2) * eigenvalues**-whole  # Weyl's law
    exact = eigenvalues**-fraction
    trial = degree or max(likely_degree(nu, dimension, radius, tolerance), 1)
    while True:
        fractions = inverse_power(fraction, top, trial)
        error = float(weights @ np.abs(fractions(eigenvalues) - exact) / (weights @ exact))
        if degree or error <= tolerance or trial == MAX_DEGREE:
            return fractions, error
        needed = math.log(error / tolerance) / gain_per_degree
        trial = min(trial + max(1, math.floor(needed)), MAX_DEGREE)
