"""The routine that saves the records of a closed table, and the table of a saved model."""

from dataclasses import dataclass, field
from inspect import signature
from math import inf
from typing import Any

import numpy as np
import pytest

from mpi_impute import InputError
from mpi_impute.basis.atoms import Atom
from mpi_impute.imputation.model_format import RECORDS
from mpi_impute.imputation.saving import restore, save
from mpi_impute.table.blocks import Block


@dataclass(frozen=True)
class Box:
    content: Any
    size: int = field(init=False, default=1)


KINDS = {**RECORDS, "Box": (Box, {"inside": "content"})}


def test_every_kind_of_value_comes_back_as_it_was(tmp_path):
    plain = (
        None, True, 2**70, 0.1 + 0.2, -inf, "北\0\ud800", [Atom(3), ()], frozenset("ab"),
        {None: 1, ("kind", 2): {"fields": Box(-0.0)}},
    )  # fmt: skip
    arrays = [np.eye(3, 2).T, np.empty((0, 4)), np.array([True]), np.arange(5, dtype=np.uint8)[::2]]
    save(Box((plain, arrays, np.float32(0.5))), tmp_path / "m.h5", KINDS)
    found, found_arrays, number = restore(tmp_path / "m.h5", KINDS).content
    assert found == plain and number == 0.5
    assert [type(item) for item in found] == [type(item) for item in plain]
    assert isinstance(found[6][0], Atom)
    for ours, theirs in zip(found_arrays, arrays, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("content", [print, np.array([{}]), Block(*np.zeros((4, 1)))])
def test_code_objects_and_rows_are_never_saved(tmp_path, content):
    with pytest.raises(TypeError, match="cannot be part of a saved model"):
        save(Box(content), tmp_path / "m.h5", KINDS)
    assert not list(tmp_path.iterdir())


def test_a_kind_outside_the_table_is_refused(tmp_path):
    save(Box(1), tmp_path / "m.h5", KINDS)
    with pytest.raises(InputError, match=r"does not know \('Box'\)"):
        restore(tmp_path / "m.h5", RECORDS)


def test_a_file_outlives_the_names_of_its_classes_and_attributes(tmp_path):
    @dataclass
    class Crate:
        load: Any

    save(Box(7), tmp_path / "m.h5", KINDS)
    assert restore(tmp_path / "m.h5", {"Box": (Crate, {"inside": "load"})}) == Crate(7)
    with pytest.raises(InputError, match=r"does not know \('inside'\)"):
        restore(tmp_path / "m.h5", {"Box": (Crate, {"load": "load"})})


@pytest.mark.parametrize("tag", RECORDS)
def test_the_table_lists_each_class_and_each_of_its_fields_once(tag):
    kind, attributes = RECORDS[tag]
    assert sorted(attributes.values()) == sorted(signature(kind).parameters)
    assert [other for other, _ in RECORDS.values()].count(kind) == 1
