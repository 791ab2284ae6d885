"""The result in a few lines, for people."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import exp, floor, log10
from unicodedata import category, combining, east_asian_width

from mpi_impute.errors import Notice
from mpi_impute.results.listing import (
    Entry,
    Line,
    Listing,
    grouping,
    listings,
    shown_answers,
    with_mean,
)
from mpi_impute.results.records import Answer, Arm, Coefficient, Difference, Effect, Group

Format = Callable[[float | None], str]
_MAX_LINES = 50  # A longer table is cut short, and points to the JSON result.
_MAX_SIDE_BY_SIDE = 8  # With more groups than this, each response gets its own table of them.
_MAX_EXPONENT = 700.0  # The exponential of anything larger overflows.
_MAX_DIGITS = 12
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


def round_number(value: float) -> float:
    """Return the smallest of 1, 2 or 5 times a power of ten that is no less than the value."""
    unit = 10.0 ** floor(log10(value))
    return next(unit * k for k in (1, 2, 5, 10) if unit * k >= value * (1 - 1e-9))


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
    lines = _lines_of_several(result) if result.responses else _lines(*shown_answers(result))
    parts = ["\n".join(map(printable, lines))]
    if with_warnings and (warnings := warning_lines(result)):
        parts.append("\n".join(warnings))
    return "\n\n".join(parts)


def distinct_warnings(result: Answer) -> list[tuple[Notice, str]]:
    """List each warning once, with the names of its responses unless it concerns them all."""
    answers = result.responses or [result]
    found = []
    for notice in dict.fromkeys(notice for answer in answers for notice in answer.warnings):
        names = [answer.response for answer in answers if notice in answer.warnings]
        found.append((notice, "" if len(names) == len(answers) else ", ".join(names)))
    return found


def warning_lines(result: Answer) -> list[str]:
    return [
        printable(f"warning [{notice.code}]{names and f' ({names})'}: {notice.message}")
        for notice, names in distinct_warnings(result)
    ]


def overview(result: Answer) -> tuple[str, list[list[str]]]:
    """Return the title and the cells of one table for all responses, with groups side by side."""
    answers = shown_answers(result)
    groups = [group.group for group in answers[0].groups or ()] if _is_side_by_side(result) else []
    rows = [["response", "estimate", "std. error", f"{100 * result.level:g}% interval", "observed"]]
    rows[0] += groups
    for answer in answers:
        by_label: dict[str, dict[str | None, Entry]] = {}
        for listing in with_mean(answer):
            for line in listing.lines if listing.estimand in ("mean", "share") else ():
                label = answer.response if line.term is None else f"{answer.response}: {line.term}"
                by_label.setdefault(label, {})[line.group] = line.entry
        for label, entries in by_label.items():
            whole = entries[None]
            shown = number_format([whole])
            ends = " to ".join(map(shown, whole.ci)) if whole.ci else "-"
            row = [label, shown(whole.estimate), shown(whole.std_error), ends]
            row.append(f"{answer.n_observed:,}")
            for own in map(entries.get, groups):
                row.append(f"{shown(own.estimate)} ({shown(own.std_error)})" if own else "-")
            rows.append([printable(cell) for cell in row])
    title = f"Estimates for {len(answers)} responses"
    by_group = f", and by {grouping(result)} with standard errors in brackets"
    return title + (by_group if groups else ""), [[*map(printable, rows[0])], *rows[1:]]


def beyond_overview(result: Answer) -> list[Listing]:
    """List the estimates of several responses that their overview lacks."""
    found = [listing for answer in shown_answers(result) for listing in listings(answer)]
    return [
        listing
        for listing in found
        if listing.estimand not in ("mean", "share")
        or (listing.lines[0].group is not None and not _is_side_by_side(result))
    ]


def shared_facts(result: Answer) -> list[tuple[str, str]]:
    """List what the estimates of all the responses rest on, as (name, text)."""
    of_each = (design_facts(answer) for answer in result.responses or ())
    common = set(design_facts(result)).intersection(*of_each)
    design = [fact for fact in design_facts(result) if fact in common]
    return [("rows", f"{result.n_rows:,}"), *design]


def _is_side_by_side(result: Answer) -> bool:
    return len(result.groups or ()) <= _MAX_SIDE_BY_SIDE


def _lines_of_several(result: Answer) -> list[str]:
    title, cells = overview(result)
    lines = [title, *_aligned(cells, None), ""]
    lines += [f"  {name:<{_NAME_WIDTH}}  {value}" for name, value in shared_facts(result)]
    caveats = dict.fromkeys(map(bias_caveat, result.responses or ()))
    lines += [f"  {caveat}" for caveat in caveats if caveat]
    for listing in beyond_overview(result):
        lines += ["", listing.title, *_aligned(*table_of(listing, result.level))]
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


def allowances(result: Answer) -> str:
    """Name the parts of the mean's standard error that are not due to chance, if it has any."""
    found, shown = result.diagnostics, number_format([result])
    parts = {"extrapolation": found.extrapolation_error, "bias": found.bias_error}
    return " and ".join(f"{shown(size)} for {name}" for name, size in parts.items() if size)


def _headline(result: Answer) -> list[tuple[str, str]]:
    shown = number_format([result])
    widened = f", with {allowances(result)}" if allowances(result) else ""
    return [
        ("estimate", shown(result.estimate)),
        ("standard error", shown(result.std_error) + widened),
        (f"{100 * result.level:g}% interval", " to ".join(map(shown, result.ci))),
        ("complete-case mean", shown(result.complete_case_mean)),
    ]


def design_facts(result: Answer) -> list[tuple[str, str]]:
    """List the parts of the survey design and any shift, as (name, text)."""
    found = result.diagnostics
    target = result.target
    rows = []
    if result.where is not None:
        rows.append(("where", result.where))
    if target is not None:
        weighted = "" if target.weights is None else f", weighted by {target.weights}"
        exact = ", taken as exact" if target.exact else ""
        rows.append(
            ("target", f"{counted(target.n_rows, 'row')} of {target.name}{weighted}{exact}")
        )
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
    if result.shift or result.shift_where is not None:
        rows.append(("shift", _describe_shift(result)))
    is_survey = result.weights is not None or result.degrees_of_freedom is not None
    if is_survey and found.design_effect is not None and result.shares is None:
        rows.append(("design effect", f"{found.design_effect:.2f}"))
    return rows


def _describe_shift(result: Answer) -> str:
    rows = "" if result.shift_where is None else f" where {result.shift_where}"
    if not result.shift:
        return f"none; tipping points are for the missing responses{rows}"
    is_log_odds = any(curve.in_log_odds for curve in result.sensitivity or ())
    return f"{result.shift:+g}{' in log odds' * is_log_odds}, for the missing responses{rows}"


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
    further = [further_cells(listing, line) for line in lines]
    for heading in further[0]:
        column = [cells[heading] for cells in further]
        if set(column) != {"-"}:
            for row, cell in zip(rows, [heading, *column], strict=True):
                row.append(cell)
    return rows, f"and {rest:,} more in the JSON result" if rest > 0 else None


def further_cells(listing: Listing, line: Line) -> dict[str, str]:
    """Return what this kind of estimate shows beside its interval, by heading."""
    entry = line.entry
    if isinstance(entry, Group):
        return {"rows": f"{entry.n_rows:,}", "observed": f"{entry.n_observed:,}"}
    if isinstance(entry, Arm):
        worst = max((abs(own.after or 0.0) for own in entry.balance or ()), default=None)
        unsupported = entry.unsupported_share
        return {
            "observed": f"{entry.n_observed:,}",
            "effective": f"{entry.effective_sample_size:,.0f}",
            "unsupported": percent(unsupported) if unsupported else "-",
            "worst gap": "-" if worst is None else f"{worst:.2f} SD",
        }
    if not isinstance(entry, Difference | Coefficient | Effect):
        return {}
    cells = {"p": _p_value(entry.p_value)}
    if listing.ratio is not None and isinstance(entry, Coefficient):
        # The error of a logarithm is the ratio's relative error, and so sets its digits.
        digits = int(
            min(
                max(2 - floor(log10(entry.std_error if entry.std_error > 0 else 1)), 3), _MAX_DIGITS
            )
        )
        ratios = (exp(min(value, _MAX_EXPONENT)) for value in (entry.estimate, *entry.ci))
        ratio, low, high = (f"{own:#.{digits}g}".removesuffix(".") for own in ratios)
        is_constant = line is listing.lines[0]
        cells[listing.ratio] = "-" if is_constant else f"{ratio} ({low} to {high})"
    tipping = entry.tipping_point
    return cells | {"tipping point": "-" if tipping is None else f"{tipping:+.3g}"}


def _p_value(p: float | None) -> str:
    if p is None:
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _aligned(rows: list[list[str]], note: str | None) -> list[str]:
    """Lay out a table with its names flush left and its numbers flush right."""
    name_width, *widths = (max(map(text_width, column)) for column in zip(*rows, strict=True))
    lines = [
        f"  {name}{' ' * (name_width - text_width(name))}"
        + "".join(f"  {cell:>{width}}" for cell, width in zip(cells, widths, strict=True))
        for name, *cells in rows
    ]
    return lines if note is None else [*lines, f"  {note}"]


def text_width(text: str) -> int:
    """Count the columns that the text takes in a terminal."""
    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in text)
