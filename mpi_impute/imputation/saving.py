"""Records of arrays, numbers and text to an HDF5 file, and back.

The file can name only the tags of a closed table, so reading it imports and runs nothing of the
file's choosing. docs/formats.md describes the layout.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from hashlib import sha256
from math import isfinite, prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import mpi_impute
from mpi_impute.errors import InputError
from mpi_impute.io.writers import atomic_path

MODEL_FORMAT = "mpi-impute model"
MODEL_VERSION = 1
_STRUCTURE = "structure"
_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}

# For each tag in a file: its class, and the attribute that each of its fields' tags stands for.
Records = Mapping[str, tuple[type, Mapping[str, str]]]


def save(value: Any, path: Path, records: Records) -> None:
    """Write a value, which is made of `records`, arrays and plain data, as a model's file."""
    packer = _Packer(records)
    structure = json.dumps(packer.pack(value), separators=(",", ":"), allow_nan=False)
    datasets = {dtype: np.concatenate(arrays) for dtype, arrays in packer.arrays.items()}
    datasets[_STRUCTURE] = np.frombuffer(structure.encode(), np.uint8)
    with (
        atomic_path(path) as temporary,
        h5py.File(temporary, "w", libver=("v108", "v108"), locking=False) as file,
    ):
        for name, values in datasets.items():
            file[name] = values
        file.attrs["format"] = np.bytes_(MODEL_FORMAT)
        file.attrs["format_version"] = MODEL_VERSION
        file.attrs["written_by"] = np.bytes_(f"mpi-impute {mpi_impute.__version__}")
        file.attrs["sha256"] = _digest(datasets)


def restore(path: Path, records: Records) -> Any:
    """Read what `save` wrote, or refuse the file and say what it is instead."""
    datasets = _read(path)
    try:
        return _unpack(json.loads(datasets[_STRUCTURE].tobytes()), datasets, records)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} holds a model with parts that mpi-impute {mpi_impute.__version__} does not "
            f"know ({error}); use the version that saved it, or fit it again"
        ) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    foreign = InputError(f"{path} is not a saved model; --save-model and result.save write them")
    damaged = InputError(f"{path} is cut short or damaged; copy or save the model again")
    if not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r", locking=False) as file:
            attributes = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
            is_model = attributes.get("format") == MODEL_FORMAT.encode()
            is_known = is_model and attributes["format_version"] == MODEL_VERSION
            datasets = {name: file[name][:] for name in file} if is_known else {}
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        raise damaged from None
    if not is_model:
        raise foreign
    if not is_known:
        raise InputError(
            f"{path} is a model of format_version {attributes['format_version']}, and this program "
            f"reads version {MODEL_VERSION}; upgrade mpi-impute"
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

    def __init__(self, records: Records) -> None:
        self._tags = {kind: (tag, attributes) for tag, (kind, attributes) in records.items()}
        self.arrays: dict[str, list[Any]] = {}
        self._sizes: dict[str, int] = {}

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if kind in self._tags:
            tag, attributes = self._tags[kind]
            fields = {field: self.pack(getattr(value, name)) for field, name in attributes.items()}
            fields = {
                field: item
                for field, item in fields.items()
                if item is not None or not is_optional(kind, attributes[field])
            }
            return {"kind": tag, "fields": fields}
        if isinstance(value, np.generic):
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
            items = sorted(value, key=repr) if kind is frozenset else value
            return {kind.__name__: [self.pack(item) for item in items]}
        raise TypeError(f"a {kind.__name__} cannot be part of a saved model")

    def _set_aside(self, array: Any) -> dict[str, Any]:
        dtype = array.dtype.name
        start = self._sizes.get(dtype, 0)
        self._sizes[dtype] = start + array.size
        self.arrays.setdefault(dtype, []).append(array.ravel())
        return {"array": dtype, "start": start, "shape": array.shape}


def is_optional(kind: Any, attribute: str) -> bool:
    """Whether a field is left out while it is None, so that older versions can read the file."""
    return bool(kind.__dataclass_fields__[attribute].metadata.get("optional"))


def _unpack(packed: Any, datasets: Mapping[str, Any], records: Records) -> Any:
    def unpack(node: Any) -> Any:
        match node:
            case {"kind": tag, "fields": fields}:
                kind, attributes = records[tag]
                return kind(**{attributes[field]: unpack(item) for field, item in fields.items()})
            case {"array": dtype, "start": start, "shape": shape}:
                return datasets[dtype][start : start + prod(shape)].reshape(shape).astype(dtype)
            case {"float": text}:
                return float(text)
            case {"dict": pairs}:
                return {unpack(key): unpack(item) for key, item in pairs}
            case dict():
                ((name, items),) = node.items()
                return _CONTAINERS[name](map(unpack, items))
        return node

    return unpack(packed)
