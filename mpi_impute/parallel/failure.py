"""An error on its way between ranks, in a form that can always be sent and always be read."""

from __future__ import annotations

import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi_impute.errors import EstimationError, InputError

# An error that cannot travel arrives as the first of these that it is, or as a RuntimeError.
_KINDS = InputError, EstimationError, MemoryError, KeyboardInterrupt


@dataclass(frozen=True, slots=True)
class Failure:
    """An error, and where it was raised."""

    error: BaseException
    rank: int
    place: str  # The file and line, as in "solvers.py:12".
    trace: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> Failure:
        frames = traceback.extract_tb(error.__traceback__)
        place = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else "no line"
        return cls(error, rank, place, "".join(frames.format()).rstrip())

    def packed(self) -> bytes:
        """The failure as bytes. A plain stand-in goes along, in case the error cannot be read."""
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(self.error)
        return pickle.dumps((pickled, self._stand_in(), self.rank, self.place, self.trace))

    @classmethod
    def unpacked(cls, packed: bytes) -> Failure:
        pickled, error, *where = pickle.loads(packed)
        with suppress(Exception):  # Its class may be unknown here, or want other arguments.
            if isinstance(original := pickle.loads(pickled), BaseException):
                error = original
        return cls(error, *where)

    def _stand_in(self) -> BaseException:
        text = "(its text cannot be shown)"
        with suppress(Exception):
            text = f"{self.error}"
        kind = next((kind for kind in _KINDS if isinstance(self.error, kind)), None)
        return kind(text) if kind else RuntimeError(f"{type(self.error).__name__}: {text}")
