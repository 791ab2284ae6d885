"""`--imputed` with `--draws`, `--with-weights` and `--where`, on any ranks."""

import numpy as np
import pandas as pd
import pytest

import mpi_impute
from analyst_support import survey_frame
from mpi_impute import InputError
from mpi_impute.imputation import prediction
from support import codes, python

FRAME = survey_frame(1_500).drop(columns=["full", "school"])
X, GAPS = FRAME.drop(columns="y"), FRAME.y.isna()
RUNS = {
    "draws": {"draws": 3, "weights": "w", "with_weights": True, "keep_columns": True},
    "some rows": {"draws": 2, "where": "a > 0", "seed": 3},
    "kernel": {"method": "kdi", "shards": 4, "where": "b > -1", "keep_columns": True},
}
ON_RANKS = f"""
from mpi4py import MPI
import pandas as pd
import mpi_impute
from mpi_impute.imputation import prediction

prediction._MAX_CHUNK_ROWS = 130
comm = MPI.COMM_WORLD
for name, options in {RUNS}.items():
    out = f"{{name}}.parquet"
    mpi_impute.estimate_files("t-{{rank}}.parquet", "y", imputed=out, comm=comm, **options)
result = mpi_impute.estimate_files("t.parquet", "y", comm=comm, weights="w", dedicated_root=True)
if comm.rank == 2:
    result.save("from rank 2.h5")
"""


def completed(folder, **keywords):
    FRAME.to_parquet(folder / "t.parquet")
    out = folder / "out.parquet"
    result = mpi_impute.estimate_files(
        folder / "t.parquet", "y", imputed=out, overwrite=True, **keywords
    )
    return result, pd.read_parquet(out)


def test_the_file_has_the_draws_of_the_result_and_the_result_describes_them(tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, "_MAX_CHUNK_ROWS", 400)
    result, table = completed(tmp_path, draws=3, weights="w", report=tmp_path / "r.html")
    assert list(table) == ["y", "imputed", "y_1", "y_2", "y_3"]
    values = table.to_numpy()[:, 2:]
    np.testing.assert_allclose(values, result.impute(X, FRAME.y, draws=3), rtol=1e-12)
    np.testing.assert_allclose(table.y, result.impute(X, FRAME.y), rtol=1e-12)

    summary, edges = result.draws, [-np.inf, *result.draws.edges[1:-1], np.inf]
    for part, rows in (summary.observed, ~GAPS), (summary.drawn, GAPS):
        own, weights = values[rows].ravel(), FRAME.w[rows].to_numpy().repeat(3)
        shares = np.histogram(own, edges, weights=weights)[0] / weights.sum()
        assert part.shares == pytest.approx(shares)
        assert part.mean == pytest.approx(np.average(own, weights=weights))
        assert part.sd**2 == pytest.approx(np.cov(own, aweights=weights, ddof=0))
    assert f"Drawn: mean {summary.drawn.mean:.2f}," in (tmp_path / "r.html").read_text()


def test_weights_stand_in_for_the_whole_table(tmp_path):
    result, table = completed(tmp_path, with_weights=True, weights="w", basis="linear")
    assert (table.weight[GAPS] == 0).all()
    assert table.weight.sum() == pytest.approx(FRAME.w.sum())
    assert table.weight @ FRAME.a == pytest.approx(FRAME.w @ FRAME.a)
    assert np.average(table.y, weights=table.weight) == pytest.approx(result.estimate)


@pytest.mark.parametrize("where", ["a > 0", "a > 1.2"])
def test_rows_outside_where_are_written_as_they_were(tmp_path, monkeypatch, where):
    monkeypatch.setattr(prediction, "_MAX_CHUNK_ROWS", 20)
    result, table = completed(tmp_path, where=where, draws=1, with_weights=True, basis="linear")
    inside = FRAME.eval(where)
    assert table.imputed.tolist() == (inside & GAPS).tolist()
    for column in table.y, table.y_1:
        assert column.isna().tolist() == (~inside & GAPS).tolist()
    assert table.y[inside].mean() == pytest.approx(result.estimate)
    assert table.weight[inside].sum() == pytest.approx(inside.sum()) == table.weight.sum()


def test_the_ranks_change_nothing(tmp_path):
    for rank, rows in enumerate([slice(700), slice(700, 700), slice(700, None)]):
        FRAME[rows].to_parquet(tmp_path / f"t-{rank}.parquet")
    alone = {name: completed(tmp_path, **options)[1] for name, options in RUNS.items()}
    done = python("-c", ON_RANKS, ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name, table in alone.items():
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / f"{name}.parquet"), table, rtol=1e-8
        )
    drawn = mpi_impute.load(tmp_path / "from rank 2.h5").impute(X, FRAME.y, draws=1)
    np.testing.assert_allclose(drawn[:, 0], alone["draws"].y_1, rtol=1e-8)


def test_the_inputs_columns_keep_their_names(tmp_path):
    given, out = X.assign(Weight=1, y_1="mine", imputed=2), tmp_path / "out.csv"
    keywords = {"draws": 1, "with_weights": True, "keep_columns": True}
    result = mpi_impute.estimate(given, FRAME.y, imputed=out, **keywords)
    assert list(pd.read_csv(out)) == [*given, "y", "imputed_flag", "weight_", "y_1_"]
    assert "renamed_column" in codes(result)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"draws": 2}, "give .*imputed"),
        ({"keep_columns": True}, "give .*imputed"),
        ({"imputed": "a.csv", "with_weights": "yes"}, "True or False"),
        ({"imputed": "a.csv", "draws": 2, "method": "kdi"}, "kdi.* cannot honour .*draws"),
        ({"save_model": "a.h5", "method": "kernel"}, "cannot honour .*save.model"),
        ({"imputed": "a.h5", "save_model": "a.h5"}, "same name"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, monkeypatch, keywords, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        mpi_impute.estimate(X, FRAME.y, **keywords)
    assert not list(tmp_path.iterdir())
