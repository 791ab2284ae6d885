"""The examples of a Markdown page: reading them, running them, and comparing what they print.

A `console` block holds commands, each after a `$` and before its output, in which `...` stands for
the rest. A `python` block's output is the `text` block after it, if there is one. An `sh` block is
not run here, since it installs something or needs SLURM; see cluster/test_tutorial_jobs.py.
"""

import re
import shlex
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from support import command, python

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?")
_SEARCH_COUNTS = re.compile(r"[\d,]+ (term|round)s?")
_SHARE_OF_ERROR = 1 / 3
_BALANCE_SLACK = 0.01  # in standard deviations
_TIPPING_SLACK = 0.15  # An estimate that moves by a share of its error moves its tipping point too.
_EFFECTIVE_SLACK = 0.05  # as a share of the effective sample


@dataclass(frozen=True)
class Example:
    source: str
    is_python: bool
    shown: list[str]

    def printed(self, folder):
        """Its warnings and then its output, without the lines of progress."""
        if self.is_python:
            done = python("-c", self.source, cwd=folder)
        else:
            ranks, arguments = re.fullmatch(
                r"(?:mpiexec -n (\d+) )?mpi-impute (.*)", self.source
            ).groups()
            done = command(*shlex.split(arguments), ranks=ranks, cwd=folder)
        assert done.returncode == 0, f"{self.source}\n{done.stderr}"
        warnings = [line for line in done.stderr.splitlines() if line.startswith("warning")]
        return warnings + done.stdout.splitlines()


def blocks(page):
    """Each fenced block's language and text, with continued lines joined."""
    return _BLOCK.findall(re.sub(r" \\\n +", " ", (ROOT / page).read_text("utf-8")))


def examples(page):
    for (language, text), (next_language, next_text) in pairwise([*blocks(page), ("", "")]):
        if language == "python":
            yield Example(text, True, next_text.splitlines() if next_language == "text" else [])
        elif language == "console":
            for session in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                source, *shown = session.splitlines()
                yield Example(source, False, shown)


def mismatches(shown, printed):
    """Words and counts must be the same, but for those of terms and rounds. Estimates may move by
    a share of their standard error, so that tuning the search does not outdate the manual."""
    if shown[-1:] == ["..."]:
        shown, printed = shown[:-1], printed[: len(shown) - 1]
    if len(shown) != len(printed):
        return [("\n".join(shown), "\n".join(printed))]
    errors = [_numbers(line)[0] for line in shown if line.lstrip().startswith("standard error")]
    pairs = zip(shown, printed, strict=True)
    return [pair for pair in pairs if not _agree(*pair, errors[0] if errors else "0")]


def _agree(shown, printed, std_error):
    shown, printed = (_SEARCH_COUNTS.sub(r"\1s", line) for line in (shown, printed))
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", printed).split():
        return False
    return all(
        abs(float(ours) - float(theirs)) <= _slack(shown, ours, std_error)
        for ours, theirs in zip(_numbers(shown), _numbers(printed), strict=True)
    )


def _slack(line, number, std_error):
    label, decimals = line.lstrip(), [n for n in _numbers(line) if "." in n]
    is_tipping_point = "<0.001" in line and line.endswith(number)
    if is_tipping_point:
        return _TIPPING_SLACK * abs(float(number))
    if label.startswith("effective sample"):
        return _EFFECTIVE_SLACK * float(number)
    if label.startswith("balance"):
        return _BALANCE_SLACK
    if "." not in number or label.startswith(("rows", "complete-case mean")):
        return 0.0
    # An estimate comes with its own error and its interval, and a contrast with two figures more.
    is_table_row = len(decimals) in (4, 6)
    return _SHARE_OF_ERROR * float(decimals[1] if is_table_row else std_error)


def _numbers(line):
    return [number.replace(",", "") for number in _NUMBER.findall(line)]
