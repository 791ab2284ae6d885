"""Weights and clusters, the options together, and what they refuse."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit
from scipy.stats import t as student

import mpi_impute
from analyst_support import ALL_FLAGS, ALL_OPTIONS, columns_of, numbers, survey_frame
from mpi_impute import InputError
from support import codes, command, estimate_json, write_columns


@pytest.fixture(scope="module")
def frame():
    return survey_frame(3_000)


def run(frame, **keywords):
    return mpi_impute.estimate(columns_of(frame), frame.y, **keywords)


@pytest.mark.parametrize(("rows", "extra"), [(3_000, ["--dedicated-root"]), (60_000, [])])
def test_one_and_three_ranks_agree(tmp_path, rows, extra):
    table = survey_frame(rows).sort_values("region").drop(columns="full")
    for k, part in enumerate(np.array_split(np.arange(rows), 4)):
        table.iloc[part].to_parquet(tmp_path / f"part{k}.parquet", index=False)
    flags = [tmp_path, "--response", "y", *ALL_FLAGS]
    alone, spread = estimate_json(*flags), estimate_json(*flags, *extra, ranks=3)
    assert spread["ranks"] == 3
    assert numbers(spread) == pytest.approx(numbers(alone), rel=1e-8)
    assert spread["warnings"] == alone["warnings"]
    assert spread["diagnostics"]["n_clusters"] == 60


def test_millions_of_clusters_across_files_and_ranks(tmp_path):
    """Each cluster has one row in each of two files, and ids that a float could not tell apart."""
    count, random = 2_200_000, np.random.default_rng(1)
    effect, orders = random.normal(size=count), [np.arange(count), random.permutation(count)]
    rows = effect + random.normal(size=(2, count))
    for k, order in enumerate(orders):
        write_columns(tmp_path / f"part{k}.h5", {"id": 2**60 + order, "y": rows[k, order]})
    result = estimate_json(tmp_path, "--response", "y", "--cluster", "id", ranks=3)
    assert result["diagnostics"]["n_clusters"] == count
    assert result["std_error"] == pytest.approx(
        rows.mean(axis=0).std(ddof=1) / count**0.5, rel=1e-9
    )


def test_text_clusters_are_matched_across_files(tmp_path, frame):
    table = frame.drop(columns="full").assign(school=[f"school {k}" for k in frame.school])
    for k in range(3):
        part = pa.Table.from_pandas(table.iloc[1_000 * k : 1_000 * (k + 1)], preserve_index=False)
        pq.write_table(part, tmp_path / f"part{k}.parquet")
    from_files = mpi_impute.estimate_files(tmp_path, "y", cluster="school")
    assert from_files.std_error == pytest.approx(run(frame, cluster="school").std_error, rel=1e-9)


def test_whole_weights_are_repeated_rows(frame):
    frame = frame.assign(w=np.floor(frame.w) - 1)  # 0 to 3
    repeated = frame.loc[frame.index.repeat(frame.w)].drop(columns="w").reset_index(drop=True)
    weighted = run(frame, weights="w", cluster="school", basis="linear")
    plain = run(repeated, cluster="school", basis="linear")
    assert numbers(weighted.to_dict()) == pytest.approx(numbers(plain.to_dict()), rel=1e-7)
    assert weighted.complete_case_mean == pytest.approx(repeated.y.mean())
    assert weighted.diagnostics.observed_sd == pytest.approx(repeated.y.std(ddof=0))
    assert weighted.diagnostics.missing_share == pytest.approx(repeated.y.isna().mean())


def test_units_and_origins_matter_to_nothing(frame):
    usual = run(frame, **ALL_OPTIONS)
    moved = run(frame.assign(w=frame.w * 1e12, y=frame.y * 1e-3 + 1e3), **ALL_OPTIONS)
    back = np.reshape(numbers(moved.to_dict()), (-1, 4)) * 1e3 - [1e6, 0, 1e6, 1e6]
    assert back.ravel() == pytest.approx(numbers(usual.to_dict()), rel=1e-5)


def test_sdi_and_sieve_agree_on_everything(frame):
    sdi, sieve = (run(frame, method=method, **ALL_OPTIONS) for method in ("sdi", "sieve"))
    assert numbers(sdi.to_dict()) == pytest.approx(numbers(sieve.to_dict()), rel=1e-6)


def test_weights_undo_informative_sampling():
    random = np.random.default_rng(2)
    x, hidden = random.normal(size=(2, 60_000))
    y, chance = x**2 + hidden, 0.1 + 0.8 * expit(hidden + x)
    y[random.random(len(y)) > 0.2 + 0.7 * expit(x**2 - 1)] = np.nan
    kept = random.random(len(y)) < chance
    weighted = mpi_impute.estimate(x[kept], y[kept], weights=1 / chance[kept])
    unweighted = mpi_impute.estimate(x[kept], y[kept])
    assert abs(weighted.estimate - 1) < 3 * weighted.std_error
    assert abs(unweighted.estimate - 1) > 10 * unweighted.std_error


def test_weight_and_cluster_are_covariates_unless_others_are_named(frame):
    options = {"weights": "w", "cluster": "school"}
    assert run(frame, **options).covariates == ["a", "b", "kind", "region", "w", "school"]
    assert run(frame, covariates=["a"], **options).covariates == ["a"]
    assert run(frame, covariates=["a", "w", "school"], **options).covariates == ["a", "w", "school"]
    assert run(frame, covariates=["a"], by="region").covariates == ["a", "region"]


def test_few_clusters_get_a_warning_and_students_interval(frame):
    assert "few_clusters" not in codes(run(frame, cluster="school"))
    result = run(frame.assign(school=frame.school % 5), cluster="school")
    assert "few_clusters" in codes(result)
    assert result.ci[1] - result.estimate == pytest.approx(student.ppf(0.975, 4) * result.std_error)


def test_one_cluster_that_outweighs_the_rest_gets_a_warning(frame):
    result = run(frame.assign(school=frame.school * (frame.index % 2)), cluster="school")
    assert result.diagnostics.n_clusters == 60
    assert "few_clusters" in codes(result)


@pytest.mark.parametrize("option", ALL_OPTIONS)
@pytest.mark.parametrize("method", [{"method": "kdi"}, {"method": "kernel"}, {"paper": True}])
def test_a_method_that_cannot_honour_an_option_refuses_it(frame, option, method):
    with pytest.raises(InputError, match=f"cannot honour {option}="):
        run(frame, **method, **{option: ALL_OPTIONS[option]})


def spoil(values, value):
    return values.mask(values.index == 7, value)


@pytest.mark.parametrize(
    ("column", "change", "cause"),
    [
        ("w", lambda w: spoil(w, -1.0), "row 8: column 'w' has a negative weight"),
        ("w", lambda w: spoil(w, np.nan), "row 8: column 'w' has a missing weight"),
        ("w", lambda w: spoil(w, np.inf), "row 8: column 'w' has an infinite"),
        ("w", lambda w: 0 * w, "'w' is 0 in every observed row"),
        ("school", lambda school: spoil(school, np.nan), "row 8: column 'school' has a gap"),
        ("school", lambda school: 0 * school, "'school' has a single cluster"),
    ],
)
def test_bad_columns_are_refused(frame, column, change, cause):
    with pytest.raises(InputError, match=cause):
        run(frame.assign(**{column: change(frame[column])}), weights="w", cluster="school")


def test_a_single_row_with_weight_is_refused():
    with pytest.raises(InputError, match="weights"):
        mpi_impute.estimate(np.arange(5) / 2, np.arange(5.0), weights=[0, 0, 1, 0, 0])


@pytest.mark.parametrize("share", [0, 1, 50, -0.1, float("nan")])
def test_quantiles_must_lie_between_0_and_1(frame, share):
    with pytest.raises(InputError, match="between 0 and 1"):
        run(frame, quantiles=[0.5, share])


def test_a_bad_weight_on_the_last_rank_is_one_error(tmp_path, frame):
    path = write_columns(tmp_path / "t.h5", {"a": frame.a, "y": frame.y, "w": [*frame.w[1:], -2]})
    done = command("estimate", path, "--response", "y", "--weights", "w", ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("negative weight") == 1
    assert "Traceback" not in done.stderr
