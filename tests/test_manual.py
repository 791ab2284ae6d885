"""The manual says what the program does: its examples print what it shows, and it lists every
warning and every option."""

import ast
import re
import shutil

import pytest

from manual_pages import ROOT, examples, mismatches
from mpi_impute.io.readers.delimited.non_data_lines import COMPLAINTS
from support import DATA, command

SUMMARY = """\
  estimate            2.551
  standard error      0.201
  rows                1,629, of which 1,566 observed (3.9% missing)
  method              sdi, adaptive basis of 17 terms, 1 round, 1 rank
  1         4.319       0.900  3.448 to 5.190    428       403"""


def check_examples(page, folder):
    found = list(examples(page))
    assert {example.is_python for example in found} == {False, True}
    for example in found:
        assert mismatches(example.shown, example.printed(folder)) == [], example.source


def test_the_readme(tmp_path):
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests/data").symlink_to(DATA)
    check_examples("README.md", tmp_path)


def test_make_run_runs_the_command_of_the_readme():
    recipes = re.sub(r'"\$\(BIN\)/([\w-]+)"', r"\1", (ROOT / "Makefile").read_text())
    assert f"\t{next(examples('README.md')).source}\n" in recipes


def test_the_tutorial(tmp_path):
    shutil.copy(DATA / "nhefs.csv", tmp_path)
    check_examples("docs/tutorial.md", tmp_path)
    assert {"gaps.png", "weight.html", "draws.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        ("2.551", "2.600", True),
        ("2.551", "2.651", False),
        ("4.319", "4.519", True),
        ("4.319", "4.719", False),
        ("17 terms, 1 round", "1,040 terms, 3 rounds", True),
        ("1 rank", "2 rank", False),
        ("1,566", "1,567", False),
        ("adaptive", "linear", False),
        ("  rows", "warning [clipped]\n  rows", False),
    ],
)
def test_the_comparison_forgives_only_the_search(old, new, agrees):
    assert (not mismatches(SUMMARY.split("\n"), SUMMARY.replace(old, new).split("\n"))) == agrees


def codes_in(node):
    """Those that this node gives to a `Notice`: directly, by a helper, or from a loop."""
    match node:
        case ast.Call(func=called, args=[ast.Constant(value=code), *_]):
            return [code] if re.search(r"\b[Nn]otices?$", ast.unparse(called)) else []
        case ast.For(target=ast.Tuple(elts=[ast.Name(id="code"), *_]), iter=ast.Tuple(elts=rows)):
            return [row.elts[0].value for row in rows]
    return []


def test_each_warning_has_its_remedy():
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "mpi_impute").rglob("*.py"))
    given = {code for tree in trees for node in ast.walk(tree) for code in codes_in(node)}
    page = (ROOT / "docs/warnings.md").read_text("utf-8").partition("\n## Refusals")[0]
    listed = re.findall(r"^\| `(\w+)` \| .+ \| .+ \|$", page, re.MULTILINE)
    assert sorted(listed) == sorted(given | set(COMPLAINTS))


def test_the_reference_has_each_option():
    flags = re.compile(r"--[a-z][\w-]*")
    offered = set(flags.findall(command("estimate", "--help").stdout)) - {"--help"}
    assert offered <= set(flags.findall((ROOT / "docs/reference.md").read_text("utf-8")))
