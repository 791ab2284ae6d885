"""What the benchmarks share: interleaved timing, whole processes, and a row of the table.

It imports nothing large, since a child's peak memory starts from its parent's.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

HEADER = "| What | Measured | From | Target | Met |\n|---|---|---|---|---|"
ROOT = Path(__file__).parent.parent
OUT = ROOT / "out"


@dataclass(frozen=True)
class Finding:
    """A figure, and the bounds that it is to keep."""

    what: str
    value: float
    unit: str = "×"
    source: str = ""
    at_least: float | None = None
    at_most: float | None = None
    spread: tuple[float, float] | None = None

    @property
    def is_met(self) -> bool:
        is_low = self.at_least is not None and not self.value >= self.at_least
        is_high = self.at_most is not None and not self.value <= self.at_most
        return not (is_low or is_high)

    def __str__(self) -> str:
        measured = figure(self.value) + self.unit
        if self.spread:
            measured += f" ({'–'.join(map(figure, self.spread))})"
        bounds = ("≥", self.at_least), ("≤", self.at_most)
        target = ", ".join(f"{sign} {at:g}{self.unit}" for sign, at in bounds if at is not None)
        verdict = ("yes" if self.is_met else "NO") if target else ""
        return f"| {self.what} | {measured} | {self.source} | {target} | {verdict} |"


def figure(value: float) -> str:
    return (
        f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:#.3g}".rstrip(".")
    )


def ratio(what: str, top: Sequence[float], bottom: Sequence[float], **bounds: float) -> Finding:
    """Return the ratio of two median times, with the range of the single repeats' ratios."""
    ratios = [a / b for a, b in zip(top, bottom, strict=True)]
    source = f"{figure(median(top))} s / {figure(median(bottom))} s"
    value = median(top) / median(bottom)
    return Finding(what, value, "×", source, spread=(min(ratios), max(ratios)), **bounds)


def interleaved(repeats: int, *runs: Callable[[], float]) -> list[list[float]]:
    """Return each run's times. The runs alternate, so that a slow minute slows all of them."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [list(times) for times in zip(*rounds, strict=True)]


@dataclass
class Timed:
    """A call that returns its own time, and keeps its last answer to be checked."""

    call: Callable[[], object]
    answer: object = None

    def __call__(self) -> float:
        start = time.perf_counter()
        self.answer = self.call()
        return time.perf_counter() - start


@dataclass(frozen=True)
class Process:
    seconds: float
    megabytes: float  # the peak of the largest process that it started
    output: str

    @property
    def json(self) -> dict:
        return json.loads(self.output)


def python(*arguments: object, ranks: int | None = None, **environment: str) -> Process:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    words = [*launcher, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.PIPE, env=os.environ | environment)
    with process.stdout:
        output = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    require(process.returncode == 0, f"{words} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Process(seconds, peak_bytes / 1e6, output)


def command(*arguments: object, ranks: int | None = None, **environment: str) -> Process:
    return python("-m", "mpi_impute", *arguments, "--quiet", ranks=ranks, **environment)


def simulate(path: Path, rows: int, *options: object, design: str = "nonlinear") -> Path:
    command("simulate", path, "--design", design, "--rows", rows, *options)
    return path


def estimate(path: Path, *options: object, ranks: int | None = None, **environment: str) -> Process:
    arguments = "estimate", path, "--response", "y", "--json", "-", *options
    return command(*arguments, ranks=ranks, **environment)


def require(condition: bool, complaint: str) -> None:
    """Stop the benchmark unless the condition holds, since a wrong answer's time means nothing."""
    if not condition:
        sys.exit(f"benchmark void: {complaint}")


def report(findings: Iterable[Finding]) -> int:
    """Print each finding as it comes, and return 1 if any missed its target, or else 0."""
    missed = False
    for finding in findings:
        print(finding, flush=True)
        missed |= not finding.is_met
    return int(missed)
