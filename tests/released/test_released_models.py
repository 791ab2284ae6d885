"""The models that commit 85727c3 saved still load, predict and draw as they did."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from released_models import FOLDER, MODELS, outputs

import mpi_impute
from mpi_impute.imputation.model_format import RECORDS
from mpi_impute.io.archive import is_optional
from support import command

# Networks and trees sum in single precision, whose last bits depend on the processor.
TOLERANCE = {"rel": 1e-4, "abs": 1e-4}


def released(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def contents(path):
    with h5py.File(path) as file:
        return {name: dataset[:].tobytes() for name, dataset in file.items()}


def records_in(name):
    """Every record of a model's file, as its tag and its fields."""
    found = []

    def note(node):
        if node.keys() == {"kind", "fields"}:
            found.append((node["kind"], node["fields"]))
        return node

    json.loads(contents(FOLDER / f"{name}.h5")["structure"], object_hook=note)
    return found


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_predicts_and_draws_as_it_did(name):
    new, old = outputs(mpi_impute.load(FOLDER / f"{name}.h5"), name), released(name)
    assert list(new) == list(old)
    for response, parts in old.items():
        for part, values in parts.items():
            ours, theirs = np.array(new[response][part]), np.array(values)
            if theirs.dtype.kind == "U":
                assert ours.tolist() == values
            else:
                assert ours == pytest.approx(theirs, **TOLERANCE)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_is_saved_again_as_it_was(tmp_path, name):
    mpi_impute.load(FOLDER / f"{name}.h5").save(tmp_path / "again.h5")
    assert contents(tmp_path / "again.h5") == contents(FOLDER / f"{name}.h5")


def test_the_tags_of_the_format_include_those_of_the_released_models():
    found = {(tag, *fields) for name in MODELS for tag, fields in records_in(name)}
    # A field that has been added since is optional, and is written only where it has a value.
    assert found <= {
        (tag, *(field for field, name in attributes.items() if not is_optional(kind, name)))
        for tag, (kind, attributes) in RECORDS.items()
    }


def test_every_field_is_in_use_in_some_released_model():
    empty = None, {"dict": []}, {"tuple": []}, {"frozenset": []}
    records = [record for name in MODELS for record in records_in(name)]
    fields = [(tag, field, value) for tag, own in records for field, value in own.items()]
    used = {(tag, field) for tag, field, value in fields if value not in empty}
    assert {(tag, field) for tag, field, _ in fields} - used == set()


def test_the_command_predicts_from_a_released_model(tmp_path):
    out = tmp_path / "out.csv"
    done = command("predict", FOLDER / "untidy.h5", FOLDER / "untidy.csv", "--out", out)
    assert done.returncode == 0, done.stderr
    expected = released("untidy")["y"]["predicted"]
    assert list(pd.read_csv(out).y) == pytest.approx(expected, **TOLERANCE)


def test_a_loaded_model_keeps_its_attributes():
    model = mpi_impute.load(FOLDER / "several.h5")
    assert isinstance(model, mpi_impute.FittedModel)
    assert (model.responses, model.covariates) == (["vote", "income", "rent"], ["a", "b"])
    assert (model.levels, model["income"].levels) == (["centre", "left", "right"], None)
