"""How an error on one rank becomes the same error on all.

Every collective opens with a roll call, a tiny non-blocking Allreduce in which each rank says
what it has come for, and whether it has failed. A rank that fails answers the others' next roll
call. If they are slow to come, it sends an alarm, which they find when they `poll`.
"""

from __future__ import annotations

import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mpi_impute.errors import EstimationError
from mpi_impute.parallel.wire import Parcel, Wire, wait_until

_ALARM_TAG = 1
_ALARM_AFTER_SECONDS = 0.25
_GIVE_UP_AFTER_SECONDS = 4.0
_OUT_OF_STEP = "the ranks fell out of step. All must run the same version with the same options."


@dataclass(frozen=True, slots=True)
class Failure:
    """An error, and where it was raised."""

    error: BaseException
    rank: int
    trace: traceback.StackSummary

    @classmethod
    def of(cls, error: BaseException, rank: int) -> Failure:
        return cls(error, rank, traceback.extract_tb(error.__traceback__))

    def packed(self) -> Parcel:
        """An error that does not survive pickling travels as its text."""
        try:
            (parcel := Parcel.of(self)).open()
        except Exception:
            stand_in = RuntimeError(f"{type(self.error).__name__}: {self.error}")
            return Parcel.of(Failure(stand_in, self.rank, self.trace))
        return parcel


GiveUp = Callable[[Failure], NoReturn]


class Agreement:
    """`give_up` ends a job whose other ranks do not answer. Without it, they are waited for."""

    def __init__(self, wire: Wire, give_up: GiveUp | None) -> None:
        self.failure: Failure | None = None  # if the last roll call found one
        self._wire, self._comm, self._give_up = wire, wire.comm, give_up
        self._rank: int = self._comm.Get_rank()
        self._size: int = self._comm.Get_size()
        self._interrupt: KeyboardInterrupt | None = None

    def roll_call(self, purpose: str, raised_hand: bool = False) -> bool:
        """Raise if any rank has failed or has another purpose; else say if any raised its hand."""
        self.failure = None
        self.raise_interrupt()
        request, tally = self._answer(purpose, failed=False, raised_hand=raised_hand)
        try:
            wait_until(request.Test)
        except KeyboardInterrupt as interrupt:
            # This rank has answered "all is well", so the others will count on it once more.
            self._interrupt = interrupt
            wait_until(request.Test)
        any_failed, any_hand, highest_code, minus_lowest_code = tally.tolist()
        if any_failed:
            self._agree(None, [])
        if highest_code != -minus_lowest_code:
            self.failure = Failure.of(EstimationError(_OUT_OF_STEP), 0)
            raise self.failure.error
        return bool(any_hand)

    def fail(self, error: BaseException) -> NoReturn:
        """Tell the others of `error`, and raise that of the lowest rank that has failed."""
        if self.failure is not None and _stems_from(error, self.failure.error):
            raise self.failure.error
        mine, alarms = Failure.of(error, self._rank), []
        request, _tally = self._answer("failing", failed=True, raised_hand=False)
        # Low ranks go first, so that a thousand failures do not make a million alarms.
        turn = _ALARM_AFTER_SECONDS * (1 + 2 * self._rank / self._size)
        if not wait_until(request.Test, patience=turn) and not self.is_alarmed():
            others = [rank for rank in range(self._size) if rank != self._rank]
            alarms = [self._comm.Isend(b"", rank, _ALARM_TAG) for rank in others]
        answered = wait_until(request.Test, patience=_GIVE_UP_AFTER_SECONDS)
        speaks_for_all = alarms and not any(map(self.is_alarmed, range(self._rank)))
        if not answered and speaks_for_all and self._give_up is not None:
            self._give_up(mine)
        wait_until(request.Test)
        self._agree(mine, alarms)

    def poll(self) -> None:
        self.raise_interrupt()
        if self.is_alarmed():
            self.roll_call("alarmed")

    def is_alarmed(self, by: int | None = None) -> bool:
        # The first probe may only fetch the message from the network.
        source = {} if by is None else {"source": by}
        return any(self._comm.Iprobe(tag=_ALARM_TAG, **source) for _ in range(2))

    def raise_interrupt(self) -> None:
        """Raise the Ctrl-C that a roll call had to put off."""
        interrupt, self._interrupt = self._interrupt, None
        if interrupt is not None:
            raise interrupt

    def _answer(self, purpose: str, failed: bool, raised_hand: bool) -> tuple[Any, np.ndarray]:
        code = zlib.crc32(purpose.encode())
        answer = np.array([failed, raised_hand, code, -code], dtype=np.int64)
        tally = np.zeros_like(answer)
        return self._comm.Iallreduce(answer, tally, self._wire.mpi.MAX), tally

    def _agree(self, mine: Failure | None, alarms: list[Any]) -> NoReturn:
        states = np.zeros((self._size, 2), dtype=np.int8)
        state = np.array([mine is not None, bool(alarms)], dtype=np.int8)
        wait_until(self._comm.Iallgather(state, states).Test)
        failed, alarmed = (np.flatnonzero(column).tolist() for column in states.T)
        heard = [self._comm.Irecv(bytearray(), r, _ALARM_TAG) for r in alarmed if r != self._rank]
        for request in [*heard, *alarms]:
            wait_until(request.Test)
        if mine is not None and self._rank == failed[0]:
            self._wire.bcast(mine.packed(), root=self._rank)
            self.failure = mine
        else:
            self.failure = self._wire.bcast(None, root=failed[0]).open()
        self._interrupt = None
        raise self.failure.error


def _stems_from(error: BaseException | None, agreed: BaseException) -> bool:
    """Whether `error` is `agreed`, or was raised while handling it."""
    while error is not None and error is not agreed:
        error = error.__context__
    return error is agreed
