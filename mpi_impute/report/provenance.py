"""The sections that say how the answers were reached, and how to reach them again."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from mpi_impute.report.markup import Content, facts, folded, section, tag
from mpi_impute.results.records import Answer
from mpi_impute.results.summary import counted, describe_method

# Terms and input files beyond these counts are folded away.
_FIRST_TERMS = 40
_FIRST_INPUTS = 8
_LIBRARIES = "numpy", "scipy", "numba", "h5py", "pyarrow", "mpi4py"
# For each sign that a term may hold, this gives an example and its meaning.
_NOTATION = {
    "×": ("a × b", "the effect of one depends on the other"),
    "^": ("a^2", "a times itself, which lets the effect curve"),
    "[": ("[condition]", "1 in the rows that meet the condition, and 0 in the others"),
    " above ": ("(a above 5)", "how far a is past 5, which lets its slope change there"),
    " below ": ("(a below 5)", "how far a falls short of 5, which lets its slope change there"),
    "normal score of": ("normal score of a", "the rank of a, spread out like a bell curve"),
    "direction(": ("direction(…)", "a blend of columns, each in standard deviations"),
    "odds along": ("odds along a", "the odds of being missing, as they grow with a"),
}


def model(result: Answer) -> Content:
    if result.is_complete:
        return None
    columns = tag("p", "The columns used: ", ", ".join(result.covariates), ".")
    if (terms := result.tuning.terms) is None:
        source = "observed values" if result.paper else "a regression's errors in observed rows"
        where = "its own shard of the table" if result.method == "kdi" else "the whole table"
        text = f"Each missing value was imputed by averaging {source} near it, within {where}."
        return section("How the values were imputed", tag("p", text), columns)

    origin = "They were fixed in advance."
    if result.basis == "adaptive":
        origin = (
            "Each column came first. Curves, steps and interactions were then added for as long "
            "as they helped to predict either the value or whether it is missing."
        )
    key = [pair for sign, pair in _NOTATION.items() if any(sign in term for term in terms)]
    items = [tag("li", term) for term in terms]
    first, rest = items[:_FIRST_TERMS], items[_FIRST_TERMS:]
    return section(
        "How the values were imputed",
        tag("p", f"By a regression on a basis of {counted(len(terms), 'term')}. ", origin),
        columns,
        tag("ul.terms", first),
        folded(counted(len(rest), "more term"), tag("ul.terms", rest)) if rest else None,
        folded("How to read the terms", facts(key)) if key else None,
    )


def rerun(result: Answer, command: str, inputs: Sequence[Path]) -> Content:
    versions = [f"mpi-impute {result.version}", f"Python {platform.python_version()}"]
    return section(
        "Run it again",
        tag("pre", tag("code", command)),
        facts(
            [
                ("Inputs", input_files(inputs)),
                ("Method", describe_method(result)),
                ("Seed", str(result.seed)),
                ("Versions", ", ".join([*versions, *filter(None, map(_version, _LIBRARIES))])),
                ("Run", f"{_time(datetime.now(UTC))}, in {result.timings.total:,.1f} s"),
            ]
        ),
    )


def input_files(inputs: Sequence[Path]) -> Content:
    if not inputs:
        return "arrays in memory"
    files = [tag("li", _file(path)) for path in inputs]
    first, rest = files[:_FIRST_INPUTS], files[_FIRST_INPUTS:]
    return tag("ul", first), folded(
        counted(len(rest), "more file"), tag("ul", rest)
    ) if rest else None


def _file(path: Path) -> Content:
    name = tag("code", str(path.absolute()))
    try:
        status = path.stat()
    except OSError:  # on a disk that only another rank sees
        return name
    changed = _time(datetime.fromtimestamp(status.st_mtime, UTC))
    return name, tag("small", f"{status.st_size:,} bytes, last changed {changed}")


def _version(library: str) -> str | None:
    try:
        return f"{library} {metadata.version(library)}"
    except metadata.PackageNotFoundError:
        return None


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
