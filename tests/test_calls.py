"""The Python calls: their keywords, their messages, and how a result shows itself."""

import numpy as np
import pytest

import mpi_impute
from analyst_support import columns_of, estimates, survey_frame

FRAME = survey_frame(400)


def test_errors_and_warnings_name_keywords():
    with pytest.raises(mpi_impute.InputError, match=r"^lonely= needs strata= too$"):
        mpi_impute.estimate(FRAME.a, FRAME.y, lonely="adjust")
    result = mpi_impute.estimate(FRAME.a, FRAME.y, method="sieve", basis="linear", shards=2)
    assert "method='sieve'" in result.warnings[0].message


def test_arrays_do_what_names_do():
    shared = {"covariates": ["a", "b"], "basis": "linear", "total": True}
    named = {"strata": "kind", "weights": "w", "by": ["region", "kind"], "regress": ["b"]}
    by_name = mpi_impute.estimate(FRAME, ["y", "full"], where="a > -1", **named, **shared)
    arrays = {keyword: FRAME[names] for keyword, names in named.items()} | {"regress": "b"}
    by_array = mpi_impute.estimate(
        FRAME[["a", "b"]], FRAME[["y", "full"]], where=FRAME.a > -1, **arrays, **shared
    )
    assert [own.response for own in by_array.responses] == ["y", "full"]
    assert estimates(by_array.to_dict()) == pytest.approx(estimates(by_name.to_dict()))


def test_every_estimate_is_in_the_frame_the_summary_the_notebook_and_the_report(tmp_path):
    X = columns_of(FRAME).replace("east", "<b>east")
    result = mpi_impute.estimate(
        X, FRAME.y, basis="linear", by="region", differences=True, total=True, ratio_to="w",
        regress="a", quantiles=0.5, treatment="kind", report=tmp_path / "page.html",
    )  # fmt: skip
    entries = estimates(result.to_dict() | {"sensitivity": None})
    in_json = [value for key, value in entries.items() if key.endswith("estimate")]
    assert np.sort(result.to_frame().estimate) == pytest.approx(np.sort(in_json))
    pages = result._repr_html_(), (tmp_path / "page.html").read_text()
    for title in "Differences in y", "Total of y", "Ratio of y to w", "Effect of kind on y":
        assert all(title in text for text in (repr(result), *pages))
    assert all("&lt;b&gt;east" in page and "<b>east" not in page for page in pages)
