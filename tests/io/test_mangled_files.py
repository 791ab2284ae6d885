"""Files damaged at random give a table or a refusal of one line, and nothing else."""

import random

import pandas as pd
import pytest
from io_support import clean_frame, contents, opened, saved
from io_texts import FORMS

from mpi_impute import InputError
from mpi_impute.io.readers.delimited import chunks


def mangled(seed):
    draw = random.Random(seed)
    text = FORMS[draw.choice(sorted(FORMS))]
    lines = (text.encode() if isinstance(text, str) else text).splitlines(keepends=True)
    data = bytearray(b"".join(lines[: draw.choice([3, 12, None])]))
    for _ in range(draw.choice([1, 1, 3])):
        at = draw.randrange(len(data) + 1)
        piece = draw.choice(
            [*(bytes([byte]) for byte in b'"\n\r,;\t #\\:%\0\xff9-e'), b"", b"\n\n"]
        )
        data[at : at + draw.choice([0, 1, 30])] = piece * draw.choice([1, 1, 2, 25])
    return bytes(data)


def outcome(path):
    """The table, or None for a refusal of one line."""
    try:
        with opened(path) as dataset:
            usable = [name for name in dataset.kinds if name not in dataset.faults]
            dataset.tolerate(usable)
            dataset.locate(dataset.n_rows - 1)
            table = contents(dataset, usable, step=1000)
            assert all(len(column) == dataset.n_rows for column in table.values())
            return table
    except InputError as error:
        assert "\n" not in str(error)
        assert "has changed" not in str(error)
        return None


@pytest.mark.parametrize("seed", range(4))
def test_mangled_text_is_read_alike_in_chunks_of_any_size(tmp_path, monkeypatch, seed):
    paths = [saved(tmp_path / f"{k}.csv", mangled(15 * seed + k)) for k in range(15)]
    outcomes = [*map(outcome, paths)]
    assert 0 < outcomes.count(None) < 15
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 900)
    assert [*map(outcome, paths)] == outcomes


def test_mangled_parquet(tmp_path):
    """Arrow aborts the process on some damaged statistics, if it is asked for them."""
    path = tmp_path / "t.parquet"
    frame = clean_frame().assign(c=pd.Categorical([1, 2] * 30), s="2020-01-01")
    frame.to_parquet(path, compression=None, row_group_size=40)
    sound, outcomes = path.read_bytes(), []
    for draw in map(random.Random, range(300, 500)):
        data = bytearray(sound)
        for _ in range(draw.choice([1, 3])):
            data[draw.randrange(4, len(data))] = draw.randrange(256)
        outcomes.append(outcome(saved(path, bytes(data))))
    assert 10 < outcomes.count(None) < 190
