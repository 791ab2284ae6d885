"""Time and memory from HDF5 as the rows and ranks grow, up to 100 million rows. Draws a plot.

The tables go to the temporary folder, which needs 7 GB, and are deleted.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.measure import (
    OUT,
    Finding,
    Process,
    estimate,
    interleaved,
    ratio,
    report,
    require,
    simulate,
)

RUNS = ("sdi", 1), ("sdi", 2), ("sieve", 2), ("kdi", 2)  # the method, and its ranks
TRUE_MEAN = 2.0
Measured = dict[tuple[str, int, int], list[Process]]  # by method, ranks and rows


def seconds(runs: list[Process]) -> list[float]:
    """From opening the files to the result, so without the start of Python and MPI."""
    return [run.json["timings"]["total"] for run in runs]


def measure(rows: int, repeats: int, folder: Path) -> Measured:
    table = simulate(folder / "parts", rows, "--parts", max(rows // 1_000_000, 2))
    calls = [
        lambda m=m, ranks=ranks: estimate(table, "--method", m, ranks=ranks) for m, ranks in RUNS
    ]
    runs = interleaved(repeats, *calls)
    shutil.rmtree(table)
    one, two = (done[0].json["estimate"] for done in runs[:2])
    require(abs(one - two) < 1e-10, f"1 and 2 ranks disagree on {rows:,} rows")
    return {(*run, rows): done for run, done in zip(RUNS, runs, strict=True)}


def ceiling(rows: int, repeats: int, folder: Path) -> Finding:
    """What two cores give here with nothing to share: two separate jobs, each on half the rows."""
    halves = [simulate(folder / f"half-{k}.h5", rows // 2) for k in range(2)]

    def fit(half: Path) -> float:
        return seconds([estimate(half, "--threads", 1)])[0]

    with ThreadPoolExecutor(2) as pool:
        times = interleaved(
            repeats, lambda: sum(map(fit, halves)), lambda: max(pool.map(fit, halves))
        )
    return ratio("For comparison, two separate jobs: in turn / at once", *times)


def draw(measured: Measured, sizes: tuple[int, ...], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time, memory = figure.subplots(1, 2, sharex=True)
    for (method, ranks), style in zip(RUNS, ("o-", "s-", "x:", "^-"), strict=True):
        runs = [measured[method, ranks, rows] for rows in sizes]
        label = f"{method}, {ranks} rank{'s' * (ranks > 1)}"
        time.loglog(sizes, [median(seconds(repeats)) for repeats in runs], style, label=label)
        memory.plot(sizes, [max(run.megabytes for run in repeats) for repeats in runs], style)
    time.set(xlabel="Rows", ylabel="Seconds", title="Time to read and fit")
    memory.set(xlabel="Rows", ylabel="MB", title="Peak memory of the largest rank", ylim=(0, 600))
    time.legend(frameon=False)
    for axes in time, memory:
        axes.grid(alpha=0.3)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def findings(large: int, repeats: int) -> Iterator[Finding]:
    measured, tenth, huge = Measured(), large // 10, 5 * large
    sizes = large // 100, tenth, large, huge
    with tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            measured |= measure(rows, 1 if rows == huge else repeats, Path(folder))
            if rows == large:
                separate = ceiling(rows, repeats, Path(folder))
    one, two = (seconds(measured["sdi", ranks, large]) for ranks in (1, 2))
    yield ratio(f"Default on {large:,} rows: 1 rank / 2 ranks", one, two, at_least=1.7)
    yield separate
    for ranks in 1, 2:
        times = (seconds(measured["sdi", ranks, rows]) for rows in (large, tenth))
        what = f"Default on {ranks} rank{'s' * (ranks > 1)}: {large:,} rows / a tenth"
        yield ratio(what, *times, at_most=11)
    for method, ranks in RUNS[1:]:
        (run,) = measured[method, ranks, huge]
        result = run.json
        low, high = result["ci"]
        require(abs(result["estimate"] - TRUE_MEAN) < 4 * result["std_error"], f"{method} is off")
        source = f"{seconds([run])[0]:.1f} s; interval {low:.5f} to {high:.5f}, truth {TRUE_MEAN:g}"
        what = f"Peak memory a rank, `{method}` on {huge:,} rows"
        yield Finding(what, run.megabytes, " MB", source, at_most=600)
    draw(measured, sizes, OUT / "scaling.png")


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=20_000_000, help="memory is at 5 times this")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    return report(findings(arguments.rows, arguments.repeats))
