"""A store for parsed values between passes: in memory up to a limit, then in a temporary file."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Hashable, Sequence
from typing import IO, Any

import numpy as np

MEMORY_BYTES = 64 << 20


class Spool:
    """Lists of arrays under keys. The file has no name, so it cannot outlive the process."""

    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[Sequence[Any], int]] = {}
        self._held_bytes = 0
        self._offsets: dict[Hashable, Any] = {}
        self._file: IO[bytes] | None = None

    def __contains__(self, key: Hashable) -> bool:
        return key in self._held or key in self._offsets

    def put(self, key: Hashable, items: Sequence[Any]) -> None:
        self.discard(key)
        size = sum(item.nbytes for item in items)
        if self._held_bytes + size <= MEMORY_BYTES:
            self._held[key] = items, size
            self._held_bytes += size
            return
        try:
            self._offsets[key] = np.array([self._write(item) for item in items])
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror} for the parsed values; set TMPDIR to a folder with more room",
                tempfile.gettempdir(),
            ) from None

    def get(self, key: Hashable, place: int) -> Any:
        if key in self._held:
            return self._held[key][0][place]
        assert self._file is not None
        self._file.seek(self._offsets[key][place])
        head, sizes = pickle.load(self._file)
        buffers = [np.empty(size, dtype=np.uint8) for size in sizes]
        for buffer in buffers:
            self._file.readinto(buffer)  # type: ignore[attr-defined]
        return pickle.loads(head, buffers=buffers)

    def discard(self, key: Hashable) -> None:
        self._offsets.pop(key, None)
        self._held_bytes -= self._held.pop(key, ((), 0))[1]

    def close(self) -> None:
        self._held.clear()
        if self._file is not None:
            self._file.close()

    def _write(self, item: Any) -> int:
        """Append an item to the file, without copying its buffers, and return its offset."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        offset = self._file.seek(0, os.SEEK_END)
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        index = pickle.dumps((head, [buffer.raw().nbytes for buffer in buffers]))
        # The file has no buffer, so that a write that fails leaves nothing to fail again later.
        for rest in memoryview(index), *(buffer.raw() for buffer in buffers):
            while rest:
                rest = rest[self._file.write(rest) :]
        return offset
