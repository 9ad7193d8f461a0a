"""The posterior of the free numbers as weighted points, and the integral that normalises it.

Laplace's approximation is tested at a few points, and kept if it holds. Otherwise a few numbers are
integrated on a lattice, and more by adaptive importance sampling. That draws from one fixed Sobol
sequence, so the result is the same on every call, and weighs each point against all the proposals
so far.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.special

from statfem_dolfinx.inference.averaging.cloud import Cloud
from statfem_dolfinx.inference.averaging.laplace import Gaussian, LogDensity
from statfem_dolfinx.inference.averaging.lattice import on_lattice
from statfem_dolfinx.inference.averaging.proposal import Lattice, Proposal, placed, refitted
from statfem_dolfinx.linalg.layout import Array

# With more free numbers than this, importance sampling would need too many points.
MOST_SAMPLED = 24
# With more free shapes than this, hardly two sampled points could share them.
MOST_SHARED = 2
# The spacing of the sampled shapes, in standard deviations of the narrowest peak.
_SPACING = 0.7
_TEST_POINTS, _GAUSSIAN_POINTS = 16, 1024


class Effort(NamedTuple):
    """How hard to try.

    Attributes:
        misfit: The error in the log density up to which Laplace's approximation is kept.
        most_on_lattice: The most free numbers for which a lattice is tried.
        spacing: Its spacing, in conditional standard deviations.
        batch: The points between two fits of the proposal.
        enough: The effective number of points at which sampling stops.
        most: The number of points at which it stops in any case.
    """

    misfit: float
    most_on_lattice: int
    spacing: float
    batch: int
    enough: int
    most: int

    @classmethod
    def of(cls, size: int, is_cheap: bool) -> "Effort":
        """Return the effort for some free numbers, by whether most points take no PDE solve."""
        if is_cheap:
            return cls(
                0.05, 4, (0.5, 0.9, 1.4, 1.8)[min(size, 4) - 1], 256, 300, 256 * max(size, 3)
            )
        return cls(0.25, 3, (1.0, 1.4, 2.0)[min(size, 3) - 1], 64, 60, 64 * max(size, 3))


def integrate(
    comm: MPI.Comm, log_density: LogDensity, peaks: Sequence[Gaussian], shapes: int, effort: Effort
) -> Cloud:
    """Return a density as weighted points. Collective.

    Args:
        comm: The ranks that evaluate the density together.
        log_density: Its logarithm.
        peaks: Laplace's approximation.
        shapes: How many of the first coordinates are shapes, of which a new value costs more.
        effort: How hard to try.
    """
    size = len(peaks[0].mean)
    shapes = shapes if shapes <= MOST_SHARED else 0
    widths = np.min([peak.root.diagonal()[:shapes] for peak in peaks], axis=0)
    lattice = Lattice(peaks[0].mean[:shapes], _SPACING * widths)
    if len(peaks) == 1 or size > MOST_SAMPLED:
        cloud, misfit = comm.bcast(_gaussian_cloud(log_density, peaks[0], lattice))
        if misfit < effort.misfit or size > MOST_SAMPLED:
            return cloud
    if size <= effort.most_on_lattice:
        found = on_lattice(log_density, peaks, shapes, effort.spacing, 2 * effort.most)
        if found is not None:
            return found
    return _sampled(comm, log_density, peaks, lattice, effort)


def _sampled(
    comm: MPI.Comm,
    log_density: LogDensity,
    peaks: Sequence[Gaussian],
    lattice: Lattice,
    effort: Effort,
) -> Cloud:
    """Return weighted points by importance sampling, with the error that random ones would have."""
    size = len(peaks[0].mean)
    uniform = _sobol(effort.most, size + 1)
    points, logs, proposals = np.empty((0, size)), np.empty(0), list[Proposal]()
    while True:
        proposals.append(Proposal(peaks, lattice))
        new = comm.bcast(proposals[-1].points(uniform[len(points) : len(points) + effort.batch]))
        points, logs = np.vstack([points, new]), np.append(logs, log_density(new))
        drawn = scipy.special.logsumexp([x.log_density(points) for x in proposals], axis=0)
        ratios = logs - drawn - math.log(effort.batch)
        weights = scipy.special.softmax(ratios)
        error = math.sqrt(max(weights @ weights - 1 / len(points), 0.0))
        log_mass = float(scipy.special.logsumexp(ratios))
        cloud = comm.bcast(Cloud(points, weights, lattice.spacing, log_mass, error, "sampling"))
        if cloud.effective >= effort.enough or len(points) >= effort.most:
            return cloud
        peaks = refitted(peaks, points, weights, lattice)


def _gaussian_cloud(
    log_density: LogDensity, peak: Gaussian, lattice: Lattice
) -> tuple[Cloud, float]:
    """Return points of a Gaussian, and the root mean square error of its log density."""
    size = len(peak.mean)
    white = scipy.special.ndtri(_sobol(max(_GAUSSIAN_POINTS, 2 * size), size))
    white = np.stack([white, -white], axis=1).reshape(-1, size)
    # The test reaches further out than the bulk, to where the intervals end.
    tested = placed(peak, (1 + 0.5 / math.sqrt(size)) * white[:_TEST_POINTS], lattice)
    errors = np.maximum(log_density(tested) - peak.log_density(tested), -10.0)
    misfit = float(np.sqrt(np.mean(errors**2)))
    log_mass = peak.log_mass + float(errors.mean()) / (1 + 0.5 / math.sqrt(size)) ** 4
    points = peak.mean + white @ peak.root.T
    weights = np.full(len(points), 1 / len(points))
    return Cloud(points, weights, np.empty(0), log_mass, misfit / 2, "laplace"), misfit


def _sobol(count: int, size: int) -> Array:
    engine = scipy.stats.qmc.Sobol(size, seed=0)
    return np.clip(engine.random_base2(math.ceil(math.log2(count))), 1e-9, 1 - 1e-9)
