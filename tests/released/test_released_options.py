"""What commit 85727c3 offers keeps working: its numbers, JSON keys, calls, flags and codes."""

import json
from pathlib import Path

import pytest
from released_options import CALLS, CASES, COMMANDS, INTERFACE, RESULTS, flags, parameters, run

import mpi_impute

RELEASED, OFFERED = json.loads(RESULTS.read_text()), json.loads(INTERFACE.read_text())
# Under these the keys are pinned and the values are not, as they describe the run or the draws.
FREE = {"version", "timings", "communication", "diagnostics", "iterations", "message", "drawn"}


def assert_kept(new, old, where=(), is_free=False):
    """All of `old` is in `new`, which may have further keys."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), where
        for key in old.keys() - {"warnings"}:
            assert_kept(new[key], old[key], (*where, key), is_free or key in FREE)
    elif isinstance(old, list):
        for place, (ours, theirs) in enumerate(zip(new, old, strict=not is_free)):
            assert_kept(ours, theirs, (*where, place), is_free)
    elif not is_free:
        assert new == (pytest.approx(old, 1e-7, 1e-9) if isinstance(old, float) else old), where


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_and_keys_of_the_fixed_bases_under_each_option(tmp_path, case):
    result, old = run(case, tmp_path), RELEASED[case]
    assert_kept(result.to_dict(), old)
    assert {one["code"] for one in old["warnings"]} <= {one.code for one in result.warnings}
    assert all(hasattr(result, key) for key in old)


def test_the_frame_of_a_result_keeps_its_columns(tmp_path):
    frame = run("linear; regress", tmp_path).to_frame()
    names = "response estimand group reference term estimate std_error ci_low ci_high"
    assert set(names.split()) <= set(frame)
    old = RELEASED["linear; regress"]
    assert list(frame.estimate) == pytest.approx(
        [e["estimate"] for e in (old, *old["coefficients"])]
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_keeps_its_flags(command):
    assert set(OFFERED[f"mpi-impute {command}"]) <= set(flags(command))


@pytest.mark.parametrize("call", CALLS)
def test_each_call_keeps_its_parameters_and_their_defaults(call):
    new, old = parameters(call), OFFERED[call]
    assert new["positional"][: len(old["positional"])] == old["positional"]
    assert old["defaults"].items() <= new["defaults"].items()
    assert set(new["positional"]) - set(new["defaults"]) <= set(old["positional"])


def test_each_warning_code_is_still_in_the_program():
    files = Path(mpi_impute.__file__).parent.rglob("*.py")
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    assert [code for code in OFFERED["warnings"] if f'"{code}"' not in source] == []
