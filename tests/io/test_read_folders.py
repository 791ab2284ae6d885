"""What a table's own conventions hide in a folder, and the columns that its names give."""

import json
import struct

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from io_support import contents, opened, read, refusal

from mpi_impute.io.columns import Kind

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def lay_out(folder, files):
    for name, y in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"y": [y]}), folder / name)
    return folder


def rows(*inputs, **options):
    table = read(*inputs, **options)
    return sorted(zip(*(table[name] for name in sorted(table, reverse=True)), strict=True))


@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*", "*/*.parquet", "**/*.parquet"])
def test_hidden_work_is_skipped_and_folders_give_a_column(tmp_path, pattern):
    out = lay_out(
        tmp_path / "_mine" / "seed=1",
        {
            "k=a%2Fb/0.parquet": 1,
            "k=c/0.parquet": 2,
            "k=c/.0.parquet": 8,
            "k=c/~$0.parquet": 8,
            "_temporary/0.parquet": 9,
            "_temporary/0/k=c/0.parquet": 9,
        },
    )
    assert read(out / pattern) == {"y": [1, 2], "k": ["a/b", "c"]}


def test_what_is_hidden_can_be_asked_for(tmp_path):
    lay_out(tmp_path, {"_old/0.parquet": 1, "_k=2/0.parquet": 2})
    assert read(tmp_path / "_old/*") == read(tmp_path / "_o*/*") == {"y": [1]}
    assert read(tmp_path) == {"y": [2], "_k": [2]}


def test_a_glob_that_the_shell_has_expanded(tmp_path):
    files = {"year=2020/k=a/0.parquet": 1, "year=2020/k=b/0.parquet": 2}
    lay_out(tmp_path, files)
    assert read(*(tmp_path / name for name in files)) == {"y": [1, 2], "k": ["a", "b"]}


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (["1", "2.5", "__HIVE_DEFAULT_PARTITION__"], Kind.NUMBER, [1, 2.5, None]),
        (["01", "A1"], Kind.TEXT, ["01", "A1"]),
        (["1970-01-02", "1970-01-03 06%3A00", "null"], Kind.DATE, [1, 2.25, None]),
    ],
)
def test_the_kind_of_a_key_suits_all_its_values(tmp_path, values, kind, expected):
    with opened(lay_out(tmp_path, {f"k={value}/0.parquet": 1 for value in values})) as dataset:
        assert (dataset.kinds["k"], contents(dataset)["k"]) == (kind, expected)


@pytest.mark.parametrize("pattern", ["", "*", "**/*.parquet"])
@pytest.mark.parametrize("mapping", [None, {"delta.columnMapping.mode": "name"}])
def test_a_delta_table_is_its_last_version(tmp_path, pattern, mapping):
    first = pa.table({"y": [1, 2, 3, 4], "k": ["a b", "a b", "é/%", None]})
    deltalake.write_deltalake(tmp_path, first, partition_by="k", configuration=mapping)
    deltalake.DeltaTable(tmp_path).delete("y = 2")
    assert rows(tmp_path / pattern) == [(1, "a b"), (3, "é/%"), (4, None)]


def test_one_partition_of_a_delta_table_and_a_column_that_was_added(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"y": [1, 2], "k": [1, 2]}), partition_by="k")
    later = pa.table({"y": [3], "k": [1], "x": ["new"]})
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    deltalake.DeltaTable(tmp_path).update({"y": "5"}, predicate="y = 3")
    assert rows(tmp_path / "k=1") == [(1, None, 1), (5, "new", 1)]


def delete_by_vector(table, places):
    """A second commit, as Spark would make it; deltalake itself rewrites the file instead."""
    log = table / "_delta_log"
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    # One 32-bit roaring bitmap, with one container that lists its values.
    head = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(places) - 1, 16)
    bitmap = head + struct.pack(f"<{len(places)}H", *places)
    words = struct.unpack(f">{len(bitmap) // 4}I", bitmap)
    vector = {
        "storageType": "i",
        "pathOrInlineDv": "".join(Z85[w // 85**p % 85] for w in words for p in range(4, -1, -1)),
        "sizeInBytes": len(bitmap),
        "cardinality": len(places),
    }
    commit = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))


def test_rows_in_a_deletion_vector_are_gone(tmp_path):
    table = pa.table({"y": range(12), "g": list("abcdefghijkl")})
    lake = tmp_path / "a lake"
    deltalake.write_deltalake(lake, table, configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(lake, [0, 4, 5, 9])
    assert read(lake, step=3) == {"y": [1, 2, 3, 6, 7, 8, 10, 11], "g": list("bcdghikl")}


def test_a_broken_delta_table(tmp_path):
    for mode in "error", "append":
        deltalake.write_deltalake(tmp_path, pa.table({"y": [1]}), mode=mode)
    next(tmp_path.glob("*.parquet")).unlink()
    assert "is gone" in refusal(tmp_path)
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("{")
    assert "log cannot be read" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("sign", "name"), [(".hoodie/x", "Hudi"), ("metadata/snap-1-0.avro", "Iceberg")]
)
def test_other_tables_with_old_files_are_refused(tmp_path, sign, name):
    lay_out(tmp_path, {"data/0.parquet": 1, sign: 0})
    for pattern in "", "data", "**/*.parquet":
        assert name in refusal(tmp_path / pattern)
    assert read(tmp_path / "data/0.parquet") == {"y": [1]}
