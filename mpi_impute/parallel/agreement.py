"""How an error on one rank becomes the same error on all.

Every collective opens with a roll call, a tiny non-blocking Allreduce in which each rank says
what it has come for, and whether it has failed. A rank that fails answers the others' next roll
call. If they are slow to come, it sends an alarm, which they find when they `poll`.
If the agreement itself breaks down, the job is aborted: no rank could trust another to come.
"""

from __future__ import annotations

import os
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from mpi_impute.errors import EstimationError
from mpi_impute.parallel.failure import Failure
from mpi_impute.parallel.wire import Wire, wait_until

_ALARM_TAG = 1
_ALARM_AFTER_SECONDS = 0.25  # Most ranks reach a collective sooner, and so need no alarm.
_GIVE_UP_AFTER_SECONDS = 4.0  # A rank that polls between its blocks of rows answers within this.
_HEAD_START_SECONDS = 2.0  # The rank that knows the cause gets this long to abort the job first.
_OUT_OF_STEP = "the ranks fell out of step. All must run the same version with the same options."

GiveUp = Callable[[Failure], NoReturn]


class Agreement:
    """One rank's side of the roll calls.

    `give_up` ends a job whose other ranks are slow to answer. Without it, they are awaited.
    """

    def __init__(self, wire: Wire, give_up: GiveUp | None) -> None:
        self.failure: Failure | None = None  # It is set if the last roll call found one.
        self._wire, self._comm, self._give_up = wire, wire.comm, give_up
        self._rank: int = self._comm.Get_rank()
        self._size: int = self._comm.Get_size()
        self._interrupt: KeyboardInterrupt | None = None

    def roll_call(self, purpose: str, value: int = 0) -> int:
        """Raise if any rank has failed or has another purpose; else return the highest `value`."""
        self.failure = None
        self.raise_interrupt()
        request, tally = self._answer(purpose, failed=False, value=value)
        try:
            wait_until(request.Test)
        except KeyboardInterrupt as interrupt:
            # This rank has answered "all is well", so the others will count on it once more.
            self._interrupt = interrupt
            wait_until(request.Test)
        any_failed, highest_value, highest_code, minus_lowest_code = tally.tolist()
        if any_failed:
            self._settle(None, lambda: self._agree(None, []))
        if highest_code != -minus_lowest_code:
            self.failure = Failure.of(EstimationError(_OUT_OF_STEP), 0)
            raise self.failure.error
        return int(highest_value)

    def fail(self, error: BaseException) -> NoReturn:
        """Tell the others of `error`, and raise that of the lowest rank that has failed."""
        if self.failure is not None and _stems_from(error, self.failure.error):
            raise self.failure.error
        mine = Failure.of(error, self._rank)
        if self._wire.is_torn:  # The others are inside a transfer, and hear no roll call.
            self._abort(mine)
        self._settle(mine, lambda: self._agree(mine, self._await_others(mine)))

    def poll(self) -> None:
        """Raise if another rank has sent an alarm."""
        self.raise_interrupt()
        if self.is_alarmed():
            self.roll_call("alarmed")

    def is_alarmed(self, by: int | None = None) -> bool:
        # The first probe may only fetch the message from the network.
        source = {} if by is None else {"source": by}
        return any(self._comm.Iprobe(tag=_ALARM_TAG, **source) for _ in range(2))

    def sound_alarm(self) -> list[Any]:
        """Send an alarm to every other rank, and return the requests."""
        others = [rank for rank in range(self._size) if rank != self._rank]
        return [self._comm.Isend(b"", rank, _ALARM_TAG) for rank in others]

    def raise_interrupt(self) -> None:
        """Raise the Ctrl-C that a roll call had to put off."""
        interrupt, self._interrupt = self._interrupt, None
        if interrupt is not None:
            raise interrupt

    def _answer(self, purpose: str, failed: bool, value: int) -> tuple[Any, np.ndarray]:
        # The maxima of a code and of its negative agree only if all ranks have the same code.
        code = zlib.crc32(purpose.encode())
        answer = np.array([failed, value, code, -code], dtype=np.int64)
        tally = np.zeros_like(answer)
        return self._comm.Iallreduce(answer, tally, self._wire.mpi.MAX), tally

    def _settle(self, mine: Failure | None, agree: Callable[[], Failure]) -> NoReturn:
        try:
            self.failure = agree()
        except BaseException as breakdown:
            if mine is None:
                time.sleep(_HEAD_START_SECONDS)
            self._abort(mine or Failure.of(breakdown, self._rank))
        self._interrupt = None
        raise self.failure.error

    def _await_others(self, mine: Failure) -> list[Any]:
        """Wait for the others' next roll call. Returns the alarms that it took to bring them."""
        request, _tally = self._answer("failing", failed=True, value=0)
        alarms = []
        # Low ranks go first, so that a thousand failures do not make a million alarms.
        delay = _ALARM_AFTER_SECONDS * (1 + 2 * self._rank / self._size)
        if not wait_until(request.Test, patience=delay) and not self.is_alarmed():
            alarms = self.sound_alarm()
        if self._give_up is None:
            wait_until(request.Test)
        elif not wait_until(request.Test, patience=_GIVE_UP_AFTER_SECONDS):
            speaks_for_all = alarms and not any(map(self.is_alarmed, range(self._rank)))
            if speaks_for_all or not wait_until(request.Test, patience=_GIVE_UP_AFTER_SECONDS):
                self._give_up(mine)
        return alarms

    def _agree(self, mine: Failure | None, alarms: list[Any]) -> Failure:
        """Share the failure of the lowest rank that has one, and receive any alarms in flight.

        Every rank has just answered a roll call, so none has reason to be slow.
        """
        packed = b"" if mine is None else mine.packed()
        states = np.zeros((self._size, 2), dtype=np.int64)
        state = np.array([len(packed), bool(alarms)], dtype=np.int64)
        self._finish_promptly([self._comm.Iallgather(state, states)])
        failed, alarmed = (np.flatnonzero(column).tolist() for column in states.T)
        first = failed[0]
        heard = [self._comm.Irecv(bytearray(), r, _ALARM_TAG) for r in alarmed if r != self._rank]
        message = bytearray(packed if self._rank == first else states[first, 0])
        self._finish_promptly([*heard, *alarms, self._comm.Ibcast(message, first)])
        return mine if mine and mine.rank == first else Failure.unpacked(bytes(message))

    def _finish_promptly(self, requests: list[Any]) -> None:
        done = self._wire.mpi.Request.Testall
        if not wait_until(lambda: done(requests), patience=_GIVE_UP_AFTER_SECONDS):
            raise EstimationError("a rank has failed, and did not say why.")

    def _abort(self, failure: Failure) -> NoReturn:
        with suppress(Exception):  # Without an alarm, the root would blame its SIGTERM.
            self._comm.Isend(b"", 0, _ALARM_TAG).Test()
        if self._give_up is not None:
            self._give_up(failure)
        with suppress(Exception):
            words = f"{failure.trace}\nmpi-impute: rank {self._rank} aborts: {failure.error!r}\n"
            os.write(2, words.encode(errors="backslashreplace"))
            time.sleep(_ALARM_AFTER_SECONDS)  # The launcher needs time to pass the text on.
        self._wire.mpi.COMM_WORLD.Abort(1)
        os._exit(1)


def _stems_from(error: BaseException | None, agreed: BaseException) -> bool:
    """Whether `error` is `agreed`, or was raised while handling it."""
    while error is not None and error is not agreed:
        error = error.__context__
    return error is agreed
