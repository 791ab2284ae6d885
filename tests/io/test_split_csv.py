"""One CSV file scanned in stretches, as the ranks do."""

import csv
import io
import json
import random
from itertools import pairwise

import pytest
from io_support import read, saved

from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.readers.delimited import chunks
from mpi_impute.io.readers.delimited.dialect import Dialect
from mpi_impute.io.readers.delimited.scan import assemble, scan_byte_range, scan_file
from mpi_impute.io.readers.spool import Spool
from support import python

NOTES = ["plain", "", "a, b", 'say "no"', "two\nlines", ",\n", '"', "x\r\n\r\ny", '"\n#', '\n"",']


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 211)
    monkeypatch.setattr(chunks, "_LOOK_BACK_BYTES", 16)


def table_text(seed, n_rows=120):
    draw, text = random.Random(seed), io.StringIO()
    notes = draw.sample(NOTES, draw.randint(1, 4))
    rows = [[row, draw.choice(notes), draw.randint(0, 9) / 4] for row in range(n_rows)]
    writer = csv.writer(text, lineterminator="\r\n", quoting=draw.choice([0, 1, 2]))
    writer.writerows([["x", "note", "y"], *rows])
    return text.getvalue(), rows


def test_records_end_where_the_csv_module_ends_them():
    draw = random.Random(0)
    for _ in range(2000):
        text = "".join(draw.choices(["a", ",", '"', '"', "\n", "\r\n", "\r"], k=14))
        expected = [cells or [""] for cells in csv.reader(io.StringIO(text, newline=""))]
        found = [record.cells for record in Dialect(",").records(text.encode())]
        assert (len(found), found[:-1]) == (len(expected), expected[:-1])


@pytest.mark.parametrize("seed", range(12))
def test_stretches_add_up_to_the_scan_of_one_rank(tmp_path, seed):
    text, rows = table_text(seed)
    path, options = saved(tmp_path / "t.csv", text), ReadOptions()
    edges = [0, *sorted(random.Random(seed).sample(range(1, len(text)), 5)), len(text)]
    share, *later = (
        scan_byte_range(path, "t", options, range(*ends), Spool(), abs) for ends in pairwise(edges)
    )
    for other in later:
        share.absorb(other)
    joined, whole = assemble(path, "t", options, share), scan_file(path, "t", options, Spool(), abs)
    assert (joined.chunks, joined.types) == (whole.chunks, whole.types)
    notes = [note.strip() or None for _, note, _ in rows]
    assert read(path) == {"x": list(range(120)), "note": notes, "y": [row[2] for row in rows]}


ON_RANKS = """
import json, sys
from mpi4py import MPI
from mpi_impute.io import sharing
from mpi_impute.io.dataset import open_files
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.readers.delimited import chunks, parsing
from mpi_impute.parallel.shards import share_of
from mpi_impute.parallel.communicator import Communicator

chunks.CHUNK_BYTES, sharing.SPLIT_BYTES, comm = 211, 1, Communicator(MPI.COMM_WORLD)
parse, parsed = parsing.Parser.parse, []
parsing.Parser.parse = lambda self, data, last: parsed.append(len(data)) or parse(self, data, last)
for path in sys.argv[1:]:
    parsed.clear()
    with open_files([path], comm, ReadOptions()) as dataset:
        rows = share_of(dataset.n_rows, range(comm.size), comm.rank)
        dataset.tolerate(["x"])
        dataset.focus(rows)
        x = dataset.read(["x"], rows.start, rows.stop)["x"].tolist()
        said = [notice.message for notice in dataset.notices + dataset.read_notices(comm, ["x"])]
    found = comm.gather((x, sum(parsed)))
    if comm.is_root:
        print(json.dumps([[v for x, _ in found for v in x], max(n for _, n in found), said]))
"""


def test_ranks_share_one_file(tmp_path):
    rows = [f'{"none" if row in (250, 500) else row},"two\nlines",1\n' for row in range(600)]
    sound = saved(tmp_path / "sound.csv", "x,note,y\n" + "".join(rows))
    rows = [f"""{row},{'"' * (row == 400)}web,1\n""" for row in range(600)]
    stray = saved(tmp_path / "stray.csv", "x,note,y\n" + "".join(rows))
    done = python("-c", ON_RANKS, sound, stray, ranks=3)
    (x, most_parsed, [warning]), (whole, _, [quotes]) = map(json.loads, done.stdout.splitlines())
    assert [value for value in x if value == value] == sorted(set(range(600)) - {250, 500})
    assert most_parsed < 0.4 * sound.stat().st_size
    assert f"2 values such as 'none' ({sound}, line 502)" in warning
    assert (whole, "line 402" in quotes) == (list(range(600)), True)
