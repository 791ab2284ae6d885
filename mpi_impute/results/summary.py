"""The result in a few lines, for people."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import floor, log10
from unicodedata import category, combining, east_asian_width

from mpi_impute.results.listing import Entry, Listing, listings, shown_answers
from mpi_impute.results.records import Answer, Group

Format = Callable[[float | None], str]
_MAX_LINES = 50  # A longer table is cut short, and points to the JSON result.
_NAME_WIDTH = 18
_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in several scripts


def number_format(entries: Iterable[Entry]) -> Format:
    """Choose one format for these estimates, which shows three digits of the smallest error."""
    entries = list(entries)
    size = max((abs(entry.estimate or 0.0) for entry in entries), default=0.0)
    return format_to_show(size, [entry.std_error for entry in entries])


def format_to_show(size: float, spreads: Iterable[float | None]) -> Format:
    """Choose a format for numbers up to this size, with three digits of the smallest spread."""
    errors = [spread for spread in spreads if spread and spread > 1e-15 * size]
    step = floor(log10(min(errors, default=size or 1.0)))
    digits = floor(log10(max([size, *errors]) or 1.0))
    if -7 <= step <= 11 and digits < 15:
        spec = f"z.{0 if step >= 3 else max(2, 2 - step)}f"
    else:
        spec = f"z.{digits - step + 2}e"
    return lambda value: "-" if value is None else format(value, spec)


def percent(share: float) -> str:
    """Write a share to a tenth of a percent, but never round it to 0% or to 100%."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    return "over 99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Escape the control characters in users' text, so that it cannot drive a terminal."""
    return "".join(
        c
        if c.isprintable() or c in _JOINERS or category(c) == "Zs"
        else c.encode("unicode_escape").decode()
        for c in text
    )


def describe_method(result: Answer) -> str:
    tuning = result.tuning
    parts = [result.method + (" (the paper's rules)" if result.paper else "")]
    if result.basis is not None:
        parts.append(f"{result.basis} basis of {counted(tuning.basis_size or 0, 'term')}")
    if tuning.c is not None:
        parts.append(f"c = {tuning.c:g}" + (" by DWCV" if tuning.candidates else ""))
    if tuning.iterations is not None:
        parts.append(counted(tuning.iterations, "round"))
    ranks = counted(result.ranks, "rank")
    if result.method == "kdi" or (result.method == "sdi" and result.paper) or tuning.candidates:
        return ", ".join([*parts, f"{counted(result.shards, 'shard')} on {ranks}"])
    return ", ".join([*parts, ranks])


def bias_caveat(result: Answer) -> str | None:
    """Return the caveat for a method that does not adapt to the table, or else None."""
    is_fixed = result.paper or result.basis in ("linear", "polynomial")
    if not is_fixed or result.is_complete:
        return None
    rule = "the paper's fixed rules" if result.paper else "a fixed basis"
    return f"The interval does not allow for the bias of {rule}."


def summarise(result: Answer, with_warnings: bool) -> str:
    parts = ["\n".join(map(printable, _lines(answer))) for answer in shown_answers(result)]
    if with_warnings and (warnings := warning_lines(result)):
        parts.append("\n".join(warnings))
    return "\n\n".join(parts)


def warning_lines(result: Answer) -> list[str]:
    """Word each warning once, with the names of its responses unless it concerns them all."""
    answers = result.responses or [result]
    lines = []
    for notice in dict.fromkeys(notice for answer in answers for notice in answer.warnings):
        names = [answer.response for answer in answers if notice in answer.warnings]
        about = "" if len(names) == len(answers) else f" ({', '.join(names)})"
        lines.append(printable(f"warning [{notice.code}]{about}: {notice.message}"))
    return lines


def _lines(result: Answer) -> list[str]:
    blocks = [[own.title, *_aligned(*table_of(own, result.level))] for own in listings(result)]
    rows = facts(result)
    if result.shares is None:
        blocks.insert(0, [f"Mean of {result.response}"])
        rows = [*_headline(result), *rows]
    else:
        blocks[0].append("")
    blocks[0] += [f"  {name:<{_NAME_WIDTH}}  {value}" for name, value in rows]
    if caveat := bias_caveat(result):
        blocks[0].append(f"  {caveat}")
    return [line for block in blocks for line in ("", *block)][1:]


def _headline(result: Answer) -> list[tuple[str, str]]:
    shown = number_format([result])
    allowance = result.diagnostics.extrapolation_error
    widened = f", with {shown(allowance)} for extrapolation" if allowance else ""
    return [
        ("estimate", shown(result.estimate)),
        ("standard error", shown(result.std_error) + widened),
        (f"{100 * result.level:g}% interval", " to ".join(map(shown, result.ci))),
        ("complete-case mean", shown(result.complete_case_mean)),
    ]


def design_facts(result: Answer) -> list[tuple[str, str]]:
    """List the parts of the survey design, as (name, text)."""
    found = result.diagnostics
    target = result.target
    rows = []
    if result.where is not None:
        rows.append(("where", result.where))
    if target is not None:
        weighted = "" if target.weights is None else f", weighted by {target.weights}"
        rows.append(("target", f"{counted(target.n_rows, 'row')} of {target.name}{weighted}"))
    for name, column in ("weights", result.weights), ("strata", result.strata):
        rows += [] if column is None else [(name, f"column {column}")]
    if found.n_clusters is not None:
        rows.append(("clusters", f"{found.n_clusters:,}, from column {result.cluster}"))
    if result.fpc is not None:
        rows.append(("population counts", f"column {result.fpc}"))
    if result.replicate_weights is not None:
        count = len(result.replicate_weights)
        rows.append(("replicate weights", f"{count:,} columns, {result.replicate_type}"))
    if result.degrees_of_freedom is not None:
        rows.append(("degrees of freedom", f"{result.degrees_of_freedom:,}"))
    is_survey = result.weights is not None or result.degrees_of_freedom is not None
    if is_survey and found.design_effect is not None and result.shares is None:
        rows.append(("design effect", f"{found.design_effect:.2f}"))
    return rows


def facts(result: Answer) -> list[tuple[str, str]]:
    """List what the estimates rest on, as (name, text)."""
    found = result.diagnostics
    is_complete = result.is_complete
    missing = percent((result.n_rows - result.n_observed) / result.n_rows)
    rows = [
        ("rows", f"{result.n_rows:,}, of which {result.n_observed:,} observed ({missing} missing)"),
        ("method", describe_method(result)),
        *design_facts(result),
    ]
    if found.effective_sample_size is not None and (result.weights is not None or not is_complete):
        rows.append(("effective sample", f"{found.effective_sample_size:,.0f} observed rows"))
    if is_complete:
        return rows
    unsupported = percent(found.unsupported_share) if found.unsupported_share else "none"
    whose = "missing" if result.target is None else "target's"
    rows.append(("overlap", f"{unsupported} of the {whose} rows found unsupported"))
    if found.balance:
        worst = max(found.balance, key=lambda balance: abs(balance.before))
        text = f"worst gap {abs(worst.before):.3f} SD ({worst.covariate})"
        if worst.after is not None:
            text += f" before, {max(abs(b.after or 0.0) for b in found.balance):.3f} SD after"
        rows.append(("balance", text))
    return rows


def table_of(listing: Listing, level: float) -> tuple[list[list[str]], str | None]:
    """Return the cells of a header and of the first lines, and a note on any lines left out."""
    lines = listing.lines[:_MAX_LINES]
    rest = len(listing.lines) - _MAX_LINES
    shown = number_format(line.entry for line in lines)
    widest = max((len(shown(line.entry.ci[1])) for line in lines if line.entry.ci), default=0)
    rows = [[listing.heading, "estimate", "std. error", f"{100 * level:g}% interval"]]
    for line in lines:
        entry = line.entry
        ends = f"{shown(entry.ci[0])} to {shown(entry.ci[1]):>{widest}}" if entry.ci else "-"
        rows.append([printable(line.label), shown(entry.estimate), shown(entry.std_error), ends])
        if isinstance(entry, Group):
            rows[0][4:] = "rows", "observed"
            rows[-1] += f"{entry.n_rows:,}", f"{entry.n_observed:,}"
    return rows, f"and {rest:,} more in the JSON result" if rest > 0 else None


def _aligned(rows: list[list[str]], note: str | None) -> list[str]:
    """Lay out a table with its names flush left and its numbers flush right."""
    name_width, *widths = (max(map(_width, column)) for column in zip(*rows, strict=True))
    lines = [
        f"  {name}{' ' * (name_width - _width(name))}"
        + "".join(f"  {cell:>{width}}" for cell, width in zip(cells, widths, strict=True))
        for name, *cells in rows
    ]
    return lines if note is None else [*lines, f"  {note}"]


def _width(text: str) -> int:
    """Count the columns that the text takes in a terminal."""
    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in text)
