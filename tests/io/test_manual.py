"""The examples in docs/files.md, from the files to their results."""

import re

import numpy as np

import statfem_dolfinx as sf

from support import COMM, ROOT, assert_close

PAGE = (ROOT / "docs/files.md").read_text()


def run(index, folder, monkeypatch):
    if COMM.rank == 0:
        for name, text in re.findall(r"(?s)`([\w.]+)`:\n\n```csv\n(.*?)```", PAGE):
            (folder / name).write_text(text)
    monkeypatch.chdir(folder)
    exec(re.findall(r"(?s)```python\n(.*?)```", PAGE)[index], names := {})
    return names


def test_the_example_gives_the_exact_posterior(folder, monkeypatch):
    run(0, folder, monkeypatch)
    # The temperature is the flux times x.
    x, read, noise = np.array([[0.25, 0.75], [0.27, 0.83], [0.01, 0.02]])
    variance = 1 / (1 / 0.2**2 + np.sum(x**2 / noise**2))
    flux = variance * (1 / 0.2**2 + np.sum(x * read / noise**2))
    table = sf.read_observations("predictions.csv", noise=0, values=["T_mean", "T_std", "read"])
    assert table.sensor_names.tolist() == ["007", "3-4"]
    assert_close(table.values, np.column_stack([flux * x, variance**0.5 * x, read]))


def test_the_time_series_has_the_times_that_the_page_gives(folder, monkeypatch):
    assert run(1, folder, monkeypatch)["data"].times.tolist() == [1.5, 2.5, 3.5, 4.5]
