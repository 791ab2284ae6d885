"""The runs and the interface that pin commit 85727c3.

Run as a script against that commit, this wrote options.json and interface.json, which are never
made again.
"""

import inspect
import json
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np
from released_cases import N, columns

import mpi_impute
import mpi_impute.sklearn

RESULTS = Path(__file__).with_name("options.json")
INTERFACE = Path(__file__).with_name("interface.json")
COMMANDS = "estimate", "predict", "partition", "simulate", "study", "doctor"
CALLS = (
    *("estimate", "estimate_files", "load"),
    *(f"FittedModel.{name}" for name in ("predict", "impute", "save")),
    *(f"Result.{name}" for name in ("predict", "impute", "save", "to_dict", "to_frame")),
    *(f"sklearn.Imputer{name}" for name in ("", ".fit", ".transform")),
)
_REPLICATES = {"weights": "w", "replicate_weights": [f"r{k}" for k in range(12)]}
_STRATA = {"weights": "w", "cluster": "school", "strata": "stratum"}
_OPTIONS = {
    "strata": _STRATA,
    "fpc, nothing missing": {**_STRATA, "fpc": "schools", "y": "full"},
    "bootstrap": {**_REPLICATES, "replicate_type": "bootstrap"},
    "fay": {**_REPLICATES, "replicate_type": "fay", "fay": 0.5},
    "target": {"target": True, "target_weights": "w"},
    "where": {"where": "a > -0.5 and side == 'east'"},
    "total": {**_STRATA, "total": True, "by": "side"},
    "ratio": {"ratio_to": "w"},
    "differences": {"by": "colour", "differences": True, "quantiles": 0.5},
    "regress": {**_STRATA, "regress": ["a", "colour"]},
    "shares": {"y": "grade", "by": "side"},
    "several responses": {"y": ["y", "z"], "weights": "w"},
    "draws": {"draws": 2, "imputed": True},
}
CASES = {
    **{f"linear; {name}": {"basis": "linear", **given} for name, given in _OPTIONS.items()},
    **{
        f"polynomial sieve; {name}": {"basis": "polynomial", "method": "sieve", **_OPTIONS[name]}
        for name in ("strata", "target", "regress")
    },
}


def table():
    rng, data = np.random.RandomState(12), columns()
    grade = np.array(["low", "middle", "high"])[np.digitize(data["y"], [1.7, 2.4])]
    factors = rng.choice([0.5, 1.5], (12, 60))[:, data["school"]]
    return {
        **data,
        "stratum": data["school"] % 5,
        "schools": np.full(N, 40),
        "full": data["a"] + rng.normal(size=N),
        "z": np.where(rng.rand(N) < 0.7, data["b"] + rng.normal(size=N), np.nan),
        "grade": np.where(np.isnan(data["y"]), None, grade),
        **{f"r{k}": data["w"] * factor for k, factor in enumerate(factors)},
    }


def run(case, folder):
    data, keywords = table(), {"y": "y", "covariates": ["a", "b", "c", "colour"], **CASES[case]}
    if "target" in keywords:
        keywords["target"] = {name: data[name][data["c"] > -0.3] for name in [*"abcw", "colour"]}
    if "imputed" in keywords:
        keywords["imputed"] = Path(folder) / "imputed.csv"
    return mpi_impute.estimate(data, **keywords)


def flags(command):
    words = sys.executable, "-m", "mpi_impute", command, "--help"
    text = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    return sorted(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text))


def parameters(call):
    """The names that may be given by position, in order, and the default of every name."""
    found = inspect.signature(attrgetter(call)(mpi_impute)).parameters.values()
    return {
        "positional": [one.name for one in found if one.kind is one.POSITIONAL_OR_KEYWORD],
        "defaults": {one.name: repr(one.default) for one in found if one.default is not one.empty},
    }


def documented_codes():
    page = Path(mpi_impute.__file__).parents[1] / "docs/warnings.md"
    return sorted(re.findall(r"(?m)^\| `(\w+)` \|", page.read_text()))


if __name__ == "__main__":
    from tempfile import TemporaryDirectory

    def write(path, entries):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    offered = {f"mpi-impute {command}": flags(command) for command in COMMANDS}
    offered |= {call: parameters(call) for call in CALLS}
    write(INTERFACE, {**offered, "warnings": documented_codes()})
    with TemporaryDirectory() as folder:
        write(RESULTS, {case: run(case, folder).to_dict() for case in CASES})
