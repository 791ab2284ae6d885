"""Records of arrays, numbers and text to an HDF5 file, and back, for models and checkpoints.

A file names its records by tags, and reading it imports and runs nothing of the file's choosing.
docs/formats.md describes the layout.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from math import isfinite, prod
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

import mpi_impute
from mpi_impute.errors import InputError
from mpi_impute.io.writers.atomic import atomic_path
from mpi_impute.io.writers.hdf5_file import new_hdf5

_STRUCTURE = "structure"
_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset, "set": set}


@dataclass(frozen=True, slots=True)
class Layout:
    """One kind of archive."""

    format: str
    version: int
    noun: str  # This is what messages call it.
    hint: str = ""  # This says where such files come from.
    keeps_scalar_types: bool = False  # Otherwise a NumPy scalar comes back as a Python number.


class Tags(Protocol):
    """The records that an archive may hold. Each mapping takes a field's tag to its attribute."""

    def tag_of(self, kind: type) -> tuple[str, Mapping[str, str]] | None:
        """The tag of a class, or None if it is no record."""

    def class_of(self, tag: str) -> tuple[type, Mapping[str, str]]:
        """The class of a tag. It raises KeyError for one that it does not know."""


def save(value: Any, path: Path, layout: Layout, tags: Tags, overwrite: bool = True) -> None:
    """Write a value, which is made of records, arrays and plain data."""
    packer = _Packer(layout, tags)
    structure = json.dumps(packer.pack(value), separators=(",", ":"), allow_nan=False)
    datasets = {dtype: np.concatenate(arrays) for dtype, arrays in packer.arrays.items()}
    datasets[_STRUCTURE] = np.frombuffer(structure.encode(), np.uint8)
    with atomic_path(path, overwrite) as temporary, new_hdf5(temporary) as (file, _):
        for name, values in datasets.items():
            file[name] = values
        file.attrs["format"] = np.bytes_(layout.format)
        file.attrs["format_version"] = layout.version
        file.attrs["written_by"] = np.bytes_(f"mpi-impute {mpi_impute.__version__}")
        file.attrs["sha256"] = _digest(datasets)


def restore(path: Path, layout: Layout, tags: Tags) -> Any:
    """Read what `save` wrote, or refuse the file and say what it is instead."""
    datasets = _read(path, layout)
    try:
        return _unpack(json.loads(datasets[_STRUCTURE].tobytes()), datasets, tags)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} holds a {layout.noun} with parts that mpi-impute {mpi_impute.__version__} "
            f"does not know ({error}); use the version that saved it, or fit it again"
        ) from None


def _read(path: Path, layout: Layout) -> dict[str, Any]:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    foreign = InputError(f"{path} is not a saved {layout.noun}; {layout.hint}")
    damaged = InputError(f"{path} is cut short or damaged; copy or save the {layout.noun} again")
    if not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r", locking=False) as file:
            attributes = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
            is_ours = attributes.get("format") == layout.format.encode()
            is_known = is_ours and attributes["format_version"] == layout.version
            datasets = {name: file[name][:] for name in file} if is_known else {}
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        raise damaged from None
    if not is_ours:
        raise foreign
    if not is_known:
        raise InputError(
            f"{path} is a {layout.noun} of format_version {attributes['format_version']}, and this "
            f"program reads version {layout.version}; upgrade mpi-impute"
        )
    if attributes.get("sha256") != _digest(datasets):
        raise damaged
    return datasets


def _digest(datasets: Mapping[str, Any]) -> np.bytes_:
    digest = sha256()
    for name in sorted(datasets):
        digest.update(name.encode() + datasets[name].tobytes())
    return np.bytes_(digest.hexdigest())


class _Packer:
    """Turns a value into plain JSON, and sets its arrays aside by type."""

    def __init__(self, layout: Layout, tags: Tags) -> None:
        self._layout, self._tags = layout, tags
        self.arrays: dict[str, list[Any]] = {}
        self._sizes: dict[str, int] = {}

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if (record := self._tags.tag_of(kind)) is not None:
            tag, attributes = record
            fields = {field: self.pack(getattr(value, name)) for field, name in attributes.items()}
            fields = {
                field: item
                for field, item in fields.items()
                if item is not None or not is_optional(kind, attributes[field])
            }
            return {"kind": tag, "fields": fields}
        if isinstance(value, np.generic):
            if self._layout.keeps_scalar_types and value.dtype.kind in "biuf":
                return {"scalar": self._set_aside(np.asarray(value))}
            return self.pack(value.item())
        if kind is float and not isfinite(value):
            return {"float": repr(value)}
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is np.ndarray and value.dtype.kind in "biuf":
            return self._set_aside(value)
        if kind is dict:
            return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if kind in _CONTAINERS.values():
            items = sorted(value, key=repr) if kind in (set, frozenset) else value
            return {kind.__name__: [self.pack(item) for item in items]}
        raise TypeError(f"a {kind.__name__} cannot be part of a saved {self._layout.noun}")

    def _set_aside(self, array: Any) -> dict[str, Any]:
        dtype = array.dtype.name
        start = self._sizes.get(dtype, 0)
        self._sizes[dtype] = start + array.size
        self.arrays.setdefault(dtype, []).append(array.ravel())
        return {"array": dtype, "start": start, "shape": array.shape}


def is_optional(kind: Any, attribute: str) -> bool:
    """Whether a field is left out while it is None, so that older versions can read the file."""
    declared = getattr(kind, "__dataclass_fields__", {}).get(attribute)
    return declared is not None and bool(declared.metadata.get("optional"))


def _unpack(packed: Any, datasets: Mapping[str, Any], tags: Tags) -> Any:
    def unpack(node: Any) -> Any:
        match node:
            case {"kind": tag, "fields": fields}:
                kind, attributes = tags.class_of(tag)
                return kind(**{attributes[field]: unpack(item) for field, item in fields.items()})
            case {"array": dtype, "start": start, "shape": shape}:
                return datasets[dtype][start : start + prod(shape)].reshape(shape).astype(dtype)
            case {"scalar": array}:
                return unpack(array)[()]
            case {"float": text}:
                return float(text)
            case {"dict": pairs}:
                return {unpack(key): unpack(item) for key, item in pairs}
            case dict():
                ((name, items),) = node.items()
                return _CONTAINERS[name](map(unpack, items))
        return node

    return unpack(packed)
