import pickle

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse

from statfem_dolfinx.linalg import messages

from support import COMM

pytestmark = pytest.mark.parallel
LIMIT = 4000


class SmallCounts(MPI.Intracomm):
    """An MPI that cannot count far, as Open MPI cannot beyond 2 GiB."""

    def checked(self, message):
        assert len(pickle.dumps(message)) < LIMIT
        return message

    def bcast(self, message, root):
        return self.checked(super().bcast(message, root))

    def allgather(self, message):
        return self.checked(super().allgather(message))

    def alltoall(self, parcels):
        return self.checked(super().alltoall(self.checked(parcels)))


@pytest.mark.parametrize("length", [3, 240, 5000])
@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda x: np.repeat(x, 2)[::2], lambda x: x),
        (lambda x: [None, {"a": x}], lambda x: x[1]["a"]),
        (lambda x: scipy.sparse.csr_array(x[None]), lambda x: x.data),
    ],
    ids=["strided", "nested", "sparse"],
)
def test_messages_arrive_whole_when_one_rank_has_too_much(length, wrap, unwrap, monkeypatch):
    monkeypatch.setattr(messages, "_MOST_BYTES", LIMIT // 2)
    comm, ranks, last = SmallCounts(COMM), range(COMM.size), COMM.size - 1

    def content(source, target=0):
        return 1.0 + 10 * source + target + np.arange(length if source == last else 1)

    def assert_arrived(received, expected):
        assert [unwrap(x).tolist() for x in received] == [x.tolist() for x in expected]

    own = wrap(content(COMM.rank))
    assert_arrived([messages.bcast(comm, own, last)], [content(last)])
    assert_arrived(messages.allgather(comm, own), map(content, ranks))
    received = messages.alltoall(comm, [wrap(content(COMM.rank, i)) for i in ranks])
    assert_arrived(received, [content(i, COMM.rank) for i in ranks])
