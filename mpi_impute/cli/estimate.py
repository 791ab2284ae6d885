"""`mpi-impute estimate`."""

from __future__ import annotations

import argparse
import re
import shlex
import sys
from typing import TYPE_CHECKING, Any

from mpi_impute.cli.completion_flags import add_completion_arguments
from mpi_impute.cli.display import say
from mpi_impute.cli.reading import INPUT_HELP, add_format_arguments
from mpi_impute.options import BASES, LONELY_RULES, METHODS, REPLICATE_TYPES

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "estimate the mean of a response with missing values"
_EXAMPLES = """\
examples:
  The mean of a column, imputed from all the others:
    mpi-impute estimate table.csv --response income

  A survey's regions compared, with a page to pass on:
    mpi-impute estimate survey.dta --response income --weights w \\
        --strata stratum --cluster psu --by region --differences --report out.html

  A large table on eight ranks, with five multiple imputations:
    mpiexec -n 8 mpi-impute estimate parts/ --response income \\
        --imputed income.parquet --draws 5
"""
# argparse would take -inf and -1e9 for flags.
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


class _Once(argparse.Action):
    """Refuses a second value, which would silently take the place of the first."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if (first := getattr(namespace, self.dest)) not in (None, value):
            what = "column" if self.metavar == "COL" else "value"
            parser.error(f"{flag} takes one {what}, but was given {first!r} and {value!r}")
        setattr(namespace, self.dest, value)


_ONE: dict[str, Any] = {"metavar": "COL", "action": _Once}
_REPEATED: dict[str, Any] = {"metavar": "COL", "action": "append"}  # so that an INPUT may follow
_SEVERAL: dict[str, Any] = {"metavar": "COL", "nargs": "+", "action": "extend"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... --response COL [options]"
    parser.epilog, parser.formatter_class = _EXAMPLES, argparse.RawDescriptionHelpFormatter
    parser._negative_number_matcher = _NEGATIVE_NUMBER
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    for add_group in _add_columns, _add_estimands, _add_design, _add_method, _add_output:
        add_group(parser)
    add_completion_arguments(parser)
    add_format_arguments(parser)


def _add_columns(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("rows and columns").add_argument
    add("--response", **_REPEATED, required=True, help="whose mean or shares to find; repeatable")
    add("--covariates", **_SEVERAL, help="to impute from (default: all others but identifiers)")
    add("--exclude", **_SEVERAL, help="all the default covariates but these")
    add("--categorical", **_SEVERAL, help="numeric codes to treat as levels")
    add("--observed", **_ONE, help="a 0/1 column: the response is missing where it is 0")
    add(
        "--missing",
        action="append",
        metavar="[COL=]VALUE",
        help="a further code for missing, in the response unless COL is given; repeatable",
    )
    add("--where", action=_Once, metavar="EXPR", help="only some rows: \"age > 17 and sex == 'f'\"")
    add("--bounds", nargs=2, type=float, metavar=("LO", "HI"), help="the response's range; or inf")


def _add_estimands(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what else to estimate").add_argument
    add("--by", **_REPEATED, help="a mean for each group; repeat it to cross columns")
    add(
        "--differences",
        nargs="?",
        const=True,
        default=False,
        metavar="LEVEL",
        help="each group less this one (default: the first)",
    )
    add("--total", action="store_true", help="the weighted total")
    add("--ratio-to", **_ONE, help="the response's total over this column's")
    add("--regress", **_SEVERAL, help="the response's linear regression on these")
    add("--quantiles", nargs="+", action="extend", type=float, metavar="Q", help="such as 0.5")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")


def _add_design(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("survey design").add_argument
    add("--weights", **_ONE, help="sampling weights")
    add("--cluster", **_ONE, help="the clusters that were sampled")
    add("--strata", **_ONE, help="strata, with any clusters nested in them")
    add("--fpc", **_ONE, help="the stratum's population count of clusters, or of rows")
    add("--lonely", choices=LONELY_RULES, help="for a stratum of one cluster (default: adjust)")
    add("--replicate-weights", **_SEVERAL, help="names, or a glob such as 'PWGTP[0-9]*'")
    add("--replicate-type", choices=REPLICATE_TYPES, help="how those were made")
    add("--fay", type=float, metavar="RHO", help="Fay's coefficient")
    add("--target", action=_Once, metavar="INPUT", help="find the mean over this table instead")
    add("--target-weights", **_ONE, help="the target's sampling weights")


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, default="sdi", help="default: sdi")
    add("--paper", action="store_true", help="the rules of Wang, Su and Wang exactly")
    add("--basis", choices=BASES, help="for sdi and sieve (default: adaptive)")
    add(
        "--c",
        type=_constant,
        metavar="VALUE|auto",
        help="the constant of the bandwidth or the polynomial basis; auto picks it by DWCV",
    )
    add(
        "--shards",
        type=int,
        metavar="L",
        help="the paper's machines, for kdi, sdi --paper and --c auto (default: 5,000 rows each)",
    )
    add("--dedicated-root", action="store_true", help="rank 0 only coordinates")
    add("--seed", type=int, default=0, metavar="S", help="for samples and draws (default: 0)")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", metavar="PATH|-", help="the result as JSON; - for standard output")
    add("--report", metavar="OUT.html", help="a page for someone who did not run the job")
    add("--overwrite", action="store_true", help="let --imputed or --save-model replace a file")


def _constant(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # 'auto', or something that the options' own check refuses


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.api import KEYWORDS, estimate_on
    from mpi_impute.outputs import as_json
    from mpi_impute.results.summary import summarise, warning_lines

    keywords = {name: getattr(arguments, name) for name in KEYWORDS}
    json_on_stdout = arguments.json == "-"
    if json_on_stdout:
        keywords["json"] = None
    command = shlex.join(["mpi-impute", *sys.argv[1:]])
    result = estimate_on(comm, arguments.inputs, arguments.response, keywords, command)
    if comm.is_root:
        for line in warning_lines(result):
            say(line)
        text = as_json(result) if json_on_stdout else summarise(result, with_warnings=False) + "\n"
        sys.stdout.write(text)
        sys.stdout.flush()
