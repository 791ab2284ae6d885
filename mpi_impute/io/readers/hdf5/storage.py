"""Reading rows from an HDF5 dataset, and noticing when they would not be the real values.

HDF5 silently gives fill values for what was never written, and for a virtual dataset whose source
is gone. It also has types that NumPy lacks: quadruple precision, odd integers and PyTables' times.
"""

from __future__ import annotations

import errno
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5s, h5t
from numpy.typing import NDArray

from mpi_impute.arrays import Floats
from mpi_impute.io.readers.values import as_text, without_sentinels

_MAX_CHUNK_CACHE = 64 << 20
_MAX_NESTING = 4  # of virtual datasets
# What NFS and Lustre answer to a request for a lock; 524 is the kernel's ENOTSUPP.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)


class Slab:
    """Reads ranges of a dataset's rows. The last is cached, since a matrix's columns share it."""

    def __init__(self, dataset: Any, row_axis: int = 0) -> None:
        self.dataset, self._row_axis = dataset, row_axis
        self.n_rows: int = dataset.shape[row_axis]
        self.row_bytes = max(1, dataset.dtype.itemsize * dataset.size // max(1, self.n_rows))
        self._shared = dataset.size > self.n_rows or bool(dataset.dtype.names)
        self._span = (0, 0)
        self._rows: NDArray[Any] = np.empty(0)

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        """Return the rows along the first axis, whichever way they are stored."""
        if self._span == (start, stop):
            return self._rows
        stored = self.dataset[:, start:stop] if self._row_axis else self.dataset[start:stop]
        rows = without_sentinels(stored).T if self._row_axis else without_sentinels(stored)
        if self._shared:
            self._span, self._rows = (start, stop), rows
        return rows


def attribute(node: Any, name: str, default: Any = None) -> Any:
    """Return an attribute as a Python value, with text decoded and a lone element unwrapped."""
    if name not in node.attrs:
        return default
    value = node.attrs[name]
    if isinstance(value, h5py.Empty):
        return default
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, np.ndarray | np.void):  # which could not be compared with a word
        return value.tolist()
    return as_text(value) if isinstance(value, bytes) else value


def whole(stored: Any) -> NDArray[np.int64]:
    """Return codes, offsets or ticks as int64. A sound file stores them as integers."""
    if not isinstance(stored, np.ndarray | np.generic) or stored.dtype.kind not in "iu":
        raise OSError("its codes are not whole numbers")
    return np.asarray(stored, np.int64)


def open_member(group: Any, name: str) -> Any:
    """Open a group's member, or return None for a broken link.

    A compressed chunk that does not fit HDF5's cache is unpacked again for every read that touches
    it, so the cache is sized to the chunks that one row crosses.
    """
    member = group.get(name)
    if not isinstance(member, h5py.Dataset):
        return member
    if is_foreign(member):
        member = ForeignDataset(member.id, readonly=True)
    if not member.chunks:
        return member
    reader, across = type(member), _chunks_across(member)
    band = math.prod(member.chunks) * member.dtype.itemsize * (min(across) if across[1:] else 1)
    del member  # the setting takes effect only on a dataset that is not open
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(521, min(2 * band, _MAX_CHUNK_CACHE), 1.0)
    return reader(h5py.h5d.open(group.id, name.encode(), access), readonly=True)


def obstacle(dataset: Any, depth: int = 0) -> str | None:
    """Say why a dataset's values cannot be read, where HDF5 would fail obscurely or not at all."""
    settings = dataset.id.get_create_plist()
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401  (registers its filters)
        if not h5py.h5z.filter_avail(code):
            return (
                f"is compressed with the filter {as_text(label) or code}, which is not installed; "
                "save it with zlib, Blosc or Zstandard"
            )
    if dataset.is_virtual and (reason := _bad_source(dataset, depth)) is not None:
        return reason
    if has_unwritten_parts(dataset) and _unwritten_is_zero(dataset):
        how = "only partly" if dataset.is_virtual or dataset.id.get_storage_size() else "never"
        return (
            f"was created but {how} written, and what it lacks would read as zeros; "
            "write it again, with NaN for what is missing"
        )
    return None


def has_unwritten_parts(dataset: Any) -> bool:
    """Whether any of it was never written, and so reads as its fill value."""
    if not dataset.size or dataset.external:
        return False
    if dataset.is_virtual:
        return (
            sum(_cells(space, dataset.shape) for space, _, _ in _mappings(dataset)) < dataset.size
        )
    if dataset.chunks:
        return bool(dataset.id.get_num_chunks() < math.prod(_chunks_across(dataset)))
    return not dataset.id.get_storage_size()


def _unwritten_is_zero(dataset: Any) -> bool:
    """Whether what was never written would pass for zeros.

    Empty strings are missing values, and MATLAB means the zeros that it does not write.
    """
    if dataset.dtype.kind in "OS" or "MATLAB_class" in dataset.attrs:
        return False
    if dataset.dtype.kind not in "fiu":
        return True
    return bool(dataset.fillvalue == 0) and attribute(dataset, "_FillValue") != 0


def _chunks_across(dataset: Any) -> list[int]:
    return [-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True)]


def _mappings(dataset: Any) -> list[tuple[Any, str, str]]:
    """Return the pieces of a virtual dataset: each one's selection, file and dataset name."""
    plist = dataset.id.get_create_plist()
    return [
        (plist.get_virtual_vspace(n), plist.get_virtual_filename(n), plist.get_virtual_dsetname(n))
        for n in range(plist.get_virtual_count())
    ]


def _cells(space: Any, shape: tuple[int, ...]) -> int:
    """Count the cells of an array of this shape that a selection, perhaps unlimited, holds."""
    is_slab = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    if not is_slab:
        return int(space.get_select_npoints())
    cells = 1
    for size, start, stride, count, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        cycles, rest = divmod(max(size - start, 0), stride if count > 1 else size + 1)
        cells *= min(count * block, cycles * block + min(rest, block))
    return cells


def _bad_source(dataset: Any, depth: int) -> str | None:
    if depth > _MAX_NESTING:
        return "is a virtual dataset that is its own source"
    home = Path(dataset.file.filename)
    for file_name, inner in sorted({mapping[1:] for mapping in _mappings(dataset)}):
        if "%b" in file_name + inner:  # a numbered series, which ends where its files do
            continue
        given = Path(file_name)
        places = (
            (home,) if file_name == "." else (home.parent / given, given, home.parent / given.name)
        )
        found = next((place for place in places if place.is_file()), None)
        if found is None:
            return f"is a virtual dataset whose source file {file_name} is gone"
        with open_file(found) as file:
            source = open_member(file, inner)
            if not isinstance(source, h5py.Dataset):
                return f"is a virtual dataset whose source {inner} is not in {file_name}"
            if (reason := obstacle(source, depth + 1)) is not None:
                return reason if depth else f"has its values in {file_name}, where {inner} {reason}"
    return None


def open_file(path: Path) -> Any:
    """Open a file for reading, without a lock where the file system has none."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return h5py.File(path, "r", locking=False)


class ForeignDataset(h5py.Dataset):
    """A dataset that HDF5 converts to the nearest NumPy type. It is read by slices alone."""

    @cached_property
    def _types(self) -> tuple[np.dtype[Any], Any]:
        return _nearest(self.id.get_type())

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._types[0]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        given = index if isinstance(index, tuple) else (index,)
        slices = (*given, *[slice(None)] * (self.ndim - len(given)))
        pieces = [range(size)[part] for size, part in zip(self.shape, slices, strict=True)]
        values = np.zeros(shape := tuple(map(len, pieces)), self.dtype)
        if values.size:
            space = self.id.get_space()
            space.select_hyperslab(tuple(span.start for span in pieces), shape)
            self.id.read(h5s.create_simple(shape), space, values, self._types[1])
        return values


def is_foreign(dataset: Any) -> bool:
    try:
        return dataset.dtype is None
    except (TypeError, ValueError):
        return True


def is_time(dtype: np.dtype[Any]) -> bool:
    return "time" in (dtype.metadata or {})


def pytables_days(times: NDArray[Any]) -> Floats:
    """Convert PyTables' times to days. Time32 is seconds; Time64 packs seconds and microseconds."""
    if times.dtype.itemsize == 4:
        return times / 86_400
    return ((times >> 32) + times.astype(np.int32) / 1e6) / 86_400


def _nearest(stored: Any) -> tuple[np.dtype[Any], Any]:
    """Return the NumPy type nearest to a stored one, and the same type in HDF5's terms."""
    dtype: np.dtype[Any]
    family = stored.get_class()
    if family == h5t.COMPOUND:
        return _nearest_compound(stored)
    if family == h5t.ARRAY:
        dtype, item = _nearest(stored.get_super())
        shape = stored.get_array_dims()
        return np.dtype((dtype, shape)), h5t.array_create(item, shape)
    if family == h5t.TIME:  # which HDF5 converts to nothing, so the bytes are taken as they are
        order = ">" if stored in (h5t.UNIX_D32BE, h5t.UNIX_D64BE) else "<"
        return np.dtype(f"{order}i{stored.get_size()}", metadata={"time": True}), stored
    try:
        dtype = stored.dtype
    except (TypeError, ValueError):
        if family not in (h5t.FLOAT, h5t.INTEGER):
            return np.dtype(f"V{stored.get_size()}"), stored
        dtype = np.dtype(np.int64 if family == h5t.INTEGER and stored.get_size() < 8 else float)
    return dtype, h5t.py_create(dtype)


def _nearest_compound(stored: Any) -> tuple[np.dtype[Any], Any]:
    members = {
        stored.get_member_name(place): _nearest(stored.get_member_type(place))
        for place in range(stored.get_nmembers())
    }
    dtype = np.dtype([(name.decode(), member[0]) for name, member in members.items()])
    compound, offset = h5t.create(h5t.COMPOUND, dtype.itemsize), 0
    for name, (member, in_memory) in members.items():
        compound.insert(name, offset, in_memory)
        offset += member.itemsize
    return dtype, compound
