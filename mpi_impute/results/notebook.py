"""A result as a notebook shows it: a small table of each kind of estimate, and the warnings."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from mpi_impute.results.listing import shown_answers, with_mean
from mpi_impute.results.records import Answer
from mpi_impute.results.summary import (
    beyond_overview,
    facts,
    overview,
    printable,
    shared_facts,
    table_of,
    warning_lines,
)


def as_html(result: Answer) -> str:
    is_several = result.responses is not None
    parts = [_table(*overview(result))] if is_several else []
    for listing in beyond_overview(result) if is_several else with_mean(*shown_answers(result)):
        cells, rest = table_of(listing, result.level)
        parts.append(_table(listing.title, cells))
        parts += [f"<p>{_text(rest)}</p>"] if rest else []
    pairs = shared_facts(result) if is_several else facts(result)
    said = "; ".join(f"{name}: {value}" for name, value in pairs)
    parts.append(f"<p><small>{_text(said)}</small></p>")
    parts += [f"<p>⚠ {_text(line)}</p>" for line in warning_lines(result)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(title: str, cells: list[list[str]]) -> str:
    header, *rows = cells
    body = _row("th", header) + "".join(_row("td", row) for row in rows)
    return f"<table><caption><b>{_text(title)}</b></caption>{body}</table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"


def _text(text: str) -> str:
    return escape(printable(text))
