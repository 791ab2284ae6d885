"""Inputs that the fault and cluster tests share."""

import numpy as np
import pytest

from benchmarks.tables.awkward import blanked
from benchmarks.tables.families import unblanked
from support import simulated, write_xy

# All pairs of the long table fall in one window: minutes of work, and seconds to get there.
ENDLESS = "--response", "y", "--paper", "--method", "kernel", "--c", "50"


def write_parts(folder, rows=6000, parts=3):
    folder.mkdir(parents=True)
    X, y, _, _ = simulated("nonlinear", rows)
    for part, own in enumerate(np.array_split(np.arange(rows), parts)):
        write_xy(folder / f"part-{part}.h5", X[own], y[own])
    return folder


def write_long_table(path):
    return write_xy(path, *simulated("linear", 300_000)[:2])


def write_rough_table(path, rows=30_000):
    """A map of many towns, which needs the learner."""
    random, columns, *truth = unblanked("map", rows)
    X, y, *_ = blanked(random, columns[:4], *truth)
    return write_xy(path, X, y)


def assert_same_answer(result, serial):
    for key in "estimate", "std_error", "n_rows", "n_observed":
        assert result[key] == pytest.approx(serial[key], rel=1e-10), key
