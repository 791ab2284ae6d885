"""The saved models that pin commit 85727c3. Between them they hold every kind of record.

Run as a script against that commit, this wrote the folder models/, which is never made again:
each model, a few new rows, and what that commit predicted and drew for them.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mpi_impute

FOLDER = Path(__file__).with_name("models")
NEW_ROWS, DRAWS = 24, 2


def masked(rng, y, log_odds):
    return np.where(rng.logistic(size=len(y)) < log_odds, y, np.nan)


def numbers(rng, n, names):
    return pd.DataFrame({name: rng.normal(size=n) for name in names})


def levels(rng, n, count):
    """Each row's level as text, and an effect for it."""
    codes = rng.randint(count, size=n)
    return [f"level {code}" for code in codes], rng.normal(size=count)[codes]


def rough(rng, n=4_000):
    """Fine structure in the response and in its gaps, which calls for networks and trees."""
    X = numbers(rng, n, "abc")
    X["shop"], shop = levels(rng, n, 20)
    X.loc[30:329, "shop"] = [f"stall {k % 40}" for k in range(300)]
    X["kind"], kind = levels(rng, n, 6)
    waves = np.sin(3 * X.a * X.b + kind) + np.sign(np.sin(3 * X.c) * np.sin(3 * X.a))
    return X, {"y": masked(rng, 2 * waves + shop + rng.normal(0, 0.3, n), 0.5 + waves)}


def thin(rng, n=1_500):
    """No response is observed at one end of a covariate."""
    X = numbers(rng, n, "ab")
    y = X.a + X.a**2 / 2 + X.b + rng.normal(size=n) * np.exp(X.b / 2)
    return X, {"y": masked(rng, y, np.where(X.a > 1.3, -np.inf, 1))}


def untidy(rng, n=2_000):
    """Dates, a skewed number, rare levels, and gaps that go with the response's."""
    X = numbers(rng, n, "ab").assign(size=rng.lognormal(0, 2, n))
    X["town"], town = levels(rng, n, 18)
    X.loc[rng.rand(n) < 0.02, "town"] = None
    X.loc[30:50, "town"] = [f"hamlet {k}" for k in range(21)]
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(900, size=n), "D")
    X["day"], X["b"] = days, X.a + X.b / 2
    y = X.a + 8 * X.b + np.log(X["size"]) + town * (1 + X.a) + 3 * (days.day_of_week > 4)
    y = masked(rng, (y + rng.normal(size=n)).round(), 1 + X.a / 2)
    X["size"] = X["size"].mask(rng.rand(n) < 0.15)
    return X.assign(b=X.b.mask(rng.rand(n) < np.where(np.isnan(y), 0.6, 0.02))), {"y": y}


def several(rng, n=600):
    """A number, a response of levels and one from a short list, which go missing apart."""
    X, shared = numbers(rng, n, "ab"), rng.normal(size=n)
    vote = np.array(["left", "centre", "right"])[np.digitize(X.a + shared, [-0.5, 0.5])]
    return X, {
        "vote": np.where(rng.rand(n) < 0.7, vote, None),
        "income": masked(rng, np.exp(X.b / 2 + shared / 2), 1 + X.a),
        "rent": masked(rng, np.array([0, 15, 40, 99])[np.digitize(X.b + shared, [-1, 0, 1])], 1),
    }


def plain(rng, n=500):
    X = numbers(rng, n, "ab")
    X["kind"], kind = levels(rng, n, 3)
    y = masked(rng, X.a - X.b**2 + kind + rng.normal(size=n), 1 + X.a / 2)
    return X.assign(b=X.b.mask(rng.rand(n) < 0.1)), {"y": y}


MODELS = {
    "rough": (rough, {}),
    "thin": (thin, {"bounds": (-15, 15)}),
    "untidy": (untidy, {"missing": {"a": -99}}),
    "several": (several, {"seed": 3}),
    "linear": (plain, {"basis": "linear", "method": "sieve"}),
    "polynomial": (plain, {"basis": "polynomial"}),
    "paper": (plain, {"paper": True, "shards": 1}),
}


def outputs(model, name):
    """Each response's predictions at the new rows, and the draws of all responses together."""
    rows = pd.read_csv(FOLDER / f"{name}.csv")
    gaps = {response: np.full(len(rows), np.nan) for response in model.responses}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\[unseen_values\]")
        drawn = model.impute(rows, gaps, DRAWS)
        return {
            response: {
                "predicted": model[response].predict(rows).tolist(),
                "drawn": drawn[response].tolist(),
            }
            for response in model.responses
        }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (make, keywords) in MODELS.items():
        X, responses = make(np.random.RandomState(5))
        path, old = FOLDER / f"{name}.h5", {key: y[NEW_ROWS:] for key, y in responses.items()}
        mpi_impute.estimate(X[NEW_ROWS:], old, **keywords).save(path, overwrite=True)
        X[:NEW_ROWS].to_csv(path.with_suffix(".csv"), index=False, float_format="%.4f")
        found = outputs(mpi_impute.load(path), name)
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")
