"""Reading the names and strings that pandas pickles, without running anything from the file."""

from __future__ import annotations

import datetime
import io
import pickle
from decimal import Decimal
from typing import Any

import numpy as np


class _Inert:
    """Stands in for a NumPy array or type, and only keeps what the pickle says of it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *arguments: Any) -> _Inert:
        return self


def _scalar(dtype: _Inert, data: bytes) -> Any:
    code = str(dtype.arguments[0])
    if code[0] == "U":
        return data.decode("utf-32-le")
    if code[0] not in "fiub":
        raise pickle.UnpicklingError(f"it holds a pickled NumPy value of type {code}")
    return np.frombuffer(data, code)[0].item()


_ALLOWED = {
    ("numpy", "_reconstruct"): _Inert,
    ("numpy", "ndarray"): _Inert,
    ("numpy", "dtype"): _Inert,
    ("numpy", "scalar"): _scalar,
    ("pandas", "NA"): None,
    ("datetime", "date"): datetime.date,
    ("datetime", "datetime"): datetime.datetime,
    ("decimal", "Decimal"): Decimal,
    ("_codecs", "encode"): lambda text, encoding: text.encode("latin-1"),
}


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        key = (module.partition(".")[0], name)
        if key not in _ALLOWED:
            raise pickle.UnpicklingError(f"it holds a pickled {module}.{name}")
        return _ALLOWED[key]


class _OutlineUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _Inert


def outline(data: bytes) -> Any:
    """Unpickle plain values, with an inert stand-in for any other object, such as a time zone."""
    return load(data, _OutlineUnpickler)


def load(data: bytes, unpickler: type[pickle.Unpickler] = _PlainUnpickler) -> Any:
    """Unpickle plain values, and arrays of them. Raises UnpicklingError for anything else."""
    try:
        value = unpickler(io.BytesIO(data), encoding="utf-8").load()
        if not isinstance(value, _Inert):
            return value
        _, shape, _, _, items = value.state
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
    except (EOFError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise pickle.UnpicklingError(f"its pickled values are damaged: {error}") from None
