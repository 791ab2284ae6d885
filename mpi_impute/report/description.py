"""The page of `describe`: a table's columns, and a picture of its patterns of missing values."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from mpi_impute.phrases import abridged
from mpi_impute.report import checks, provenance
from mpi_impute.report.markup import Content, Markup, facts, section, tag
from mpi_impute.report.page import render_page
from mpi_impute.results.description import ColumnDescription, Description, Pattern

_MAX_PICTURED = 30  # More columns than this would not fit the page's width.
_ORDER_SHOWN = 6


def render_description(found: Description, command: str, inputs: Sequence[Path]) -> str:
    """Return the page as HTML. `command` runs the job again, and `inputs` are its files."""
    incomplete = [column for column in found.columns if column.n_missing]
    tiles = [
        ("Rows", f"{found.n_rows:,}"),
        ("Columns", f"{len(found.columns):,}"),
        ("Incomplete columns", f"{len(incomplete):,}"),
        ("Complete rows", found.share(found.n_complete)),
    ]
    body = (
        tag(
            "header",
            tag("h1", "A first look at ", tag("bdi", found.name)),
            facts(tiles, "dl.tiles"),
        ),
        _patterns(found, incomplete),
        checks.notices(found.warnings, "Worth checking"),
        section("Columns", _columns(found)),
        section(
            "Run it again",
            tag("pre", tag("code", command)),
            facts(
                [
                    ("Inputs", provenance.input_files(inputs)),
                    ("Version", f"mpi-impute {found.version}"),
                ]
            ),
        ),
    )
    return render_page(f"A first look at {found.name}", body)


def _patterns(found: Description, incomplete: Sequence[ColumnDescription]) -> Content:
    if not incomplete:
        return section("Patterns of missing values", tag("p", found.verdict))
    # From the fullest column to the emptiest, a monotone table shows as a staircase.
    pictured = sorted(incomplete, key=lambda column: column.n_missing or 0)[-_MAX_PICTURED:]
    largest = found.patterns[0].n_rows

    def row(pattern: Pattern) -> Markup:
        cells = (
            tag("td.missing", title=f"{column.name}: missing")
            if column.name in pattern.columns
            else tag("td.observed", title=f"{column.name}: observed")
            for column in pictured
        )
        count = f"{pattern.n_rows:,}", tag("small", found.share(pattern.n_rows))
        return tag(
            "tr", cells, tag("td.count", count), tag("td.meter", _bar(pattern.n_rows / largest))
        )

    heads = [
        tag("th", tag("span", column.name), title=column.name, scope="col") for column in pictured
    ]
    header = tag("tr", heads, tag("th.count", "rows", scope="col"), tag("td.meter"))
    notes = []
    if others := found.n_rows - sum(pattern.n_rows for pattern in found.patterns):
        notes.append(f"Rarer patterns make up the other {others:,} rows ({found.share(others)}).")
    if len(pictured) < len(incomplete):
        notes.append(
            f"These are the {len(pictured)} emptiest of {len(incomplete):,} incomplete columns."
        )
    return section(
        "Patterns of missing values",
        tag("p", found.verdict),
        tag(
            "p.legend", (tag("span", tag(f"i.{state}"), state) for state in ("observed", "missing"))
        ),
        tag("div.wide", tag("table.patterns", header, map(row, found.patterns))),
        tag("p.note", " ".join(notes)) if notes else None,
    )


def _columns(found: Description) -> Content:
    def row(column: ColumnDescription) -> Markup:
        missing: Content = None
        if column.n_missing:
            share = column.n_missing / found.n_rows
            missing = f"{column.n_missing:,} ({found.share(column.n_missing)})", _bar(share)
        remarks = [
            f"{what}: {text}"
            for what, text in (
                ("order", abridged(column.order, _ORDER_SHOWN, " < ")),
                ("declared missing", abridged(column.declared_missing, _ORDER_SHOWN)),
            )
            if text
        ]
        codes = ", ".join(column.suspected_codes)
        return tag(
            "tr",
            tag("th", tag("bdi", column.name), _small(column.label), scope="row"),
            tag("td", column.kind, _small(column.stored_as)),
            tag("td.share", missing),
            tag(
                "td",
                tag("bdi", column.values),
                map(_small, remarks),
                tag("small.suspect", f"suspected codes: {codes}") if codes else None,
            ),
        )

    header = tag(
        "tr",
        (tag("th", text, scope="col") for text in ("Column", "Taken for", "Missing", "Values")),
    )
    return tag("div.wide", tag("table.columns", header, map(row, found.columns)))


def _small(text: str | None) -> Content:
    return tag("small", text) if text else None


def _bar(share: float) -> Markup:
    return tag("div.track", tag("div", style=f"width: {100 * share:.1f}%"))
