"""Tables whose answers are known, for the tests of the survey options."""

import re
import shlex

import numpy as np
import pandas as pd
from scipy.special import expit

from mpi_impute.cli.estimate import estimate
from mpi_impute.cli.main import build_parser
from mpi_impute.parallel.communicator import Communicator


def survey_frame(n, seed=0):
    """Covariates a, b and kind; w, school and region for the options; y, and `full` behind it."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, n))
    school, region = random.integers(60, size=n), random.integers(3, size=n)
    full = 10 + a + np.sin(2 * b) + region * b + random.normal(size=60)[school] / 2
    full += random.normal(size=n)
    observed = random.random(n) < 0.2 + 0.7 * expit(a + (region - 1) * b)
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "kind": random.choice(["p", "q", "r"], n),
            "w": random.uniform(1, 5, n),
            "school": school,
            "region": np.array(["east", "north", "west"])[region],
            "y": np.where(observed, full, np.nan),
            "full": full,
        }
    )


ALL_OPTIONS = {"weights": "w", "cluster": "school", "by": "region", "quantiles": [0.1, 0.5, 0.9]}
ALL_FLAGS = "--weights w --cluster school --by region --quantiles 0.1 0.5 0.9".split()  # noqa: SIM905


def columns_of(frame):
    return frame.drop(columns=["y", "full"])


def numbers(result):
    """Every estimate, error and interval of a result in its JSON form."""
    entries = [result, *(result["groups"] or ()), *(result["quantiles"] or ())]
    return [number for e in entries for number in (e["estimate"], e["std_error"], *e["ci"])]


def run_flags(path, flags):
    """The result of `mpi-impute estimate PATH FLAGS`, in this process."""
    arguments = build_parser().parse_args(["estimate", str(path), *shlex.split(flags)])
    return estimate(arguments, Communicator())


def flattened(value, key=""):
    """The leaves of a result in its JSON form, under keys such as `groups.0.estimate`."""
    if not isinstance(value, dict | list):
        return {key[1:]: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for name, own in items for k, v in flattened(own, f"{key}.{name}").items()}


def estimates(result):
    """Every estimate, error and interval in it, by key."""
    leaves = flattened(result).items()
    return {
        key: value
        for key, value in leaves
        if value is not None and re.search(r"(estimate|std_error|ci\.\d)$", key)
    }
