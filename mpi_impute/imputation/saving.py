"""A saved model's file: an archive whose records have the explicit tags of model_format.py."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi_impute.io import archive

MODEL_VERSION = 1
_LAYOUT = archive.Layout(
    "mpi-impute model", MODEL_VERSION, "model", hint="--save-model and result.save write them"
)

# For each tag in a file: its class, and the attribute that each of its fields' tags stands for.
Records = Mapping[str, tuple[type, Mapping[str, str]]]


def save(value: Any, path: Path, records: Records, overwrite: bool = True) -> None:
    """Write a value, which is made of `records`, arrays and plain data, as a model's file."""
    archive.save(value, path, _LAYOUT, _ListedTags(records), overwrite)


def restore(path: Path, records: Records) -> Any:
    """Read what `save` wrote, or refuse the file and say what it is instead."""
    return archive.restore(path, _LAYOUT, _ListedTags(records))


class _ListedTags:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._tags = {kind: (tag, attributes) for tag, (kind, attributes) in records.items()}

    def tag_of(self, kind: type) -> tuple[str, Mapping[str, str]] | None:
        return self._tags.get(kind)

    def class_of(self, tag: str) -> tuple[type, Mapping[str, str]]:
        return self._records[tag]
