"""A result as a notebook shows it: a small table of each kind of estimate, and the warnings."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from mpi_impute.results.listing import shown_answers, with_mean
from mpi_impute.results.records import Answer
from mpi_impute.results.summary import facts, printable, table_of, warning_lines


def as_html(result: Answer) -> str:
    parts = []
    for answer in shown_answers(result):
        for listing in with_mean(answer):
            (header, *rows), rest = table_of(listing, answer.level)
            body = _row("th", header) + "".join(_row("td", row) for row in rows)
            parts.append(f"<table><caption><b>{_text(listing.title)}</b></caption>{body}</table>")
            parts += [f"<p>{_text(rest)}</p>"] if rest else []
        said = "; ".join(f"{name}: {value}" for name, value in facts(answer))
        parts.append(f"<p><small>{_text(said)}</small></p>")
    parts += [f"<p>⚠ {_text(line)}</p>" for line in warning_lines(result)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"


def _text(text: str) -> str:
    return escape(printable(text))
