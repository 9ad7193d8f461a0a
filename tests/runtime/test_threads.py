import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from statfem_dolfinx.runtime import single_threaded

pytestmark = pytest.mark.serial


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_numpys_blas_is_found_limited_and_restored():
    with threadpool_limits(2):
        assert single_threaded(blas_threads)() == {1}
        assert 2 in blas_threads()
