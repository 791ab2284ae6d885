"""The time that an estimate spends reading a real table, against one scan of it by DuckDB.

Ours is `timings.read`: every pass together, with the import of Arrow. DuckDB's is that of its
query alone, on two threads. Both count the rows and average the response, and must agree.
"""

import argparse
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import (
    Finding,
    Process,
    command,
    interleaved,
    python,
    ratio,
    report,
    require,
)
from benchmarks.tables.flights import RESPONSE, write_flights

LIMITS = {"Parquet": 5, "CSV": 1.7}
SCAN = f"""
import duckdb, json, sys, time
duckdb.sql("set threads = 2; set enable_progress_bar = false")
query = "select count(*), avg({RESPONSE}), min(columns(*)), max(columns(*)) from query_table(?)"
start = time.perf_counter()
n_rows, mean, *_ = duckdb.execute(query, [sys.argv[1]]).fetchone()
print(json.dumps(dict(seconds=time.perf_counter() - start, n_rows=n_rows, mean=mean)))
"""


def compare(path: Path, form: str, repeats: int) -> Iterator[Finding]:
    runs: dict[int, list[Process]] = {1: [], 2: []}
    scans: list[dict] = []

    def ours(ranks: int) -> float:
        run = command("estimate", path, "--response", RESPONSE, "--json", "-", ranks=ranks)
        runs[ranks].append(run)
        return run.json["timings"]["read"]

    def theirs() -> float:
        scans.append(python("-c", SCAN, path).json)
        return scans[-1]["seconds"]

    one, two, scan = interleaved(repeats, lambda: ours(1), lambda: ours(2), theirs)
    alone, shared = (runs[ranks][-1].json for ranks in (1, 2))
    require(shared["n_rows"] == scans[-1]["n_rows"], "DuckDB counts other rows")
    require(math.isclose(shared["complete_case_mean"], scans[-1]["mean"]), "DuckDB's mean differs")
    require(
        math.isclose(alone["estimate"], shared["estimate"]), "the estimate depends on the ranks"
    )

    what = f"{shared['n_rows']:,} flights as {form}"
    yield ratio(f"Reading {what}, 2 ranks / one scan by DuckDB", two, scan, at_most=LIMITS[form])
    yield ratio(f"Reading {what}, 1 rank / 2 ranks", one, two)
    whole = [[run.seconds for run in runs[ranks]] for ranks in (1, 2)]
    yield ratio(f"The whole command on {what}, 1 rank / 2 ranks", *whole, at_least=1.7)
    peak = max(run.megabytes for run in runs[2])
    yield Finding(f"Peak memory a rank, {what}", peak, " MB", at_most=600)


def findings(rows: int, repeats: int, forms: list[str]) -> Iterator[Finding]:
    for form in forms:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"flights.{form.lower()}")
            write_flights(path, rows)
            yield from compare(path, form, repeats)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--forms", nargs="+", choices=LIMITS, default=list(LIMITS))
    return report(findings(**vars(parser.parse_args())))
