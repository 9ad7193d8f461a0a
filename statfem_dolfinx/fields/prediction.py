"""`Prediction`: a field's values at points or over a region."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields import frames
from statfem_dolfinx.fields.marginals import GaussianMarginals, Marginals, SobolIndices
from statfem_dolfinx.fields.mixture.marginals import marginals_of
from statfem_dolfinx.fields.reading import FieldValues
from statfem_dolfinx.fields.spread import standard_deviation
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Placement
from statfem_dolfinx.spaces.space import joined

NOT_ORDERED = (
    "A complex value is not above or below a limit. Take its modulus first, with "
    "derive(abs, samples=1000), or its real part, with derive(ufl.real, samples=1000)."
)


class Prediction:
    """A field's values at points or over a region, the same on every rank.

    It comes from `Field.at`, `integral`, `average` and `maximum`. Its arrays are yours to edit,
    which changes nothing that it computes, converts or writes. For a complex field, the real and
    imaginary parts of `std` are the standard deviations of the field's real and imaginary parts.

    It can be pickled, on any one rank. The copy keeps `mean`, `std` and `points`, `cov` if that was
    used before, and all else but the Sobol indices if the field is Gaussian.

    Attributes:
        relative_standard_error: That of `std`, which is zero unless it had to be sampled.
        dropped: The indices of points outside the mesh, whose results are NaN.
        snapped: The indices of points that were moved onto the mesh.
    """

    def __init__(self, law: Law, values: FieldValues, placement: Placement | None = None):
        layout = values.deviation.layout
        nobody: Indices = np.empty(0, dtype=int)
        self.dropped = placement.dropped if placement else nobody
        self.snapped = placement.snapped if placement else nobody
        self._points, self._shape = placement.points if placement else None, values.shape
        # Added to any result, this makes the rows of dropped points NaN.
        self._blank = np.zeros(layout.size)
        if placement:
            self._blank.reshape(placement.count, -1)[self.dropped] = np.nan
        std, self.relative_standard_error = standard_deviation(
            law, values.deviation, is_local=placement is not None
        )
        self._mean, self._std = layout.gather(values.mean), layout.gather(std)
        self._is_gaussian = law.is_gaussian
        marginals = marginals_of(law, values.deviation, std, is_local=placement is not None)
        self._joint: tuple[Law, LinearMap, Marginals] | None
        self._joint = law, values.deviation, marginals

    def __repr__(self) -> str:
        mean, std = (
            np.array2string(x, precision=6, threshold=12, edgeitems=2, separator=", ")
            for x in self.moments().values()
        )
        return " ".join(f"Prediction(mean={mean}, std={std})".split())

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the law, whose factorisations are spread over the ranks."""
        return vars(self) | {"_joint": None}

    def __copy__(self) -> "Prediction":
        twin = object.__new__(Prediction)  # a copy by way of `__getstate__` would lose the law
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Prediction":
        twin = self.__copy__()
        vars(twin).update({k: x.copy() for k, x in vars(self).items() if isinstance(x, np.ndarray)})
        return twin

    def moments(self) -> dict[str, Array]:
        """Return new arrays of the mean and the standard deviation as they were computed."""
        return {"mean": self._shaped(self._mean), "std": self._shaped(self._std)}

    @cached_property
    def mean(self) -> Array:
        """The mean: shape (n, *shape of a value) at n points, and a value's shape over a region."""
        return self._shaped(self._mean)

    @cached_property
    def std(self) -> Array:
        """The standard deviation, shaped like `mean`. It does not include any sensor's noise."""
        return self._shaped(self._std)

    @property
    def points(self) -> Array | None:
        """The points as they were given, one a row, or `None` for a region."""
        return None if self._points is None else self._points.copy()

    @cached_property
    @single_threaded
    def cov(self) -> Array:
        """The covariance of `mean.ravel().view(float)`. Its first use is collective."""
        law, deviation, _ = self._kept("cov")
        covariance = law.covariance_matrix(deviation)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        return covariance + self._blank + self._blank[:, None]

    @single_threaded
    def quantile(self, probability: float, *, samples: int = 2**14) -> Array:
        """Find the value that each entry stays below with a probability. Collective.

        Args:
            probability: Between 0 and 1.
            samples: How many to use if the field is not Gaussian.

        Returns:
            An array shaped like `mean`.
        """
        rows = self._marginal(
            "quantile", lambda x, own: self._mean[own] + x.quantile(probability, samples)[0]
        )
        return self._shaped(rows)

    @single_threaded
    def exceedance(self, limit: ArrayLike, *, samples: int = 2**14) -> Array:
        """Find the probability that each entry is above a limit. Collective.

        It is exact for a Gaussian field and for one from `infer`. From n samples, a probability p
        has the standard error √(p(1 − p)/n).

        Args:
            limit: A number, or an array that broadcasts to the shape of `mean`.
            samples: How many to use if it is not exact, and the field has no samples of its own.

        Returns:
            An array shaped like `mean`.
        """
        if len(self._mean) > np.prod(self._shape):
            raise InputError(NOT_ORDERED)
        try:
            limits = np.broadcast_to(
                np.asarray(limit).astype(float, casting="same_kind"), self._shape
            )
        except (TypeError, ValueError):
            raise InputError(
                f"limit must be a real number, or an array that broadcasts to {self._shape}."
            ) from None
        if np.isnan(limits).any():
            raise InputError("limit holds NaN. Give numbers, with inf where there is no limit.")
        gaps = limits.ravel() - self._mean
        rows = self._marginal("exceedance", lambda x, own: x.exceedance(gaps[own], samples)[0])
        return self._shaped(rows)

    @single_threaded
    def skewness(self, *, samples: int = 2**14) -> Array:
        """Find each entry's skewness, as `Field.skewness` does. Collective.

        Returns:
            An array shaped like `mean`.
        """
        return self._shaped(self._marginal("skewness", lambda x, _: x.skewness(samples)[0]))

    @single_threaded
    def density(self, values: ArrayLike, *, samples: int = 2**16) -> Array:
        """Find the probability density of each entry at some values. Collective.

        It is exact for a Gaussian field, and otherwise a kernel estimate from samples.

        Args:
            values: Shape (m,).
            samples: How many to use if the field is not Gaussian.

        Returns:
            Shape (m, *mean.shape), with NaN where the field is not random.
        """
        grid = np.atleast_1d(np.asarray(values, dtype=float))
        if grid.ndim > 1:
            raise InputError(f"values has shape {grid.shape}. Give a list of numbers.")
        rows = self._marginal(
            "density", lambda x, own: x.density(grid - self._mean[own, None], samples)
        )
        return self._shaped(rows)

    @single_threaded
    def sobol_indices(self) -> SobolIndices:
        """Find the inputs' shares of the variance, for a polynomial chaos. Collective.

        Returns:
            The first-order and the total indices by input, each shaped like `mean`.
        """
        _, deviation, marginals = self._kept("sobol_indices")
        gather, kinds = deviation.layout.gather, marginals.sobol()
        return SobolIndices(
            *({name: self._shaped(gather(x)) for name, x in kind.items()} for kind in kinds)
        )

    def to_pandas(self) -> Any:
        """Convert to a table. It needs pandas.

        Returns:
            A `pandas.DataFrame` with a row for each point, or one row for a region. Its columns
            are the coordinates `x`, `y` and `z`, then `mean` and `std`. The entries of a vector or
            tensor are `mean_0`, `mean_1` and so on, row by row.
        """
        return frames.data_frame(self.points, self.moments())

    def to_xarray(self) -> Any:
        """Convert to labelled arrays. It needs xarray.

        Returns:
            An `xarray.Dataset` of `mean` and `std`, with the coordinates `x`, `y` and `z`. Their
            dimensions are `point`, then `component` for a vector or `row` and `column` for a
            matrix.
        """
        return frames.dataset(self.points, self.moments())

    def _kept(self, name: str) -> tuple[Law, LinearMap, Marginals]:
        if self._joint is None:
            raise InputError(
                f"{name} needs the field's whole distribution, which pickling does not keep. Use "
                "it before pickling, or make the prediction again from the field."
            )
        return self._joint

    def _marginal(self, name: str, statistic: Callable[[GaussianMarginals, slice], Array]) -> Array:
        """Return all rows of a statistic, which is given some rows' distributions and places."""
        if self._is_gaussian:
            return statistic(GaussianMarginals(self._std, self._std.max()), slice(None))
        _, deviation, marginals = self._kept(name)
        return deviation.layout.gather(statistic(marginals, deviation.layout.mine))

    def _shaped(self, rows: Array) -> Array:
        """Return all rows as a new array shaped like `mean`, with any further axis in front."""
        parts = len(rows) // int(np.prod(self._shape))
        return joined((rows.T + self._blank).T, parts).T.reshape((*rows.shape[1:], *self._shape))
