"""The study movielens: each estimator's distance from the classical one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from mpi_impute.estimators.paper import CANDIDATES
from mpi_impute.study.movielens.experiments import FAMILIES, NAME
from mpi_impute.study.movielens.files import FILM
from mpi_impute.study.movielens.users import Users
from mpi_impute.study.published import published
from mpi_impute.study.reports import report as r
from mpi_impute.study.reports.statistics import cells, median_times
from mpi_impute.study.settings import Outcome, Results, Settings

_PAPER_DIM = 10
_BENCHMARK = {name: classical for method, classical, _ in FAMILIES for name in (method, classical)}
_CAVEAT = (
    "The paper's figures are for MovieLens 25M and ten covariates that it does not list. Only the "
    "complete cases can be expected to agree with it to the digit, and only on that data. Its "
    "kernel methods impute 0 for a user with no rater nearby, which among ten covariates is "
    "common, so they can fall far below the truth; *Default* is the estimate to rely on."
)
_CREDIT = (
    "MovieLens is the work of GroupLens Research: F. Maxwell Harper and Joseph A. Konstan (2015), "
    "*The MovieLens Datasets: History and Context*, ACM TiiS 5(4), article 19."
)


def movielens_report(users: Users, results: Results, settings: Settings) -> r.Report:
    rows = [
        _row(name.removeprefix(f"{NAME}-"), cell)
        for name, replicates in results.items()
        for cell in cells(replicates)
    ]
    overall = {row["method"]: row for row in rows if row["shards"] is None}
    for row in rows:
        if classical := _BENCHMARK.get(row["method"].partition("-")[0]):
            row["difference"] = _distance(row, overall[classical])
    paragraphs = [
        f"# The mean rating of {FILM}",
        _about(users),
        _CAVEAT,
        r.times_note(len(next(iter(results.values())))),
        "## On all users",
        _overall_table(list(overall.values())),
        "## Against the number of shards",
        "*Difference* is the distance from the classical estimator. *Failed* means that a shard "
        "had too few ratings of the film, or that SDI diverged.",
        *(_shard_table(r.select(rows, part=family[1]), *family[:2]) for family in FAMILIES),
        f"## Against c, with L = {settings.tuning_shards}",
        _tuning_table(r.select(rows, part="tuning")),
        _CREDIT,
    ]
    figures: dict[str, r.Drawing] = {
        NAME: partial(_shard_plots, rows, overall, settings),
        f"{NAME}_tuning": partial(_tuning_plots, r.select(rows, part="tuning")),
    }
    return r.Report(NAME, paragraphs, {NAME: rows}, figures)


def _row(part: str, cell: Sequence[Outcome]) -> r.Row:
    """Summarise a cell's runs, which differ only in times and seeds, by the first's estimate."""
    first = cell[0]
    c = first.c if part == "tuning" and first.method in _BENCHMARK else None
    key = NAME, NAME, _PAPER_DIM, first.method, first.shards, c
    return {
        "part": part,
        **{
            name: getattr(first, name)
            for name in ("method", "shards", "c", "estimate", "low", "high")
        },
        "difference": None,
        **median_times(cell),
        **{f"paper_{q}": published(q, *key) for q in ("estimate", "difference", "seconds")},
    }


def _distance(row: r.Row, benchmark: r.Row) -> float | None:
    ends = row["estimate"], benchmark["estimate"]
    return None if None in ends else float(abs(ends[0] - ends[1]))


def _about(users: Users) -> str:
    text = (
        f"{users.n_ratings:,} ratings by {len(users.ids):,} users, of whom "
        f"{users.sample.observed.sum():,} rated the film. Covariates, from each user's other "
        f"ratings: {', '.join(users.covariates)}."
    )
    if users.constant:
        text += f" Left out, being the same for every user: {', '.join(users.constant)}."
    return text


def _estimate(row: r.Row) -> list[str]:
    return [r.number(row["estimate"], 4) or "failed", r.number(row["difference"], 4)]


def _overall_table(rows: Sequence[r.Row]) -> str:
    lines = (
        [
            r.name_of(row["method"]),
            row["c"],
            _estimate(row)[0],
            "" if row["low"] is None else f"{row['low']:.4f} to {row['high']:.4f}",
            r.number(row["paper_estimate"], 2),
            r.seconds(row["seconds_sum"]),
            r.seconds(row["paper_seconds"]),
        ]
        for row in rows
    )
    header = ["Estimator", "c", "Estimate", "95% interval", "Paper's", "Seconds", "Paper's"]
    return r.markdown_table(header, lines)


def _shard_table(rows: Sequence[r.Row], method: str, classical: str) -> str:
    pairs = zip(
        r.select(rows, method=method), r.select(rows, method=f"{classical}-sgm"), strict=True
    )
    lines = (
        [
            own["shards"],
            *_estimate(own),
            *r.times_of(own),
            *_estimate(sgm),
            r.seconds(sgm["seconds_sum"]),
        ]
        for own, sgm in pairs
    )
    header = ["L", method.upper(), "Difference", *r.TIME_COLUMNS.values(), "SGM", "Difference"]
    return r.markdown_table([*header, "Seconds"], lines)


def _tuning_table(rows: Sequence[r.Row]) -> str:
    lines = (
        [
            r.name_of(row["method"]),
            row["c"],
            *_estimate(row),
            r.number(row["paper_difference"], 3),
            *r.times_of(row),
        ]
        for row in rows
    )
    header = ["Estimator", "c", "Estimate", "Difference", "Paper's", *r.TIME_COLUMNS.values()]
    return r.markdown_table(header, lines)


def _shard_plots(
    rows: Sequence[r.Row], overall: dict[str, r.Row], settings: Settings, figure: Any
) -> None:
    figure.set_size_inches(10, 4)
    for (method, classical, _), axes in zip(FAMILIES, figure.subplots(1, 2), strict=True):
        for name, style, colour in (f"{classical}-sgm", "^:", r.GREEN), (method, "s-", r.BLUE):
            own = r.select(rows, part=classical, method=name)
            r.plot_rows(
                axes, own, "shards", "difference", style, color=colour, label=r.name_of(name)
            )
        if naive := _distance(overall["complete-cases"], overall[classical]):
            axes.axhline(naive, color=r.RED, ls="--", label="Complete cases")
        r.shard_axis(axes, settings.shards)
        _finish(axes, classical)


def _tuning_plots(rows: Sequence[r.Row], figure: Any) -> None:
    figure.set_size_inches(10, 4)
    for (method, classical, _), axes in zip(FAMILIES, figure.subplots(1, 2), strict=True):
        fixed, [tuned] = r.select(rows, method=method), r.select(rows, method=f"{method}-dwcv")
        r.plot_rows(axes, fixed, "c", "difference", "o-", color=r.BLUE, label=method.upper())
        if tuned["difference"] is not None:
            axes.axhline(
                tuned["difference"], color="black", ls="--", label=f"DWCV: c = {tuned['c']}"
            )
        axes.set(xlabel="c", xticks=CANDIDATES)
        _finish(axes, classical)


def _finish(axes: Any, classical: str) -> None:
    axes.set(title=f"Distance from the classical {classical} estimator", ylabel="stars", ylim=0)
    axes.legend(frameon=False)
