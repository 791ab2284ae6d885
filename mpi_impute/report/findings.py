"""The sections that give the answers: every estimate, and what could move them."""

from __future__ import annotations

from mpi_impute.report.charts import Row, dot_chart, legend
from mpi_impute.report.markup import Content, Markup, facts, section, tag
from mpi_impute.results.listing import Line, Listing, grouping, listings
from mpi_impute.results.records import Answer, Group, Interval, Sensitivity, Share, Shifted
from mpi_impute.results.summary import (
    Format,
    allowances,
    bias_caveat,
    counted,
    design_facts,
    format_to_show,
    further_cells,
    number_format,
    overview,
    percent,
)

_MAX_GROUPS = 200  # A chart has at most this many lines.
_MEANING_OF_ZERO = {"difference": "no difference", "coefficient": "no slope", "effect": "no effect"}


def title(result: Answer) -> tuple[str, str]:
    return "Mean of " if result.shares is None else "Shares of ", result.response


def headline(result: Answer) -> Markup:
    shown, found = number_format([result]), result.diagnostics
    figures = [
        ("Rows", f"{result.n_rows:,}"),
        ("Missing", percent(1 - result.n_observed / result.n_rows)),
    ]
    if result.shares is None:
        figures.append(("Standard error", shown(result.std_error)))
    if found.effective_sample_size is not None:
        figures.append(("Effective sample", f"{found.effective_sample_size:,.0f}"))
    words, name = title(result)
    design = [(what.capitalize(), text) for what, text in design_facts(result)]
    return tag(
        "header",
        tag("h1", words, tag("bdi", name)),
        _mean(result, shown) if result.shares is None else _shares(result),
        facts(figures, "dl.tiles"),
        tag("p.note", f"The standard error includes {allowances(result)}.")
        if result.shares is None and allowances(result)
        else None,
        facts(design) if design else None,
    )


def all_responses(result: Answer) -> Markup:
    """Show several responses in one table."""
    title, (header, *rows) = overview(result)
    table = tag(
        "table",
        tag("tr", (tag("th", cell) for cell in header)),
        (tag("tr", (tag("td", cell) for cell in row)) for row in rows),
    )
    return tag("header", tag("h1", title), tag("div.wide", table))


def _mean(result: Answer, shown: Format) -> Content:
    plain, interval = result.complete_case_mean, _between(result.ci, shown)
    whose = "all rows" if result.target is None else "the target"
    rows = [
        Row("Estimate", shown(result.estimate), result.estimate, result.ci, label_note=whose),
        Row("Complete-case mean", shown(plain), compared=plain, label_note="observed rows only"),
    ]
    return (
        tag("p.answer", tag("strong", shown(result.estimate)), f" {_level(result)} {interval}"),
        tag("p", _story(result), None if result.is_complete else _effect(result, shown)),
        None if result.is_complete else dot_chart(rows),
    )


def _shares(result: Answer) -> Content:
    return tag("p", _story(result)), _chart(result, listings(result)[0])


def _story(result: Answer) -> Content:
    name, n_missing = tag("b", result.response), result.n_rows - result.n_observed
    if result.is_complete:
        return "No value of ", name, " is missing, so nothing was imputed."
    where = f"missing in {n_missing:,} of {result.n_rows:,} rows"
    if result.target is not None:
        where = f"known in {result.n_observed:,} rows of the sample, and in none of the target's"
    return (
        "The value of ",
        name,
        f" is {where}. The estimate fills those in from observed rows that are alike in "
        f"{counted(len(result.covariates), 'other column')}. ",
        "They are then shifted, as said below. " if result.shift else None,
        (caveat := bias_caveat(result)) and f"{caveat} ",
    )


def _effect(result: Answer, shown: Format) -> str:
    plain = "Leaving the missing rows out" if result.target is None else "The sample alone"
    gap = result.complete_case_mean - result.estimate
    if result.ci[0] <= result.complete_case_mean <= result.ci[1]:
        return f"{plain} gives much the same answer."
    return f"{plain} gives a mean that is {shown(abs(gap))} {'higher' if gap > 0 else 'lower'}."


def further(result: Answer) -> Content:
    """Chart each kind of estimate that has no section of its own."""
    return [
        section(listing.title, _chart(result, listing))
        for listing in listings(result)[result.shares is not None :]
        if listing.estimand != "mean"
        and not (listing.estimand == "quantile" and listing.lines[0].group is None)
    ]


def _chart(result: Answer, listing: Listing) -> Content:
    lines = listing.lines[:_MAX_GROUPS]
    rest = len(listing.lines) - _MAX_GROUPS
    is_compared = listing.estimand == "share" and not result.is_complete

    def row(line: Line, shown: Format) -> Row:
        entry = line.entry
        plain = entry.complete_case_mean if is_compared and isinstance(entry, Share) else None
        interval = _between(entry.ci, shown)
        cells = further_cells(listing, line).items()
        note = "; ".join(f"{heading} {cell}" for heading, cell in cells if cell != "-") or None
        text = shown(entry.estimate)
        return Row(line.label, text, entry.estimate, entry.ci, plain, note, interval)

    shown = number_format(line.entry for line in lines)
    rows = [row(line, shown) for line in lines]
    constant = None
    if listing.estimand == "coefficient":  # the constant would dwarf the slopes
        first = rows.pop(0)
        constant = tag("p.note", f"The constant is {first.text} ({first.text_note}).")
    zero = _MEANING_OF_ZERO.get(listing.estimand)
    return (
        legend(
            point=f"estimate, with its {_level(result)}",
            compared="observed rows only" if is_compared else None,
            rule=zero,
        ),
        dot_chart(rows, rule=0.0 if zero else None),
        constant,
        tag("p.note", f"The JSON result has {rest:,} more.") if rest > 0 else None,
    )


def subgroups(result: Answer) -> Content:
    if result.groups is None or result.shares is not None:
        return None
    by_size = sorted(result.groups, key=lambda group: -group.n_rows)
    largest = {id(group) for group in by_size[:_MAX_GROUPS]}
    groups = [group for group in result.groups if id(group) in largest]
    shown, is_complete = number_format(groups), result.is_complete

    def row(group: Group) -> Row:
        size = f"{group.n_observed:,} of {group.n_rows:,} observed"
        if group.estimate is None:
            return Row(group.group, "no estimate", label_note=size)
        plain = None if is_complete else group.complete_case_mean
        text, interval = shown(group.estimate), _between(group.ci, shown)
        return Row(group.group, text, group.estimate, group.ci, plain, size, interval)

    left_out = f"These are the {len(groups)} largest of {len(result.groups):,} groups. "
    return section(
        f"By {grouping(result)}",
        legend(
            point=f"estimate, with its {_level(result)}",
            compared=None if is_complete else "complete-case mean",
            rule="overall estimate",
        ),
        dot_chart([*map(row, groups)], rule=result.estimate),
        tag("p.note", left_out, "The JSON result has all of them.")
        if len(groups) < len(result.groups)
        else None,
    )


def quantiles(result: Answer) -> Content:
    if result.quantiles is None:
        return None
    shown = number_format(result.quantiles)
    rows = [
        Row(
            f"{100 * q.q:g}%" + (" (median)" if q.q == 0.5 else ""),
            shown(q.estimate),
            q.estimate,
            q.ci,
            text_note=_between(q.ci, shown),
        )
        for q in result.quantiles
    ]
    return section(
        "Quantiles",
        tag(
            "p",
            "The value of ",
            tag("b", result.response),
            " that each share of all rows, observed or missing, lies at or below.",
        ),
        legend(point=f"estimate, with its {_level(result)}"),
        dot_chart(rows),
    )


def sensitivity(result: Answer) -> Content:
    """Plot each estimate that was asked for against a shift of the missing responses."""
    if not result.sensitivity:
        return None
    spread = result.diagnostics.observed_sd
    scale = (
        f"For scale, the observed values have a standard deviation of "
        f"{number_format([result])(spread)}."
    )
    if result.sensitivity[0].in_log_odds:
        scale = "Each shift is in log odds: 1 higher multiplies the odds of a 1 by 2.7."
    rows = "" if result.shift_where is None else f" where {result.shift_where}"
    return section(
        "Sensitivity: what if the missing values are different?",
        tag(
            "p",
            "Imputation assumes that among rows that are otherwise alike, missing values are no "
            "higher or lower than observed ones. The data cannot test that. Here the missing "
            f"values{rows} differ from their imputations by some amount. ",
            scale,
        ),
        (_curve(result, curve) for curve in result.sensitivity),
    )


def _curve(result: Answer, curve: Sensitivity) -> Content:
    half_widths = [(point.ci[1] - point.ci[0]) / 4 for point in curve.points]
    shown = format_to_show(max(abs(point.estimate) for point in curve.points), half_widths)

    def row(point: Shifted) -> Row:
        direction = "higher" if point.shift > 0 else "lower"
        label = f"{abs(point.shift):.12g} {direction}" if point.shift else "As imputed"
        note = _between(point.ci, shown)
        return Row(label, shown(point.estimate), point.estimate, point.ci, text_note=note)

    rows = [*map(row, curve.points)]
    if curve.estimand == "mean":
        share = result.diagnostics.missing_share
        is_proportional = not curve.in_log_odds and result.shift_where is None
        moves = "The mean moves by ", tag("b", f"{share:.3g} times that amount"), "."
        return tag("p", moves) if is_proportional else None, dot_chart(rows, rule=result.estimate)
    outcome = "No shift brings its interval to the edge of 0."
    if curve.tipping_point is not None:
        unit = " in log odds" if curve.in_log_odds else ""
        outcome = f"Its interval just touches 0 at a shift of {curve.tipping_point:+.3g}{unit}."
    return (
        tag("h3", f"The {curve.estimand} ", tag("bdi", curve.label)),
        tag("p", outcome),
        dot_chart(rows, rule=0.0),
    )


def _level(result: Answer) -> str:
    return f"{100 * result.level:g}% interval"


def _between(interval: Interval | None, shown: Format) -> str:
    return "no interval" if interval is None else " to ".join(map(shown, interval))
