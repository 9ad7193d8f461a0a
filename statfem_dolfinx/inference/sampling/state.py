"""The state of `invert`'s chains, which is what a checkpoint holds."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Indices


@dataclass
class SamplerState:
    """All that a run needs to go on, the same on every rank. A checkpoint holds these arrays.

    Attributes:
        step: How many steps have been taken.
        position: η and z side by side, for each chain.
        basin: The mode about which each chain's η is measured.
        point: x, for each chain.
        scores: For each chain, the log likelihood, |ξ|², and the log of the posterior density over
            the standard normal one of its position.
        sizes: For each chain, the log step sizes of the field and of the hyperparameters.
        accepted: How many of those two steps each chain has taken since the burn-in.
        centre: The centre of the proposals for z.
        root: A root of their covariance.
        history: z and the scores, shape (chains, steps, entries).
        points: x at evenly spaced steps after the burn-in.
        curvature: The curvature of the linearised log likelihood at each mode.
        pull: Its linear term.
        total: For each mode, the sum of x since the last linearisation, divided by the chains.
        visits: The number of terms in that sum, divided likewise.
        may_miss_modes: Whether the search left a sign of modes that it did not find.
        anchor: For each mode, the x at which the model was linearised.
        predicted: Its predictions there.
        jacobian: Their derivatives. If the errors have free numbers, these three give the curvature
            and the pull for each z.
    """

    step: Array
    position: Array
    basin: Indices
    point: Array
    scores: Array
    sizes: Array
    accepted: Array
    centre: Array
    root: Array
    history: Array
    points: Array
    curvature: Array
    pull: Array
    total: Array
    visits: Array
    may_miss_modes: Array
    anchor: Array
    predicted: Array
    jacobian: Array


def restored(saved: Mapping[str, Array], tuning_round: int, channels: int) -> SamplerState:
    """Return the state in a checkpoint of any version.

    Args:
        saved: The checkpoint's arrays.
        tuning_round: The number of steps between two linearisations.
        channels: The number of channels that were read.
    """
    arrays = dict(saved)
    if "basin" not in arrays:  # format version 1 had one mode
        arrays |= {name: arrays[name][None] for name in ("curvature", "pull", "total")}
        arrays["basin"] = np.zeros(len(arrays["position"]), int)
        arrays["may_miss_modes"] = np.array(False)
        arrays["visits"] = np.array([arrays["step"] % tuning_round], dtype=float)
    if "anchor" not in arrays:  # such a run has no free errors, and so does not read these
        modes, size = arrays["pull"].shape
        arrays["anchor"], arrays["predicted"] = np.zeros((modes, size)), np.zeros((modes, channels))
        arrays["jacobian"] = np.zeros((modes, channels, size))
    return SamplerState(*(arrays[field.name] for field in fields(SamplerState)))
