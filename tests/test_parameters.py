import numpy as np
import pytest

import statfem_dolfinx as sf

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("container", [list, np.array])
def test_a_free_does_not_follow_the_list_or_array_that_it_was_given(container):
    start, bounds = np.array(2.0), container([1.0, 3.0])
    free = sf.Free(start, bounds=bounds)
    start[...], bounds[0], bounds[1] = 20.0, 10.0, 30.0
    assert (free.start, free.bounds, free.limits) == (2.0, (1.0, 3.0), (1.0, 3.0))


def test_an_open_bound_stays_open():
    assert repr(sf.Free(bounds=[None, 3])) == "Free(start=None, bounds=(None, 3.0), prior=None)"
