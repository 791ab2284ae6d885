"""The page, from top to bottom."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from mpi_impute.report import checks, draws, findings, provenance
from mpi_impute.report.markup import Content, Markup, tag
from mpi_impute.results.listing import shown_answers
from mpi_impute.results.records import Answer

# The policy makes the browser hold the page to its promise: no scripts, and nothing fetched.
_META = Markup(
    '<meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" """
    """content="default-src 'none'; style-src 'unsafe-inline'">"""
)


def render_report(result: Answer, command: str, inputs: Sequence[Path]) -> str:
    """Return the page as HTML. `command` runs the job again, and `inputs` are its files."""
    answers = shown_answers(result)
    title = "; ".join("".join(findings.title(answer)) for answer in answers)
    first = findings.headline(answers[0]) if len(answers) == 1 else findings.all_responses(result)
    parts = [
        (findings.headline(answer) if len(answers) > 1 else None, _response(answer))
        for answer in answers
    ]
    rerun = provenance.rerun(result, command, inputs)
    return render_page(title, (first, checks.warnings(result), parts, rerun))


def render_page(title: str, content: Content) -> str:
    """Return a whole self-contained page with this content."""
    style = Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = tag("head", _META, tag("title", title), tag("style", style))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', tag('main', content)), lang='en')}\n"


def _response(answer: Answer) -> Content:
    return (
        findings.subgroups(answer),
        findings.quantiles(answer),
        findings.further(answer),
        checks.arms(answer),
        checks.balance(answer),
        checks.overlap(answer),
        draws.comparison(answer.response, answer.draws),
        findings.sensitivity(answer),
        provenance.model(answer),
    )
