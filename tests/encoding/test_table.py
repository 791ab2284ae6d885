"""A table's profile, its raw columns, its samples, and other rows in its encoding."""

import numpy as np
import pytest

from mpi_impute.encoding.encoder import NewRows
from mpi_impute.encoding.profile import NumberSummary
from mpi_impute.encoding.samples import Samples
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table import raw_rows as raw
from mpi_impute.table.chunks import NumberLevels
from tables_support import catalog_of, table_of


@pytest.mark.parametrize("seed", range(10))
def test_the_summary_of_numbers_is_numpys(seed):
    random = np.random.default_rng(seed)
    values = random.choice([np.nan, np.inf, -1e200, -3, 0, 7, *random.normal(size=4)], 3 * seed)
    observed, usable = random.random(len(values)) < 0.5, np.abs(values) < 1e100
    got = NumberSummary.of(values, observed, np.ones(len(values), np.uint64))
    own = values[usable]
    assert (got.present, got.observed) == (usable.sum(), (usable & observed).sum())
    assert (got.low, got.high) == (own.min(initial=np.inf), own.max(initial=-np.inf))
    assert (got.whole, got.infinite) == (not (own % 1).any(), (np.abs(values) > 1e100).sum())
    assert got.total == pytest.approx(own.sum())


@pytest.mark.parametrize(
    "values", [np.arange(-9, 40), 2**60 + 999 * np.arange(9), [np.nan, 0.5, 2]]
)
def test_numbers_keep_their_levels_from_chunk_to_chunk(values):
    random, levels = np.random.default_rng(0), NumberLevels(repr)
    for size in 0, 2, 30, 0, 100:
        column = random.choice(values, size)
        labels = levels.labels(column)
        spelt = [[*labels.levels, "nan"][code] for code in labels.codes]
        assert spelt == [*map(repr, column.tolist())]
    assert len(set(labels.levels)) == len(labels.levels)


@pytest.mark.parametrize("where", [None, "x > 0.3"])
def test_raw_columns_come_in_the_order_of_any_block(where, monkeypatch):
    monkeypatch.setattr(raw, "_MAX_CHUNK_ROWS", 64)
    random = np.random.default_rng(0)
    x, tags = random.random(1_000), np.array([f"t{row}" for row in range(1_000)])
    table = table_of({"x": x, "tag": tags}, x, where=where)
    block = table.read_all().take(random.permutation(table.n_rows)[:200])
    chunk = table.columns(block, ["y", "tag"])
    np.testing.assert_array_equal(chunk.numbers("y"), block.y)
    labels = chunk.labels("tag")
    assert np.take(labels.levels, labels.codes).tolist() == [*tags[table.input_rows(block.row)]]


def test_samples_are_nested_and_weigh_as_much_as_the_table():
    random = np.random.default_rng(0)
    x = random.random(600_000)
    samples = Samples(table_of({"x": x}, np.where(x < 0.2, x, np.nan)), 0, growing=True)
    training, held_out = (
        rows.collect(lambda b: b, "") for rows in (samples.training, samples.held_out)
    )
    assert set(samples.pilot.row) < set(training.row)
    assert set(training.row).isdisjoint(held_out.row)
    for block in samples.pilot, training, held_out:
        assert block.weight.sum() == pytest.approx(len(x), rel=0.03)
        assert block.weight @ block.observed == pytest.approx(0.2 * len(x), rel=0.03)


def test_new_levels_join_the_rare_ones_and_are_counted_once():
    x = np.arange(40) / 10
    table = table_of({"x": x, "town": ["Ayr", "Rye"] * 19 + ["Ely", "Looe"]}, x)
    dataset = catalog_of({"x": [1, np.nan, 3], "town": ["rye", "Ely", "Bath"]})
    new = NewRows(table.encoding, dataset, range(3), Communicator())
    for _ in range(2):
        (block,) = new.rows.blocks()
    assert table.inputs[1].labels == ("Ayr", "Rye", "(rare levels)")
    np.testing.assert_allclose(block.x, [[1, x.mean(), 3], [1, 2, 2]])
    assert "'x' (1), 'town' (1)" in new.notices()[0].message
