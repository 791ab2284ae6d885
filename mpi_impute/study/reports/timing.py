"""The study timing: seconds against the number of shards."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from mpi_impute.study.published import published
from mpi_impute.study.reports import report as r
from mpi_impute.study.reports.statistics import cells, labels, median_times
from mpi_impute.study.settings import Results, Settings
from mpi_impute.study.simulations import DIMS, MAIN_DESIGNS
from mpi_impute.study.timed import TIMING, TIMING_LARGE

_CLASSICAL = {"kdi": "kernel", "sdi": "sieve"}


def timing_report(results: Results, settings: Settings) -> r.Report:
    standard = _rows(results, TIMING.name, settings.rows)
    large = _rows(results, TIMING_LARGE.name, settings.large_rows)
    paragraphs = [
        "# Computing time",
        r.size_note(settings, len(results[TIMING.name]), "run"),
        r.times_note(len(results[TIMING.name])),
        "The paper's estimators are timed as far as the estimate. *Default* is the whole call with "
        "no option, its standard error and checks included.",
    ]
    for design in MAIN_DESIGNS:
        sides = {f", d = {dim}": r.select(standard, design=design, dim=dim) for dim in DIMS}
        paragraphs += [f"## {design.capitalize()}", _table(sides)]
    paragraphs += [
        f"## N = {settings.large_rows:,}",
        "One run of the linear design with d = 5. The paper does not name its design for this "
        "table; its classical time grows from N = 200,000 as N K² does for d = 5.",
        _table({"": large}),
    ]
    figure = partial(_plots, r.select(standard, design="linear"), large, settings)
    return r.Report("timing", paragraphs, {"timing": standard + large}, {"timing": figure})


def _rows(results: Results, experiment: str, n_rows: int) -> list[r.Row]:
    rows = []
    for cell in cells(results[experiment]):
        first = cell[0]
        theirs = published(
            "seconds", experiment, first.design, first.dim, first.method, first.shards
        )
        rows.append(
            {"rows": n_rows, **labels(first), **median_times(cell), "paper_seconds": theirs}
        )
    return rows


def _table(sides: dict[str, list[r.Row]]) -> str:
    columns = [time + side for side in sides for time in r.TIME_COLUMNS.values()]
    lines = (
        [
            r.name_of(rows[0]["method"]),
            rows[0]["shards"],
            *(t for row in rows for t in r.times_of(row)),
        ]
        for rows in zip(*sides.values(), strict=True)
    )
    return r.markdown_table(["Estimator", "L", *columns], lines)


def _plots(
    standard: Sequence[r.Row], large: Sequence[r.Row], settings: Settings, figure: Any
) -> None:
    figure.set_size_inches(12, 7)
    figure.suptitle("Linear design: processor seconds")
    grid = figure.subplots(2, 3)
    for (method, dim), axes in zip(product(_CLASSICAL, DIMS), grid[:, :2].flat, strict=True):
        _panel(axes, r.select(standard, dim=dim), method, settings)
    _panel(grid[1, 2], large, "sdi", settings)
    grid[0, 2].axis("off")
    grid[0, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)


def _panel(axes: Any, rows: Sequence[r.Row], method: str, settings: Settings) -> None:
    own, [classical] = r.select(rows, method=method), r.select(rows, method=_CLASSICAL[method])
    r.plot_rows(axes, own, "shards", "seconds_sum", "o-", color=r.BLUE, label="sum of the shards")
    r.plot_rows(axes, own, "shards", "seconds_slowest", "s-", color=r.GREEN, label="slowest shard")
    axes.axhline(classical["seconds_sum"], color=r.BLUE, ls="--", label="classical estimator")
    if settings.is_paper_size:
        r.plot_rows(axes, own, "shards", "paper_seconds", "^-", color=r.GREY, label="paper")
        axes.axhline(classical["paper_seconds"], color=r.GREY, ls="--", label="paper, classical")
    title = f"{method.upper()}, d = {classical['dim']}, N = {classical['rows']:,}"
    axes.set(yscale="log", ylabel="seconds", title=title)
    r.shard_axis(axes, settings.shards)
