"""The tables of bias and SE and the box plots: the studies kernel, sieve and propensity."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from mpi_impute.simulation import DESIGNS
from mpi_impute.study.published import published
from mpi_impute.study.reports import report as r
from mpi_impute.study.reports.statistics import Accuracy, cells, coverage, estimates, labels
from mpi_impute.study.settings import Outcome, Results, Settings
from mpi_impute.study.simulations import DIMS

Cell = Sequence[Outcome]

_TITLES = {
    "kernel": "Bias and SE of the kernel estimators",
    "sieve": "Bias and SE of the sieve estimators",
    "propensity": "Bias and SE of SDI where 1/π is a polynomial",
}
_ORDER = "oracle", "default", "complete-cases", "kdi", "sdi", "sgm", "sgm-kdi-bandwidth"
_COLOURS = {"oracle": r.GREY, "default": r.GREEN, "complete-cases": r.RED, "sgm": r.ORANGE}
_LEGEND = (
    "Bias and SE leave out the replicates beyond Tukey's fences, as the paper's do; the CSV file "
    "has them over all replicates too. *Default* is `mpi-impute estimate` with no option, which "
    "does not depend on L, and *coverage* is that of its 95% interval over all replicates. SGM "
    "uses the first shard alone."
)
_REVERSED = (
    "The paper's nonlinear table runs from L = 500 down to 10, against its labels. Its figures "
    "stand here at the L that they belong to."
)


def bias_report(study: str, results: Results, settings: Settings) -> r.Report:
    every = [cell for replicates in results.values() for cell in cells(replicates)]
    every.sort(key=lambda c: (c[0].design, c[0].dim, _ORDER.index(c[0].method), c[0].shards or 0))
    rows = [_row(study, cell, settings) for cell in every]
    designs = sorted({row["design"] for row in rows})
    paragraphs = [f"# {_TITLES[study]}", r.size_note(settings, len(every[0])), _LEGEND]
    paragraphs += [_REVERSED] * (study == "sieve") + _verdict(rows)
    for design in designs:
        for dim in DIMS:
            table = _table(r.select(rows, design=design, dim=dim))
            paragraphs += [f"## {design.capitalize()}, d = {dim}", table]
    figures = {
        study if len(designs) == 1 else f"{study}_{design}": partial(
            _box_plots, [cell for cell in every if cell[0].design == design]
        )
        for design in designs
    }
    return r.Report(study, paragraphs, {study: rows}, figures)


def _row(study: str, cell: Cell, settings: Settings) -> r.Row:
    first = cell[0]
    truth = DESIGNS[first.design].mean
    errors = estimates(cell) - truth
    kept, whole = Accuracy.fenced(errors), Accuracy.of(errors)
    key = first.design, first.dim, first.method.removesuffix("-kdi-bandwidth"), first.shards
    bias, se = published("bias", study, *key), published("se", study, *key)
    bias_agrees, se_agrees = kept.agrees(bias, se) if settings.is_paper_size else (None, None)
    return labels(first) | {
        "bias": kept.bias,
        "se": kept.se,
        "paper_bias": bias,
        "paper_se": se,
        "bias_agrees": bias_agrees,
        "se_agrees": se_agrees,
        "coverage": coverage(cell, truth),
        "replicates": len(cell),
        "failed": len(cell) - whole.count,
        "kept": kept.count,
        "bias_unfenced": whole.bias,
        "se_unfenced": whole.se,
    }


def _verdict(rows: Sequence[r.Row]) -> list[str]:
    tallies = []
    for method in _ORDER:
        checks = [
            row[k] for row in r.select(rows, method=method) for k in ("bias_agrees", "se_agrees")
        ]
        if checks and None not in checks:
            tallies.append((r.name_of(method), sum(checks), len(checks)))
    if not tallies:
        return []
    return [
        "A figure agrees with the paper's if the two are within 0.0005 plus three combined Monte "
        "Carlo errors. † marks those that do not.",
        r.markdown_table(["Estimator", "Figures that agree", "Of"], tallies),
    ]


def _table(rows: Sequence[r.Row]) -> str:
    def line(row: r.Row) -> list[object]:
        name = r.name_of(row["method"]) + (f" (failed {row['failed']}×)" if row["failed"] else "")
        figures = []
        for quantity in "bias", "se":
            mark = "† " if row[f"{quantity}_agrees"] is False else ""
            figures += [mark + r.number(row[quantity], 4), r.number(row[f"paper_{quantity}"], 3)]
        covered = "" if row["coverage"] is None else f"{row['coverage']:.1%}"
        return [name, row["shards"], *figures, covered]

    header = ["Estimator", "L", "Bias", "Paper's", "SE", "Paper's", "Coverage"]
    return r.markdown_table(header, map(line, rows))


def _box_plots(every: Sequence[Cell], figure: Any) -> None:
    """Draw a row of panels for each d. The complete cases share SGM's panel, for its scale."""
    design, present = every[0][0].design, {cell[0].method for cell in every}
    truth = DESIGNS[design].mean
    methods = [method for method in ("sgm", "kdi", "sdi") if method in present]
    figure.set_size_inches(1 + 5.5 * len(methods), 7)
    figure.suptitle(f"{design.capitalize()} design. Dashed: the true mean")
    grid = figure.subplots(len(DIMS), len(methods), squeeze=False)
    for dim, panels in zip(DIMS, grid, strict=True):
        for method, axes in zip(methods, panels, strict=True):
            beside = "complete-cases" if method == "sgm" else "default"
            shown = [
                c for c in every if c[0].dim == dim and c[0].method in (method, beside, "oracle")
            ]
            _boxes(axes, shown, truth)
            axes.set(title=f"{r.name_of(method)}, d = {dim}", ylabel="estimate")


def _boxes(axes: Any, shown: Sequence[Cell], truth: float) -> None:
    def tick(cell: Cell) -> str:
        if cell[0].shards:
            return f"L = {cell[0].shards}"
        covered = coverage(cell, truth)
        name = r.name_of(cell[0].method).replace(" ", "\n")
        return name if covered is None else f"{name}\ncovers {covered:.1%}"

    drawn = axes.boxplot(
        [estimates(cell) for cell in shown],
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"markersize": 3},
    )
    for box, cell in zip(drawn["boxes"], shown, strict=True):
        box.set_facecolor(_COLOURS.get(cell[0].method, r.BLUE))
    axes.set_xticks(range(1, len(shown) + 1), map(tick, shown), fontsize=8)
    axes.axhline(truth, color="black", linestyle="--", linewidth=0.8)
