"""`result.save`, `mpi_impute.load` and `mpi-impute predict`.

Run as a script, this writes the fixture of the current format version.
"""

import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import mpi_impute
from analyst_support import survey_frame
from mpi_impute import InputError
from mpi_impute.imputation.saving import MODEL_VERSION
from support import DATA, command, simulated

FIXTURES = Path(__file__).parent / "fixtures"
FRAME = survey_frame(1_500)
TABLE = FRAME[["a", "b", "kind", "region"]].assign(b=FRAME.b.mask(FRAME.index % 7 == 0))
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.index % 400, "D")
FITS = {
    "levels and gaps": (TABLE, FRAME.y, {}),
    "survey": (
        TABLE.join(FRAME[["w", "school"]]),
        FRAME.y,
        {"weights": "w", "cluster": "school", "by": "region"},
    ),
    "linear": (TABLE, FRAME.y, {"basis": "linear", "method": "sieve"}),
    "paper": (FRAME[["a", "kind"]], FRAME.y, {"paper": True, "shards": 2}),
    "nothing missing": (TABLE, FRAME.full, {}),
    "0 or 1": (TABLE, (FRAME.y > 10).astype(float).mask(FRAME.y.isna()), {}),
    "many levels": (FRAME[["a", "school"]], FRAME.y, {"categorical": "school"}),
    "weekdays": (TABLE.assign(day=DAYS), FRAME.y + 3 * (DAYS.day_of_week > 4), {}),
    "poor overlap": (TABLE, FRAME.y.mask(FRAME.a > 1.5), {}),
    **{name: (*simulated(name, 3_000)[:2], {}) for name in ("jumps", "oblique", "kang-schafer")},
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.h5"
    return mpi_impute.estimate(TABLE, FRAME.y, save_model=path), path


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_model_predicts_and_draws_as_the_fit_did(tmp_path, kind):
    X, y, keywords = FITS[kind]
    result = mpi_impute.estimate(X, y, **keywords)
    result.save(tmp_path / "first.h5")
    mpi_impute.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded, missing = mpi_impute.load(tmp_path / "second.h5"), np.full(len(y), np.nan)
    np.testing.assert_allclose(loaded.predict(X), result.predict(X), rtol=1e-12)
    np.testing.assert_allclose(
        loaded.impute(X, missing, 2), result.impute(X, missing, 2), rtol=1e-12
    )
    completed = np.average(loaded.impute(X, y), weights=X.w if "weights" in keywords else None)
    assert completed == pytest.approx(result.estimate, rel=1e-8)


def test_neither_a_file_nor_a_pickle_holds_the_rows(saved):
    result, path = saved
    for content in path.read_bytes(), pickle.dumps(result):
        for column in FRAME.y.dropna().to_numpy(), FRAME.a.to_numpy():
            assert sum(value.tobytes() in content for value in column) < 0.05 * len(column)


def test_the_fixture_of_each_version_still_gives_its_values():
    for folder in FIXTURES.glob("version_*"):
        model, rows = mpi_impute.load(folder / "model.h5"), pd.read_csv(folder / "rows.csv")
        np.testing.assert_allclose(model.predict(rows), rows.predicted, rtol=1e-10)
        assert np.isfinite(model.impute(rows, np.full(len(rows), np.nan), 3)).all()
    assert (FIXTURES / f"version_{MODEL_VERSION}").is_dir()


def test_a_cut_damaged_or_foreign_file_is_refused(tmp_path, saved):
    content, path = saved[1].read_bytes(), tmp_path / "m.h5"
    flipped = bytearray(content)
    flipped[len(content) // 2] ^= 1
    for changed, cause in [
        *((content[:size], "cut short or damaged") for size in (9, 500, len(content) - 1)),
        (flipped, "cut short or damaged"),
        (b"", "not a saved model"),
        (pickle.dumps(saved[0]), "not a saved model"),
        ((DATA.parent / "io/fixtures/version_1/imputed.h5").read_bytes(), "not a saved model"),
    ]:
        path.write_bytes(changed)
        with pytest.raises(InputError, match=f"m.h5 is {cause}"):
            mpi_impute.load(path)
    with h5py.File(shutil.copy(saved[1], path), "a") as file:
        file.attrs["format_version"] = MODEL_VERSION + 1
    for given, cause in (path, "upgrade"), (tmp_path, "directory"), (tmp_path / "no", "No such"):
        with pytest.raises(InputError, match=cause):
            mpi_impute.load(given)


def test_a_model_replaces_a_file_only_when_asked(tmp_path, saved):
    path = tmp_path / "m.h5"
    path.write_text("mine")
    with pytest.raises(InputError, match="overwrite"):
        saved[0].save(path)
    with pytest.raises(InputError, match="overwrite"):
        mpi_impute.estimate(TABLE, FRAME.y, save_model=path)
    assert path.read_text() == "mine"
    saved[0].save(path, overwrite=True)
    assert mpi_impute.load(path).covariates == list(TABLE)


def test_the_command_predicts_on_ranks_and_warns_of_what_is_new(tmp_path, saved):
    result, model = saved
    rows = TABLE.assign(kind=TABLE.kind.mask(TABLE.index == 1_400, "new"), y=1)
    rows.assign(a=rows.a.mask(rows.index < 2, -9)).to_csv(tmp_path / "t.csv", index=False)
    words = "predict", model, tmp_path / "t.csv", "--missing", "a=-9", "--out"
    done = command(*words, tmp_path / "out.parquet", "--keep-columns", ranks=3)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("[unseen_values]") == 1 and "'a' (2), 'kind' (1)" in done.stderr
    with pytest.warns(UserWarning, match="unseen_values"):
        expected = result.predict(rows.assign(a=rows.a.mask(rows.index < 2)))
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert list(written) == [*rows, "y_predicted"]
    np.testing.assert_allclose(written.y_predicted, expected, rtol=1e-12)

    assert command(*words, tmp_path / "out.csv").returncode == 0
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {"y": pytest.approx(list(expected))}
    done = command(*words, model, "--overwrite")
    assert (done.returncode, "would replace the input" in done.stderr) == (2, True)


if __name__ == "__main__":
    folder = FIXTURES / f"version_{MODEL_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    table, response, _ = FITS["poor overlap"]
    fitted = mpi_impute.estimate(table, response, save_model=folder / "model.h5", overwrite=True)
    table[:40].assign(predicted=fitted.predict(table[:40])).to_csv(folder / "rows.csv", index=False)
