"""A matrix to solve with, which is factorised when it is first needed.

The columns of a block solve X = A⁻¹ B are independent. So where memory allows, groups of ranks each
factorise a copy of A (see `groups`), and the columns are shared out among them in chunks.
"""

from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.linalg.groups import RankGroups, group_count
from statfem_dolfinx.linalg.layout import Array, Layout, chunks
from statfem_dolfinx.linalg.solver import Settings, Solver
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.runtime import memory_per_rank

# The share of memory that a copied factor may take. A model has several, and the user needs room.
_MEMORY_SHARE_FOR_COPIES = 0.15


@dataclass
class _Loan:
    """A solver in the hands of one factor. It is `None` once the next factor has taken it."""

    groups: RankGroups
    solver: Solver | None


class Analysis:
    """One solver for a series of factors, so that their common pattern is ordered only once.

    A fit factorises the same pattern for many values of a hyperparameter. Each new factor takes
    the solver from the one before, which factorises afresh if it is ever used again.
    """

    def __init__(self) -> None:
        self._last: _Loan | None = None

    def lend(self, groups: RankGroups) -> _Loan:
        """Take the solver away from the factor that has it.

        Returns:
            A loan of that solver, or of a new one if other ranks are to hold it.
        """
        last, solver = self._last, None
        if last is not None:
            if last.groups.layout.comm is groups.layout.comm:
                solver = last.solver
            last.solver = None
        self._last = _Loan(groups, solver or Solver())
        return self._last


class Factor:
    """A square matrix and its factorisation. Solving and asking for `logdet` are collective.

    Args:
        matrix: A square matrix.
        settings: How to solve with it.
        analysis: The series of factors of one pattern that it belongs to.
        many_columns: Whether groups of ranks should each factorise a copy, if memory allows.

    Example:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from statfem_dolfinx.linalg.factors.factor import Factor
        >>> from statfem_dolfinx.linalg.layout import Layout
        >>> from statfem_dolfinx.linalg.solver import Settings
        >>> from statfem_dolfinx.linalg.sparse import Sparse
        >>> A = Sparse.diagonal_of(np.array([2.0, 4.0]), Layout(MPI.COMM_SELF, 2))
        >>> Factor(A, Settings("definite", "example_")).solve(np.ones((2, 1))).round(6).tolist()
        [[0.5], [0.25]]
    """

    def __init__(
        self,
        matrix: Sparse,
        settings: Settings,
        analysis: Analysis | None = None,
        *,
        many_columns: bool = True,
    ):
        self.matrix, self.layout, self.settings = matrix, matrix.rows, settings
        self._analysis, self._many_columns = analysis, many_columns
        self._loan: _Loan | None = None
        self._logdet: float | None = None

    def _ready(self) -> tuple[RankGroups, Solver]:
        """The groups of ranks and this rank's solver, after factorising if that is needed."""
        if self._loan is not None and self._loan.solver is not None:
            return self._loan.groups, self._loan.solver
        # Only the first factorisation borrows, or two factors would refactorise in turns.
        analysis, self._analysis = self._analysis or Analysis(), None
        count = group_count_for(self.layout, self.settings)
        loan = analysis.lend(RankGroups(self.layout, count if self._many_columns else 1))
        assert loan.solver is not None
        loan.solver.set_up(loan.groups.copy(self.matrix), self.settings)
        self._loan = loan
        return loan.groups, loan.solver

    @property
    def cost(self) -> Cost:
        """The estimated memory and time of the factorisation."""
        return _cost(self.layout, self.settings)

    @property
    def is_definite(self) -> bool:
        """Whether the matrix is symmetric and `Solver.negative_pivots` finds none. Collective."""
        return self.settings.structure != "general" and not self._ready()[1].negative_pivots

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant's magnitude."""
        if self._logdet is None:
            self._logdet = self._ready()[1].logdet
        return self._logdet

    def solve(self, block: Array, *, transpose: bool = False) -> Array:
        """Solve A X = B, or Aᵀ X = B, for a block B of shape (owned, k).

        Returns:
            X, in the shape of B.

        Raises:
            SingularMatrix: If the factorisation meets a zero pivot.
        """
        groups, solver = self._ready()
        result = np.empty(block.shape, order="F")
        for columns in chunks(block.shape[1], self.layout.size, self.layout.comm):
            solved = solver.solve(groups.share(block[:, columns]), transpose)
            solved = groups.collect(solved, columns.stop - columns.start)
            if solved.shape[1] == block.shape[1]:
                return solved
            result[:, columns] = solved
        return result


def _cost(layout: Layout, settings: Settings) -> Cost:
    return Cost(layout.size // settings.block_size, settings.block_size, settings.dimension)


def group_count_for(layout: Layout, settings: Settings) -> int:
    """Decide how many copies of a matrix's factor fit in memory. Collective.

    Returns:
        The number of groups of ranks, each of which holds one copy.

    Raises:
        InputError: If not even one fits.
    """
    if not settings.is_direct:
        return 1
    comm, needed = layout.comm, _cost(layout, settings).bytes
    memory = memory_per_rank(comm)
    if needed > memory * comm.size:
        raise InputError(
            f"Factorising {layout.size} unknowns would need about {needed / 1e9:.3g} GB, "
            f"and there are {memory * comm.size / 1e9:.3g} GB. Use more machines, or pass "
            "petsc_options={'pc_type': 'gamg'} to pde_prior and Matern."
        )
    return group_count(comm.size, needed, _MEMORY_SHARE_FOR_COPIES * memory)
