"""The flags, the signatures and the docstrings all agree with the table of options."""

import ast
import re
from inspect import getdoc, signature
from pathlib import Path

import pytest

import mpi_impute
from mpi_impute.cli.main import build_parser
from mpi_impute.options import OPTIONS, Command, Options, keywords_of, parse_options

CALLS = [(mpi_impute.estimate, Command.ESTIMATE), (mpi_impute.estimate_files, Command.ESTIMATE)]
FOR_THE_COMMAND_LINE = "cli", "study", "options/table.py", "io/partition.py", "imputation/saving.py"


def documented(call):
    arguments = getdoc(call).partition("Args:")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+): \S", arguments, re.MULTILINE)


def defaults_of(call):
    parameters = signature(call).parameters.values()
    return {own.name: own.default for own in parameters if own.kind is own.KEYWORD_ONLY}


@pytest.mark.parametrize(("call", "command"), CALLS)
def test_a_call_has_a_keyword_for_each_option_of_its_command(call, command):
    assert set(defaults_of(call)) - {"comm"} == set(keywords_of(command))


@pytest.mark.parametrize(("call", "command"), CALLS)
def test_a_call_has_the_defaults_of_the_table(call, command):
    for keyword in keywords_of(command):
        default = getattr(Options(), keyword)
        expected = None if default in ((), {}) else default
        assert defaults_of(call)[keyword] == expected, keyword


def test_the_flags_of_estimate_are_the_table_and_default_to_it():
    flags = vars(build_parser().parse_args(["estimate", "in.csv", "--response", "y"]))
    keywords = keywords_of(Command.ESTIMATE)
    assert set(flags) - {"command", "run", "inputs", "response"} == set(keywords)
    options = parse_options({keyword: flags[keyword] for keyword in keywords})
    assert options == Options(basis="adaptive", quiet=False)


def test_every_parameter_is_documented():
    in_full = documented(mpi_impute.estimate)
    assert in_full == list(signature(mpi_impute.estimate).parameters)
    referring = {*documented(mpi_impute.estimate_files), *in_full}
    assert set(signature(mpi_impute.estimate_files).parameters) <= referring


def test_a_rule_names_only_options_of_the_table():
    for option in OPTIONS.values():
        others = {*option.needs, *option.clashes, option.adds_to} - {None}
        assert others <= set(OPTIONS), option.keyword


def test_no_message_of_the_library_spells_a_flag_itself():
    """It would reach a caller in Python as a flag. `phrases.flag` spells it for either."""
    flags = "|".join(keyword.replace("_", "-") for keyword in OPTIONS)
    package = Path(mpi_impute.__file__).parent
    for path in package.rglob("*.py"):
        place = path.relative_to(package)
        if place.parts[0] in FOR_THE_COMMAND_LINE or str(place) in FOR_THE_COMMAND_LINE:
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                assert not re.search(rf"--({flags})(?![\w-])", str(node.value)), (
                    place,
                    node.lineno,
                )
