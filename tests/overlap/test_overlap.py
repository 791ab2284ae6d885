"""Missing rows with no observed rows like them are found, named and counted."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from mpi_impute import InputError, estimate
from support import codes, simulated


def table(void, rows=30_000):
    """A frame, its response, and the share of the missing rows that lie in the void."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": random.uniform(18, 90, rows),
            "score": random.standard_normal(rows),
            "other": random.standard_normal(rows),
            "region": random.choice(["north", "south", "isles"], rows, p=[0.6, 0.37, 0.03]),
        }
    )
    lost = frame.eval(void).to_numpy()
    missing = lost | (random.random(rows) < 0.3)
    y = np.where(missing, np.nan, frame.score + random.standard_normal(rows))
    return frame, y, lost.sum() / missing.sum()


@pytest.mark.parametrize("method", ["sdi", "kdi"])
@pytest.mark.parametrize(
    ("void", "words"),
    [
        ("age > 80.5", ["age > 80."]),
        ("age > 89.5", ["age > 89."]),
        ("40.5 < age < 42.5", ["40.", "< age ≤ 42."]),
        ("region == 'isles'", ["region = isles"]),
        ("region == 'south' and score > 1", ["region = south", "score > "]),
        ("age > 70 and score > 0.5", ["age > ", "score > "]),
        ("score + other > 2.2", ["score", "other"]),
    ],
)
def test_a_void_is_named(void, words, method):
    frame, y, share = table(void)
    result = estimate(frame, y, method=method)
    (message,) = (warning.message for warning in result.warnings if warning.code == "poor_overlap")
    assert all(word in message for word in words), message
    assert result.diagnostics.unsupported_share == pytest.approx(share, rel=0.25)


def test_a_void_under_one_percent_is_no_warning():
    frame, y, share = table("age > 89.85")
    assert 0 < share < 0.01
    assert not codes(estimate(frame, y))


def test_a_void_with_most_missing_rows_is_refused():
    frame, y, _ = table("age > 60.5")
    with pytest.raises(InputError, match=r"poor overlap.*age > 60\."):
        estimate(frame, y)


@pytest.mark.parametrize("design", ["linear", "nonlinear", "skewed", "jumps", "oblique"])
def test_chance_raises_no_alarm_in_small_tables(design):
    for seed in range(15):
        assert "poor_overlap" not in codes(estimate(*simulated(design, 1_000, seed)[:2])), seed


@pytest.mark.parametrize(
    ("column", "void", "where"),
    [
        ("in work", [0], "`in work` != 0"),
        ("status", ["retired", "pupil's"], "status not in ('pupil''s', 'retired')"),
        ("age", range(16), "age > 15"),
    ],
)
def test_a_refusal_gives_the_condition_that_answers_the_question(column, void, where):
    random = np.random.default_rng(0)
    others = {"in work": [1], "status": ["a", "b", "c"], "age": range(16, 40)}[column]
    frame = pd.DataFrame({"x": random.normal(size=3_000)})
    frame[column] = random.choice([*void, *others], len(frame))
    asked = ~frame[column].isin(void)
    y = frame.x.where(asked & (random.random(len(frame)) < 0.9))
    with pytest.raises(InputError, match=f"column '{column}' rules the response out") as caught:
        estimate(frame, y)
    advised = re.search(r"where=(.*)\. If", str(caught.value))[1]
    assert ast.literal_eval(advised) == where
    result = estimate(frame, y, where=where)
    assert (result.n_rows, codes(result)) == (asked.sum(), [])


def test_a_void_of_two_columns_is_a_warning_however_large():
    frame, y, share = table("age > 40.5 and score > -0.5", rows=5_000)
    assert share > 0.7
    assert "poor_overlap" in codes(estimate(frame, y, basis="linear"))


def test_levels_too_rare_to_tell_are_no_poor_overlap():
    frame, y, _ = table("age > 99", rows=3_000)
    frame["street"] = [f"street {row // 3}" for row in range(len(frame))]
    in_bare_streets = 3 * np.isnan(y).reshape(-1, 3).all(axis=1).sum()
    assert in_bare_streets > 0.05 * np.isnan(y).sum()
    assert estimate(frame, y).diagnostics.unsupported_share == 0


def test_a_gap_is_called_missing_and_never_by_its_fill():
    frame, y, _ = table("score > 1.3", rows=5_000)
    frame["other"] = frame.other.mask(frame.pop("score") > 1.3)
    assert "poor_overlap" not in codes(estimate(frame, y))
    warnings = estimate(frame, y, basis="linear").warnings
    assert re.search(
        r": where other is missing \([\d.]+%\)\.", " ".join(w.message for w in warnings)
    )


def test_a_time_of_day_is_named():
    random = np.random.default_rng(0)
    minutes = random.integers(500 * 1_440, size=5_000)
    y = np.where((minutes % 1_440 > 1_200) | (random.random(5_000) < 0.3), np.nan, minutes % 7)
    (warning,) = estimate({"when": minutes.astype("M8[m]")}, y, basis="linear").warnings
    assert re.search("the time of when > (19:5|20:0)", warning.message)
