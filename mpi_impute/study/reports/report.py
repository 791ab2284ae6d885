"""What a study writes, and the pieces that all the reports are made of."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi_impute.io.writers import atomic_path
from mpi_impute.study.settings import Settings

Row = dict[str, Any]
Drawing = Callable[[Any], None]  # fills a Matplotlib figure

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#999999"
_NAMES = {
    "complete-cases": "Complete cases",
    "oracle": "Oracle",
    "default": "Default",
    "kernel": "Classical kernel",
    "sieve": "Classical sieve",
    "kernel-sgm": "SGM",
    "sieve-sgm": "SGM",
    "sgm-kdi-bandwidth": "SGM, KDI's bandwidth",
    "kdi-dwcv": "KDI with DWCV",
    "sdi-dwcv": "SDI with DWCV",
}
TIME_COLUMNS = {"seconds_sum": "Sum", "seconds_slowest": "Slowest", "paper_seconds": "Paper's"}


@dataclass(frozen=True, slots=True)
class Report:
    name: str
    paragraphs: list[str]
    tables: Mapping[str, Sequence[Row]]  # by the stem of the file
    figures: Mapping[str, Drawing]

    def write(self, folder: Path) -> list[Path]:
        written = []
        for stem, rows in self.tables.items():
            written.append(folder / f"{stem}.csv")
            _write_csv(written[-1], rows)
        figures = self.figures if can_draw() else {}
        for stem, drawing in figures.items():
            written.append(folder / f"{stem}.png")
            _write_figure(written[-1], drawing)
        pictures = [f"![{stem.replace('_', ', ')}]({stem}.png)" for stem in figures]
        with atomic_path(page := folder / f"{self.name}.md") as temporary:
            temporary.write_text("\n\n".join(self.paragraphs + pictures) + "\n", encoding="utf-8")
        return [page, *written]


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def name_of(method: str) -> str:
    return _NAMES.get(method, method.upper())


def size_note(settings: Settings, replicates: int, word: str = "replicate") -> str:
    plural = "" if replicates == 1 else "s"
    note = f"N = {settings.rows:,}, {replicates:,} {word}{plural}, seed {settings.seed}."
    if settings.is_paper_size:
        return note
    return f"{note} **This is a small trial. The paper's figures are for a far larger N.**"


def times_note(runs: int) -> str:
    basis = "from one run" if runs == 1 else f"the median of {runs} runs"
    return (
        f"Times are processor seconds on one thread with the rows in memory, {basis}. *Sum* is the "
        "work of all shards and of the coordinator. *Slowest* counts only the slowest shard of "
        "each step, and the coordinator: what L machines would wait if messages took no time. The "
        "paper's times are from R on its own server. They fall with L as a single shard's would, "
        "so they go with *slowest*."
    )


def number(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:z.{digits}f}"


def seconds(value: float | None) -> str:
    return "" if value is None else f"{value:,.{4 if value < 0.01 else 3 if value < 0.1 else 2}f}"


def times_of(row: Row) -> list[str]:
    return [seconds(row[key]) for key in TIME_COLUMNS]


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """Return a table whose first `labels` columns are aligned left, and the others right."""
    rule = ["---" if k < labels else "--:" for k in range(len(header))]
    lines = ([("" if cell is None else str(cell)) for cell in row] for row in [header, rule, *rows])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def select(rows: Iterable[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def plot_rows(axes: Any, rows: Sequence[Row], x: str, y: str, *style: str, **options: Any) -> None:
    """Draw a line through the rows, broken where one has no value."""
    heights = [float("nan") if row[y] is None else row[y] for row in rows]
    axes.plot([row[x] for row in rows], heights, *style, **options)


def shard_axis(axes: Any, shards: Sequence[int]) -> None:
    axes.set(xscale="log", xlabel="shards L")
    axes.set_xticks(shards, map(str, shards))
    axes.set_xticks([], minor=True)


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.10g}" if isinstance(v, float) else v for k, v in row.items()})


def _write_figure(path: Path, drawing: Drawing) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    drawing(figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)
