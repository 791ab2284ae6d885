"""Files in version 1 of each written format are still read, and still what is written.

fixtures/version_1 is never made again. A new version of a format gets a folder beside it.
"""

import shutil

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
from io_stores import FIXTURES
from io_support import CLEAN, N, contents, opened, read, refusal, regression_mean

import mpi_impute
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.partition import partition
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.simulation import DESIGNS

OLD = FIXTURES / "version_1"


def layout(path):
    """All that another program would rely on, but the values."""
    if path.suffix == ".csv":
        return path.read_bytes().partition(b"\n")[0]
    if path.suffix == ".parquet":
        schema = pq.read_schema(path)
        return schema.names, schema.types, schema.metadata

    def attributes(node):
        return {key: np.asarray(value).tolist() for key, value in node.attrs.items()}

    with h5py.File(path) as file:
        found = {"/": attributes(file)}
        file.visititems(
            lambda name, node: found.update({name: (getattr(node, "dtype", 0), attributes(node))})
        )
    return found


def test_partitions(tmp_path):
    table = {name.replace("income", "income/year"): values for name, values in CLEAN.items()}
    with opened(OLD / "partitions") as dataset:
        assert contents(dataset) == {"row_names": list(range(1, N + 1)), **table}
        assert [kind.value for kind in dataset.kinds.values()] == [
            "row names", "number", "number", "text", "date", "number",
        ]  # fmt: skip
    partition([OLD / "partitions"], tmp_path, Communicator(), ReadOptions(), parts=2)
    for old in (OLD / "partitions").iterdir():
        assert layout(tmp_path / old.name) == layout(old)


@pytest.mark.parametrize("name", ["imputed.h5", "imputed.parquet", "imputed.csv"])
def test_an_imputed_table(tmp_path, name):
    old = read(OLD / name)
    assert old["imputed"] == [int(y is None) for y in CLEAN["y"]]
    assert np.mean(old["y"]) == pytest.approx(regression_mean(CLEAN))
    mpi_impute.estimate_files(OLD / "partitions", "y", basis="linear", imputed=tmp_path / name)
    assert layout(tmp_path / name) == layout(OLD / name)
    assert read(tmp_path / name)["y"] == pytest.approx(old["y"])


def test_a_seed_still_gives_the_same_simulated_rows():
    draw = DESIGNS["linear"].draw(20, seed=0)
    old = np.array(list(read(OLD / "simulated.h5").values()), dtype=float)
    np.testing.assert_allclose(old, [*draw.x, draw.y], rtol=1e-12)


def test_a_later_version_is_refused(tmp_path):
    with h5py.File(shutil.copy(OLD / "imputed.h5", tmp_path), "a") as file:
        file.attrs["format_version"] = 2
    assert "upgrade mpi-impute" in refusal(tmp_path)
