"""Whether the numbers that `fit` found are known closely enough to be taken as given.

The curvature of the log posterior at its peak gives each coordinate a standard error. Coordinates
are logarithms, so that is a relative error.
"""

from itertools import combinations_with_replacement

import numpy as np

from statfem_dolfinx.inference.fitting.objective import Objective, Peak
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free

# With a larger standard error than this, a 95% interval spans more than a factor of three.
_DOUBTFUL = 0.28
_STEP = 5e-3
# With more numbers than this, the curvature would cost as much as the fit.
_MOST_NUMBERS = 12


def doubts(objective: Objective, peak: Peak, names: dict[str, Free]) -> tuple[str, ...]:
    """Return a line for the summary if any fitted number is uncertain. Collective."""
    mend = "the error bars may be too narrow: use infer"
    if not names:
        return ()
    if peak.information is None and len(objective.axes) > _MOST_NUMBERS:
        return (f"{len(objective.axes)} fitted numbers are taken as known; {mend}",)
    information = _information(objective, peak) if peak.information is None else peak.information
    curvatures, directions = np.linalg.eigh(information)
    errors = np.sqrt(directions**2 @ (1 / np.maximum(curvatures, 1e-4)))
    doubtful = [
        x.free for x, error in zip(objective.axes, errors, strict=True) if error > _DOUBTFUL
    ]
    listed = ", ".join(name for name, free in names.items() if free in doubtful)
    return (f"too uncertain to be taken as known: {listed}; {mend}",) if listed else ()


def _information(objective: Objective, peak: Peak) -> Array:
    """Return minus the Hessian by forward differences, away from the nearer bounds."""
    point = objective.point(peak.values)
    sizes = np.minimum(_STEP, (objective.high - objective.low) / 4)
    sizes = np.where(objective.high - point < point - objective.low, -sizes, sizes)
    steps, log = np.diag(sizes), objective.evaluate(point)[0]

    def rise(step: Array) -> float:
        return float(np.nan_to_num(objective.evaluate(point + step)[0] - log, neginf=-1.0))

    rises, falls = np.array([rise(step) for step in steps]), np.empty(steps.shape)
    for i, j in combinations_with_replacement(range(len(point)), 2):
        falls[i, j] = falls[j, i] = rises[i] + rises[j] - rise(steps[i] + steps[j])
    # A number that is pressed against a bound is held by the gradient, whatever the curvature.
    falls[np.diag_indices(len(point))] += (rises + falls.diagonal() / 2) ** 2
    return falls / np.outer(sizes, sizes)
