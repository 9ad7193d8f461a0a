import itertools

import pytest

import statfem_dolfinx as sf

from support import COMM


@pytest.fixture
def write(folder):
    """Write text, bytes or an openpyxl workbook to a new file that all ranks see."""
    numbers = itertools.count()

    def write(content):
        path = folder / f"table{next(numbers)}.dat"
        if COMM.rank == 0:
            if isinstance(content, str | bytes):
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            else:
                content.save(path)
        COMM.barrier()
        return path

    return write


@pytest.fixture
def read(write):
    def read(content, noise=0.1, **options):
        return sf.read_observations(write(content), noise=noise, **options)

    return read
