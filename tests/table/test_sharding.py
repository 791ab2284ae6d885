"""Shards are shown where they bear on the answer, and warned of where they do not."""

import pytest

from mpi_impute import estimate
from support import codes, simulated


@pytest.mark.parametrize(
    ("keywords", "matter"),
    [
        ({}, False),
        ({"basis": "linear"}, False),
        ({"method": "sieve", "paper": True}, False),
        ({"method": "kernel"}, False),
        ({"paper": True}, True),
        ({"method": "kdi"}, True),
        ({"c": "auto"}, True),
    ],
)
def test_shards_are_shown_or_warned_of(keywords, matter):
    X, y, *_ = simulated("linear", 1_000)
    two, three = (estimate(X, y, shards=shards, **keywords) for shards in (2, 3))
    assert ((two.estimate, two.tuning) != (three.estimate, three.tuning)) == matter
    assert ("3 shards on 1 rank" in str(three)) == matter
    assert ("unused_option" in codes(three)) != matter
    assert three.shards == 3
