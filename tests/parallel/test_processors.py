"""A cluster's nodes may differ, so no choice may hang on last bits or on the order of ties."""

import os
import platform

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

from benchmarks.tables.families import family
from support import DATA, estimate_json, write_xy

pytestmark = pytest.mark.skipif(
    platform.machine() != "x86_64" or not __cpu_features__["AVX2"],
    reason="the other processor is an x86-64 with AVX2",
)


@pytest.fixture(scope="module")
def other_processor(request):
    """NumPy without its vector code, an old BLAS kernel, and Numba's code for AVX2."""
    return os.environ | {
        "NPY_DISABLE_CPU_FEATURES": " ".join(f for f in __cpu_dispatch__ if __cpu_features__[f]),
        "OPENBLAS_CORETYPE": "Nehalem",
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx2,+fma",
        "NUMBA_CACHE_DIR": str(request.config.cache.mkdir("haswell")),
    }


def assert_same_answer(arguments, other_processor):
    here, there = (estimate_json(*arguments, env=env) for env in (None, other_processor))
    assert there["tuning"]["terms"] == here["tuning"]["terms"]
    for key in "estimate", "std_error":
        assert there[key] == pytest.approx(here[key], abs=1e-3 * here["std_error"])
    return here, there


def test_the_search_on_a_table_full_of_ties(other_processor):
    assert_same_answer([DATA / "diamonds_masked.csv.gz", "--response", "price"], other_processor)


def test_the_network_the_trees_and_the_draws(other_processor, tmp_path):
    table = write_xy(tmp_path / "table.h5", *family("map", 12_000, seed=3)[:2])
    outputs = "--imputed", tmp_path / "out.csv", "--draws", 2, "--overwrite"
    here, there = assert_same_answer([table, "--response", "y", *outputs], other_processor)
    assert all(word in here["tuning"]["terms"][-2] for word in ("networks", "trees"))
    drawn = [result["draws"]["drawn"]["mean"] for result in (here, there)]
    assert np.ptp(drawn) < 1e-3 * here["std_error"]
