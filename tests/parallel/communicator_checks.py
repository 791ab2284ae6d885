"""Run under MPI by test_communicator.py: each check on all ranks, and their outcomes as JSON."""

import json
import os
import signal
import threading
import time
import traceback
from functools import partial
from operator import add

import numpy as np
import pytest

import mpi_impute
from mpi_impute.parallel import wire
from mpi_impute.parallel.communicator import Communicator
from support import simulated

CHECKS = {}


class Fussy(mpi_impute.InputError):
    """It can be pickled, but not unpickled."""

    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def check(function):
    CHECKS[function.__name__] = function
    return function


@check
def collectives_give_what_a_loop_would(comm, mpi_comm):
    rank, ranks = comm.rank, list(range(comm.size))
    assert comm.allreduce(np.array([[1.0, rank]])).tolist() == [[comm.size, sum(ranks)]]
    assert comm.allreduce(np.zeros(0)).shape == (0,)
    assert comm.on_root(lambda: f"from {rank}") == "from 0"
    assert comm.allreduce_by([rank], add) == ranks
    assert comm.gather(rank) == (ranks if comm.is_root else [])
    assert comm.allgather(None if rank else "root") == ["root", *[None] * (comm.size - 1)]
    assert comm.alltoall([(rank, r) for r in ranks]) == [(r, rank) for r in ranks]
    assert comm.ring_shift(rank) == (rank - 1) % comm.size
    relayed = list(comm.relay((rank, k) for k in range(rank % 3)))
    assert relayed == [(r, k) for r in ranks for k in range(r % 3) if comm.is_root]


@check
def a_hand_is_dealt_to_each_of_the_first_ranks(comm, mpi_comm):
    for count in 1, 2, comm.size:
        hands = [np.arange(rank + 1) for rank in range(count) if comm.is_root]
        own = [np.arange(comm.rank + 1)] if comm.rank < count else []
        np.testing.assert_equal(comm.scatter(hands, count), own)


@check
def long_arrays_travel_in_several_messages(comm, mpi_comm):
    def cargo(rank):
        values = np.random.default_rng(rank).random((300, 200))
        return [values, values.T, values[::2, ::3], values[:0], values[0].astype(np.int8)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wire, "_MESSAGE_BYTES", 100_001)
        np.testing.assert_equal(
            comm.ring_shift(cargo(comm.rank)), cargo((comm.rank - 1) % comm.size)
        )
        np.testing.assert_equal(comm.allgather(cargo(comm.rank)), [*map(cargo, range(comm.size))])


@check
def an_alltoall_is_one_collective_whatever_its_parcels(comm, mpi_comm):
    def parcel(source, target):
        return np.arange(70_001 * source + target) if (source + target) % 3 else None

    class WithoutSends(type(mpi_comm)):
        Isend = None

    ranks, own = range(comm.size), Communicator(WithoutSends(mpi_comm))
    arrived = own.alltoall([parcel(comm.rank, r) for r in ranks])
    np.testing.assert_equal(arrived, [parcel(r, comm.rank) for r in ranks])
    assert all(part is None or part.flags.writeable for part in arrived)
    assert own.alltoall([None] * comm.size) == [None] * comm.size
    own.close()


@check
def bytes_are_counted_as_sent(comm, mpi_comm):
    with comm.phase("counted"):
        comm.allreduce(np.ones(10))
    assert comm.rounds["counted"] == 2
    assert comm.bytes_sent["counted"] == (80 * (comm.size - 1) if comm.is_root else 80)


@check
def the_lowest_failing_rank_decides_the_error(comm, mpi_comm):
    with pytest.raises(KeyError, match="rank 1") as caught, comm.together():
        if comm.rank:
            raise KeyError(f"rank {comm.rank}")
        comm.reduce(np.ones(3))
    assert comm.origin(caught.value).rank == 1
    assert comm.allreduce(np.ones(1)) == comm.size


@check
def a_long_pass_is_cut_short(comm, mpi_comm):
    with pytest.raises(ValueError, match="last"), comm.together():
        if comm.rank == comm.size - 1:
            raise ValueError("last")
        while True:
            comm.poll()
            time.sleep(0.01)
    comm.poll()  # no alarm is left over


@check
def an_error_inside_a_collective_is_agreed_on(comm, mpi_comm):
    with pytest.raises(TypeError, match="pickle"), comm.together():
        comm.bcast(threading.Lock())
    with pytest.raises(ZeroDivisionError), comm.together():
        comm.allreduce_by(0, lambda left, right: left / right)


@check
def ranks_that_fall_out_of_step_do_not_hang(comm, mpi_comm):
    strays = partial(comm.reduce, [1, 2]), partial(comm.allreduce, [1, 2, 3]), lambda: None
    for stray in (partial(comm.gather, 0), *strays):
        with pytest.raises(mpi_impute.EstimationError, match="out of step"), comm.together():
            stray() if comm.rank == 1 else comm.reduce(np.ones(3))


@check
def an_error_that_cannot_be_pickled_travels_as_text_and_keeps_its_kind(comm, mpi_comm):
    class Local(Exception):
        pass

    class Mute(Exception):
        __str__ = __reduce__ = None

    for error, kind, text in [
        (Local("odd"), RuntimeError, "Local: odd"),
        (Mute(), RuntimeError, "Mute: (its text cannot be shown)"),
        (Fussy("a", "b"), mpi_impute.InputError, "a and b"),
    ]:
        with pytest.raises((type(error), kind)) as caught, comm.together():
            if comm.rank == 1:
                raise error
        assert comm.rank == 1 or (type(caught.value), str(caught.value)) == (kind, text)
        assert comm.origin(caught.value).place.startswith("communicator_checks.py:")


@check
def an_error_reworded_on_one_rank_is_still_agreed_on(comm, mpi_comm):
    with pytest.raises(OSError, match="first"), comm.together():
        if comm.rank == 1:
            raise OSError("first")
        try:
            comm.gather(None)
        except OSError:
            if comm.is_root:
                raise RuntimeError("second") from None
            raise


@check
def ctrl_c_on_a_waiting_rank_reaches_all(comm, mpi_comm):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pids = comm.allgather(os.getpid())
    with pytest.raises(KeyboardInterrupt), comm.together():
        if comm.is_root:
            time.sleep(1)
            os.kill(pids[1], signal.SIGINT)
        while True:
            comm.gather(None)


@check
def a_waiting_rank_leaves_its_core_to_others(comm, mpi_comm):
    before = time.process_time()
    comm.on_root(time.sleep, 1)
    assert time.process_time() - before < 0.25


@check
def bad_input_on_one_rank_raises_the_same_error_on_all(comm, mpi_comm):
    X, y, _, _ = simulated("linear", 300, seed=comm.rank)
    infinite = np.where(np.arange(300) == 7, np.inf, y)
    for bad in (X, y[:-1], {}), (X, infinite, {}), (X, y, {"level": 2}), (None, y, {}):
        own_X, own_y, keywords = bad if comm.rank == 1 else (X, y, {})
        with pytest.raises(mpi_impute.InputError) as caught:
            mpi_impute.estimate(own_X, own_y, comm=mpi_comm, **keywords)
        assert len(set(comm.allgather(str(caught.value)))) == 1


@check
def sub_communicators_work_side_by_side(comm, mpi_comm):
    half = mpi_comm.Split(comm.rank % 2)
    X, y, _, _ = simulated("linear", 1200, seed=comm.rank % 2)
    own = np.array_split(np.arange(len(y)), half.size)[half.rank]
    shared = mpi_impute.estimate(X[own], y[own], comm=half, basis="linear")
    assert shared.ranks == half.size
    assert shared.estimate == pytest.approx(
        mpi_impute.estimate(X, y, basis="linear").estimate, 1e-10
    )


@check
def the_callers_own_messages_are_left_alone(comm, mpi_comm):
    sent = [mpi_comm.isend(tag, (comm.rank + 1) % comm.size, tag) for tag in (0, 1)]
    comm.poll()
    assert comm.ring_shift("ours") == "ours"
    assert [mpi_comm.recv(tag=tag) for tag in (0, 1)] == [0, 1]
    for request in sent:
        request.wait()


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    outcomes = {}
    for name, function in CHECKS.items():
        comm, failure = Communicator(COMM_WORLD), ""
        try:
            with comm.together():
                function(comm, COMM_WORLD)
        except (Exception, pytest.fail.Exception):
            failure = traceback.format_exc()
        outcomes[name] = "".join(comm.gather(failure))
        comm.close()
    if comm.is_root:
        print(json.dumps(outcomes))
