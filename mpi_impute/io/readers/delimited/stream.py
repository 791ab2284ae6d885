"""A text file as a stream of UTF-8, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from mpi_impute.errors import InputError
from mpi_impute.io.readers.formats import refuse_packed
from mpi_impute.phrases import flag

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_PIECE_BYTES = 1 << 20
_WESTERN = "mpi_impute.western"


class Stream:
    """An open text file. `position` counts the bytes of UTF-8 that have been read or skipped."""

    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self.name, self.is_encoding_given = name, encoding is not None
        self._path, self._stack = path, ExitStack()
        try:
            with ExitStack() as trial:
                head = self._open(trial).read(4096)
        except _DAMAGE as error:
            raise self._damaged(error) from None
        refuse_packed(head, name)
        self.encoding = _encoding(head, encoding, name)
        self._rewind()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    @property
    def bytes_consumed(self) -> int:
        """How far into the file on disk the reading has come."""
        return self._file.tell()

    def read(self, size: int) -> bytes:
        """Return exactly `size` bytes, or fewer at the end of the file."""
        try:
            data = self._data.read(size) if self._decoder is None else self._decode(size)
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is truncated, or is not in the encoding {self.encoding} "
                f"({getattr(error, 'reason', error)}); give the right one with {flag('encoding')}"
            ) from None
        except _DAMAGE as error:
            raise self._damaged(error) from None
        self.position += len(data)
        return bytes(data)

    @property
    def is_seekable(self) -> bool:
        return self._decoder is None and self._data is self._file

    def skip_to(self, position: int) -> None:
        if self.is_seekable:
            self.position = self._file.seek(position)
        elif position < self.position:
            self._rewind()
        while self.position < position and self.read(min(position - self.position, _PIECE_BYTES)):
            pass

    def _rewind(self) -> None:
        self._stack.close()
        try:
            self._data = self._open(self._stack)
        except _DAMAGE as error:
            raise self._damaged(error) from None
        is_utf8 = self.encoding == "utf-8"
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(self.encoding)()
        self.position, self._decoded = 0, b""

    def _decode(self, size: int) -> bytes:
        assert self._decoder is not None
        while len(self._decoded) < size:
            piece = self._data.read(size)
            self._decoded += self._decoder.decode(piece, final=not piece).encode()
            if not piece:
                break
        data, self._decoded = self._decoded[:size], self._decoded[size:]
        return data

    def _open(self, stack: ExitStack) -> Any:
        """Open the file through the decompressor that its first bytes call for."""
        file = self._file = stack.enter_context(self._path.open("rb"))
        magic = file.peek(10)
        if magic.startswith(b"\x1f\x8b"):
            return stack.enter_context(gzip.open(file))
        if magic.startswith(b"BZh") and magic.startswith(b"1AY&SY", 4):
            return stack.enter_context(bz2.open(file))
        if magic.startswith(b"\xfd7zXZ"):
            return stack.enter_context(lzma.open(file))
        if magic.startswith(b"\x28\xb5\x2f\xfd"):
            return stack.enter_context(pa.CompressedInputStream(file, "zstd"))
        if not magic.startswith(b"PK\3\4"):
            return file
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{self.name} is an archive with a password; unpack it first")
        if len(members) != 1:
            raise InputError(f"{self.name} is an archive of {len(members)} files; unpack it first")
        return stack.enter_context(archive.open(members[0]))

    def _damaged(self, error: BaseException) -> InputError:
        return InputError(f"{self.name} is truncated or damaged ({error})")


def _encoding(head: bytes, given: str | None, name: str) -> str:
    """Return the encoding: the user's, a byte order mark's, UTF-16 by its zeros, or UTF-8."""
    marked = next((code for mark, code in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if given is not None:
        try:
            "a".encode(given)
        except LookupError:
            raise InputError(
                f"{flag('encoding', given)} is not known; try utf-8 or cp1252"
            ) from None
        codec = codecs.lookup(given).name.removesuffix("-sig")
        if marked and not codec.startswith(marked):
            raise InputError(
                f"{name} is marked as {marked}, not {given}; leave out {flag('encoding')}"
            )
        return marked or codec
    if marked:
        return marked
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def repair(data: bytes) -> bytes:
    """Read the bytes that are not UTF-8 as Windows-1252. Valid data are returned as they are."""
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode("utf-8", _WESTERN).encode()
    return data


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = bytes(error.object[error.start : error.start + 1])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)
