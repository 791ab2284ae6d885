"""The whole command on many flights as Parquet, on two ranks: against the first release, against
a tenth of the rows, and its memory at five times the rows.

The release is unpacked from this repository's history into out/.
"""

import argparse
import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import (
    OUT,
    ROOT,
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

RELEASE = "3a9f37a"
WARM_UP_ROWS = 20_000


def released() -> dict[str, str]:
    """The environment in which Python imports the release."""
    folder = OUT.resolve() / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder)
    paths = os.pathsep.join(map(str, [folder, folder / "kernels"]))
    environment = {"PYTHONPATH": paths, "PYTHONSAFEPATH": "1"}
    found = python("-c", "import mpi_impute; print(mpi_impute.__file__)", **environment).output
    require(found.startswith(str(folder)), f"Python took {found.strip()} for the release")
    return environment


def estimate(path: Path, truth: float, **environment: str) -> Process:
    run = command("estimate", path, "--response", RESPONSE, "--json", "-", ranks=2, **environment)
    require(abs(run.json["estimate"] - truth) < 4 * run.json["std_error"], f"{path.name} is off")
    return run


def table(folder: Path, rows: int) -> tuple[Path, float]:
    path = folder / f"flights-{rows}.parquet"
    return path, write_flights(path, rows)


def speed(folder: Path, rows: int, repeats: int) -> Iterator[Finding]:
    old, large, tenth = released(), table(folder, rows), table(folder, rows // 10)
    calls = partial(estimate, *large, **old), partial(estimate, *large), partial(estimate, *tenth)
    estimate(*table(folder, WARM_UP_ROWS), **old)  # so that neither is timed compiling
    estimate(*tenth)
    theirs, ours, fewer = interleaved(repeats, *calls)
    distance = (ours[0].json["estimate"] - theirs[0].json["estimate"]) / ours[0].json["std_error"]
    require(abs(distance) < 3, f"the answer is {distance:+.1f} standard errors from the release's")
    what = f"The whole command on {rows:,} flights: {RELEASE} / now ({abs(distance):.1f} SE apart)"
    yield ratio(what, *([run.seconds for run in runs] for runs in (theirs, ours)), at_least=4)
    times = ([run.json["timings"]["total"] for run in runs] for runs in (ours, fewer))
    yield ratio(f"Reading and fitting {rows:,} flights / a tenth", *times, at_most=11)


def memory(folder: Path, rows: int, repeats: int) -> Iterator[Finding]:
    run = estimate(*table(folder, 5 * rows))
    what = f"Peak memory a rank, {5 * rows:,} flights"
    yield Finding(what, run.megabytes, " MB", f"{run.seconds:.1f} s", at_most=600)


PARTS = {part.__name__: part for part in (speed, memory)}


def findings(parts: list[str], rows: int, repeats: int) -> Iterator[Finding]:
    for name in parts:
        with tempfile.TemporaryDirectory() as folder:
            yield from PARTS[name](Path(folder), rows, repeats)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    return report(findings(**vars(parser.parse_args())))
