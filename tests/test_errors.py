import pytest

from statfem_dolfinx.errors import InputError, failing_together

from support import COMM


@pytest.mark.parallel
@pytest.mark.parametrize(("own", "others"), [(InputError, InputError), (KeyError, RuntimeError)])
def test_an_error_on_the_last_rank_is_raised_on_all(own, others):
    fails = COMM.rank == COMM.size - 1
    with pytest.raises(own if fails else others, match="the cause"), failing_together(COMM):
        if fails:
            raise own("the cause")
