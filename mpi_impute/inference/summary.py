"""The result in a few lines, for people."""

from __future__ import annotations

from math import floor, log10
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi_impute.inference.result import Group, Quantile, Result

_MOST_GROUPS = 50


def decimals_for(std_error: float | None) -> int:
    """Enough places to show three digits of the standard error."""
    return max(2, 2 - floor(log10(std_error))) if std_error else 6


def printable(text: str) -> str:
    """Users' text with its control characters escaped, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def summarise(result: Result, with_warnings: bool) -> str:
    places, level = decimals_for(result.std_error), f"{100 * result.level:g}%"
    low, high = result.ci
    missing = 1 - result.n_observed / result.n_rows
    rows = [
        ("estimate", f"{result.estimate:.{places}f}"),
        ("standard error", f"{result.std_error:.{places}f}"),
        (f"{level} interval", f"{low:.{places}f} to {high:.{places}f}"),
        ("complete-case mean", f"{result.complete_case_mean:.{places}f}"),
        (
            "rows",
            f"{result.n_rows:,}, of which {result.n_observed:,} observed ({missing:.1%} missing)",
        ),
        ("method", _method(result)),
        *_diagnostics(result),
    ]
    lines = [f"Mean of {result.response}", *(f"  {name:<20}{value}" for name, value in rows)]
    if result.paper or result.basis in ("linear", "polynomial"):
        rule = "the paper's fixed rules" if result.paper else "a fixed basis"
        lines.append(f"  The interval does not allow for the bias of {rule}.")
    if result.groups is not None:
        lines += ["", f"Mean by {result.by}, with standard error and {level} interval"]
        lines += _table([(group.group, group) for group in result.groups[:_MOST_GROUPS]])
        if len(result.groups) > _MOST_GROUPS:
            lines.append(f"  and {len(result.groups) - _MOST_GROUPS:,} more in the JSON result")
    if result.quantiles is not None:
        lines += ["", f"Quantiles, with standard error and {level} interval"]
        lines += _table([(f"{quantile.q:g}", quantile) for quantile in result.quantiles])
    if with_warnings:
        lines += [f"warning [{notice.code}]: {notice.message}" for notice in result.warnings]
    return "\n".join(map(printable, lines))


def _method(result: Result) -> str:
    tuning = result.tuning
    parts = [result.method + (" (the paper's rules)" if result.paper else "")]
    if result.basis is not None:
        parts.append(f"{result.basis} basis of {_counted(tuning.basis_size or 0, 'term')}")
    if tuning.c is not None:
        parts.append(f"c = {tuning.c:g}" + (" by DWCV" if tuning.candidates else ""))
    if tuning.iterations is not None:
        parts.append(_counted(tuning.iterations, "round"))
    parts.append(f"{_counted(result.shards, 'shard')} on {_counted(result.ranks, 'rank')}")
    return ", ".join(parts)


def _diagnostics(result: Result) -> list[tuple[str, str]]:
    found, rows = result.diagnostics, []
    if result.weights is not None:
        rows.append(("weights", result.weights))
    if found.n_clusters is not None:
        rows.append(("clusters", f"{found.n_clusters:,} of {result.cluster}"))
    if found.effective_sample_size is not None:
        rows.append(("effective sample", f"{found.effective_sample_size:,.0f} observed rows"))
    if result.n_observed == result.n_rows:
        return rows
    rows.append(("overlap", f"{found.unsupported_share:.1%} of the missing rows are unsupported"))
    if found.balance:
        worst = max(found.balance, key=lambda balance: abs(balance.before))
        text = f"worst gap {abs(worst.before):.3f} SD ({worst.covariate})"
        if worst.after is not None:
            text += f" before, {max(abs(b.after or 0.0) for b in found.balance):.3f} SD after"
        rows.append(("balance", text))
    return rows


def _table(entries: list[tuple[str, Group]] | list[tuple[str, Quantile]]) -> list[str]:
    places = decimals_for(min((e.std_error for _, e in entries if e.std_error), default=None))
    cells = []
    for name, entry in entries:
        numbers = entry.estimate, entry.std_error, *(entry.ci or (None, None))
        cells.append([name, *("-" if n is None else f"{n:.{places}f}" for n in numbers)])
    name_width = max(18, *(len(row[0]) for row in cells))
    width = max(len(cell) for row in cells for cell in row[1:])
    return [
        f"  {name:<{name_width}}  {point:>{width}}  {error:>{width}}  {low:>{width}} to {high:>{width}}"
        for name, point, error, low, high in cells
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
