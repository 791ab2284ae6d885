"""How long `mpi-impute partition` takes on a large CSV file, and how much memory.

The yardstick is PyArrow's streaming reader going through the same file and keeping nothing. Both
run as fresh processes, in turn, and the best of the repeats counts. The exit status is 1 if a
target is missed. Start-up weighs more on a file much smaller than the default.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

MOST_RATIO = 2.0
MOST_MEGABYTES = 600
STREAM = "import sys, pyarrow.csv\nfor batch in pyarrow.csv.open_csv(sys.argv[1]): pass"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


class Comparison(NamedTuple):
    file_megabytes: float
    pyarrow: Cost
    partition: Cost

    @property
    def ratio(self) -> float:
        return self.partition.seconds / self.pyarrow.seconds

    @property
    def meets_targets(self) -> bool:
        return self.ratio <= MOST_RATIO and self.partition.megabytes < MOST_MEGABYTES

    def __str__(self) -> str:
        theirs, ours = self.pyarrow, self.partition
        return (
            f"Partitioning {self.file_megabytes:,.0f} MB of CSV\n"
            f"  PyArrow, streaming   {theirs.seconds:6.2f} s  ({theirs.cpu_seconds:.2f} s of CPU)\n"
            f"  mpi-impute partition {ours.seconds:6.2f} s  ({ours.cpu_seconds:.2f} s of CPU)\n"
            f"  time ratio           {self.ratio:6.2f}    target: at most {MOST_RATIO:g}\n"
            f"  peak memory          {ours.megabytes:6.0f} MB target: under {MOST_MEGABYTES} MB"
        )


def write_csv(path: Path, megabytes: int, digits: int, text_ids: bool) -> None:
    """A survey-like table: identifiers, counts, measurements, levels, a response with gaps."""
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


def measure(*arguments: object) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{process.args} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6)


def compare(
    megabytes: int = 1000, repeats: int = 3, digits: int = 6, text_ids: bool = False
) -> Comparison:
    """Write the file to the temporary folder, and time both programs on it."""
    streaming, partitioning = [], []
    with tempfile.TemporaryDirectory() as folder:
        table, out = Path(folder, "table.csv"), Path(folder, "parts")
        # Written elsewhere, since a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(
            target=write_csv, args=(table, megabytes, digits, text_ids)
        )
        writer.start()
        writer.join()
        for _ in range(repeats):
            streaming.append(measure("-c", STREAM, table))
            partitioning.append(
                measure("-m", "mpi_impute", "partition", table, "--out", out, "--quiet")
            )
            shutil.rmtree(out)
        peak = max(cost.megabytes for cost in partitioning)
        ours = min(partitioning)._replace(megabytes=peak)
        return Comparison(table.stat().st_size / 1e6, min(streaming), ours)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000, help="the size of the file")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--digits", type=int, default=6, help="decimal places in the file")
    parser.add_argument("--text-ids", action="store_true", help="identifiers such as P-17")
    comparison = compare(**vars(parser.parse_args()))
    print(comparison)
    return 0 if comparison.meets_targets else 1


if __name__ == "__main__":
    sys.exit(main())
