"""`mpi-impute partition` on a large CSV file, against PyArrow streaming it and keeping nothing.

Both run as fresh processes, so start-up weighs more on a file much smaller than the default.
"""

import argparse
import multiprocessing
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Finding, command, interleaved, python, ratio, report

REPEATS = 3
STREAM = "import sys, pyarrow.csv\nfor batch in pyarrow.csv.open_csv(sys.argv[1]): pass"


def write_csv(path: Path, megabytes: int, digits: int, text_ids: bool) -> None:
    """Write identifiers, counts, measurements, levels and an incomplete response."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    random, rows, first = np.random.default_rng(1), 50_000, 0
    regions = pa.array(["north", "south", "east", "west", "islands"])
    with path.open("wb") as file:
        while file.tell() < megabytes * 10**6:
            columns = {"id": np.arange(first, first + rows), "age": random.integers(18, 90, rows)}
            if text_ids:
                columns["id"] = np.char.add("P-", columns["id"].astype(str))
            columns |= {f"x{k}": random.normal(size=rows).round(digits) for k in range(1, 11)}
            columns["region"] = regions.take(random.integers(len(regions), size=rows))
            response = random.normal(size=rows).round(digits)
            columns["y"] = pa.array(response, mask=random.random(rows) < 0.4)
            options = pyarrow.csv.WriteOptions(include_header=first == 0)
            pyarrow.csv.write_csv(pa.table(columns), file, options)
            first += rows


def findings(megabytes: int, digits: int, text_ids: bool) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        table, out, peaks = Path(folder, "table.csv"), Path(folder, "parts"), []
        # Written elsewhere, since a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(
            target=write_csv, args=(table, megabytes, digits, text_ids)
        )
        writer.start()
        writer.join()

        def partition() -> float:
            run = command("partition", table, "--out", out)
            shutil.rmtree(out)
            peaks.append(run.megabytes)
            return run.seconds

        times = interleaved(REPEATS, partition, lambda: python("-c", STREAM, table).seconds)
    what = f"`partition` of {megabytes:,} MB of CSV"
    yield ratio(f"{what} / PyArrow streaming it", *times, at_most=2)
    yield Finding(f"Peak memory, {what}", max(peaks), " MB", at_most=600)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--megabytes", type=int, default=1000, help="the size of the file")
    parser.add_argument("--digits", type=int, default=6, help="decimal places in the file")
    parser.add_argument("--text-ids", action="store_true", help="identifiers such as P-17")
    return report(findings(**vars(parser.parse_args())))
