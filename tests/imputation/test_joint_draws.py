"""Draws of levels, and of several responses at once."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mpi_impute
from mpi_impute import InputError
from support import command

N = 5_000
RANDOM = np.random.default_rng(3)
X = pd.DataFrame(RANDOM.normal(size=(N, 2)), columns=["u", "v"])
E1, E2 = RANDOM.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], N).T
WHOLE = pd.DataFrame(
    {
        "a": X.u + E1,
        "b": X.v - 2 * E2,
        "yes": 1.0 * (E2 + X.u / 2 > 0),
        "vote": np.array(["left", "other", "right"])[np.digitize(X.u + E2, [-0.5, 0.2])],
    }
)
TOGETHER = RANDOM.random(N) < 0.6 * expit(X.u)
ALONE = RANDOM.random((2, N)) < 0.2


def blanked(names, apart):
    missing = (TOGETHER | (apart & own) for own in ALONE)
    return pd.DataFrame(
        {name: WHOLE[name].mask(own) for name, own in zip(names, missing, strict=True)}
    )


@pytest.mark.parametrize(
    ("names", "apart", "covariates"),
    [
        (["a", "b"], False, None),
        (["a", "b"], True, None),
        (["a", "b"], True, ["u", "v"]),
        (["a", "yes"], False, None),
        (["yes", "a"], True, ["u", "v"]),
    ],
)
def test_responses_keep_their_correlation_whichever_are_missing(names, apart, covariates):
    y = blanked(names, apart)
    drawn = mpi_impute.estimate(X, y, covariates=covariates).impute(X, y, draws=8)
    for _, rows in y.groupby([y[name].isna() for name in names]):
        ours = np.cov([drawn[name][rows.index].ravel() for name in names])
        hidden = WHOLE[names].loc[rows.index].cov().to_numpy()
        scale = np.sqrt(np.outer(np.diag(hidden), np.diag(hidden)))
        np.testing.assert_allclose(ours / scale, hidden / scale, atol=0.1)


def test_levels_are_drawn_by_their_probabilities(tmp_path):
    y = WHOLE.vote.mask(TOGETHER)
    result = mpi_impute.estimate(
        X, y, imputed=tmp_path / "o.csv", draws=5, report=tmp_path / "r.html"
    )
    drawn, table = result.impute(X, y, draws=5), pd.read_csv(tmp_path / "o.csv")
    assert table.to_numpy()[:, 2:].tolist() == drawn.tolist()
    assert (drawn[~TOGETHER] == y[~TOGETHER].to_numpy()[:, None]).all()
    for rows in TOGETHER & (X.u < 0), TOGETHER & (X.u > 1):
        shares = pd.Series(drawn[rows].ravel()).value_counts(normalize=True).to_dict()
        assert shares == pytest.approx(
            WHOLE.vote[rows].value_counts(normalize=True).to_dict(), abs=0.05
        )
    levels, probabilities = np.array(result.draws.levels), result.predict(X)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert table.y.tolist() == y.fillna(pd.Series(levels[probabilities.argmax(axis=1)])).tolist()
    assert "observed and the drawn" in (tmp_path / "r.html").read_text()


def test_the_commands_complete_and_predict_several_responses(tmp_path):
    y = blanked(["a", "vote"], apart=True)[:1_000]
    X[:1_000].join(y).to_csv(source := tmp_path / "t.csv", index=False)
    outputs = "--imputed", tmp_path / "o.csv", "--draws", 1, "--save-model", tmp_path / "m.h5"
    done = command("estimate", source, "--response", "a", "--response", "vote", *outputs, ranks=2)
    assert done.returncode == 0, done.stderr
    table, model = pd.read_csv(tmp_path / "o.csv"), mpi_impute.load(tmp_path / "m.h5")
    assert list(table) == ["a", "vote", "a_imputed", "a_1", "vote_imputed", "vote_1"]
    drawn = model.impute(X[:1_000], y, draws=1)
    np.testing.assert_allclose(drawn["a"][:, 0], table.a_1)
    assert drawn["vote"][:, 0].tolist() == table.vote_1.tolist()
    with pytest.raises(InputError, match="y has 'b', but the model is of 'a', 'vote'"):
        model.impute(X, WHOLE[["a", "b"]])

    done = command("predict", tmp_path / "m.h5", source, "--out", tmp_path / "p.csv")
    assert done.returncode == 0, done.stderr
    predicted = pd.read_csv(tmp_path / "p.csv")
    assert list(predicted) == ["a", "vote", "vote_left", "vote_other", "vote_right"]
    np.testing.assert_allclose(predicted.iloc[:, 2:], model["vote"].predict(pd.read_csv(source)))


def test_a_covariate_that_goes_missing_with_the_response_leaves_its_noise(tmp_path):
    y = blanked(["a", "b"], apart=True)
    given, out = X.assign(b=y.b), tmp_path / "o.parquet"
    drawn = mpi_impute.estimate(given, y.a, imputed=out, draws=3).impute(given, y.a, draws=3)
    np.testing.assert_allclose(drawn, pd.read_parquet(out).iloc[:, 2:])
    assert (drawn - X[["u"]].to_numpy())[TOGETHER].std() == pytest.approx(1, abs=0.08)
