"""One BLAS thread a rank while the library works."""

from collections.abc import Callable
from functools import cache, wraps

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that it runs with one BLAS thread.

    The parallelism comes from MPI ranks. NumPy, SciPy and PETSc may each bring a thread pool of
    their own, and the idle threads of one pool spin on the cores that the other pools, and other
    ranks, need.

    Returns:
        The wrapped function, which restores the user's setting when it ends.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapper
