"""The timing experiments. Each estimator runs by itself, and shares no work with another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

from mpi_impute.arrays import Floats
from mpi_impute.errors import InputError
from mpi_impute.estimators import paper
from mpi_impute.study.estimators import kernel, sieve, tuning
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.settings import Experiment, Outcome, Settings
from mpi_impute.study.simulations import DIMS, MAIN_DESIGNS, default_record, draw, finite

REPEATS = 3
_DISTRIBUTED = {"kdi": kernel.kdi, "sdi": sieve.sdi}
_CHOOSERS = {"kdi": tuning.choose_for_kernel, "sdi": tuning.choose_for_sieve}


@dataclass(frozen=True, slots=True)
class Bench:
    """Times estimators on a sample of one response. One that cannot run there has no estimate."""

    design: str
    sample: Sample
    seed: int

    def run(self, method: str, shards: int | None, c: float | None) -> Outcome:
        """Time one method, under the name that it has in checkpoints and reports.

        That is `kdi` or `sdi`, with `-dcv` or `-dwcv` added if c is None and is to be chosen; or
        `kernel` or `sieve`, with `-sgm` added for the first shard alone.
        """
        _load_compiled_code()
        record = Outcome(self.design, self.sample.dim, method, shards, c)
        clock = Clock()
        try:
            c, [estimate] = self._estimate(method, shards or 1, c, clock)
        except InputError:
            return record
        seconds, slowest = clock.read()
        return replace(record, c=c, estimate=finite(estimate), seconds=seconds, slowest=slowest)

    def sweep(self, method: str, classical: str, settings: Settings, c: float) -> list[Outcome]:
        """Time a distributed method for each number of shards, and the classical one."""
        distributed = [self.run(method, shards, c) for shards in settings.shards]
        return [*distributed, self.run(classical, None, c)]

    def default(self) -> Outcome:
        _load_compiled_code()
        clock = Clock()
        record = default_record(self.design, self.sample, self.seed)
        return replace(record, seconds=clock.read()[0])

    def _estimate(
        self, method: str, shards: int, c: float | None, clock: Clock
    ) -> tuple[float, Floats]:
        name, _, variant = method.partition("-")
        if shards > len(self.sample):
            raise InputError("there are more shards than rows")
        if c is None:
            [choice] = _CHOOSERS[name](self.sample, shards, self.seed, [variant], clock)[variant]
            c = choice.c
        if name in _DISTRIBUTED:
            return c, _DISTRIBUTED[name](self.sample, shards, c, clock)
        rows = self.sample.first_shard(shards)  # These are all the rows, except for SGM.
        return c, kernel.kdi(rows, 1, c) if name == "kernel" else sieve.classical(rows, c)


@cache
def _load_compiled_code() -> None:
    """Load the compiled kernels, which would otherwise count in the first estimator's time."""
    sample, _ = draw(["nonlinear"], 2_000, 0, DIMS[0])
    kernel.kdi(sample, 1, 1.3)
    default_record("nonlinear", sample, 0)


def _simulated(design: str, dim: int, rows: int, seed: int) -> Bench:
    return Bench(design, draw([design], rows, seed, dim)[0], seed)


def _against_shards(settings: Settings, seed: int) -> list[Outcome]:
    records = []
    for design in MAIN_DESIGNS:
        for dim in DIMS:
            bench = _simulated(design, dim, settings.rows, seed)
            records += bench.sweep("kdi", "kernel", settings, paper.kernel_constant(dim))
            records += bench.sweep("sdi", "sieve", settings, paper.sieve_constant(dim))
            records.append(bench.default())
    return records


def _large(settings: Settings, seed: int) -> list[Outcome]:
    bench = _simulated("linear", DIMS[0], settings.large_rows, seed)
    return [*bench.sweep("sdi", "sieve", settings, paper.sieve_constant(DIMS[0])), bench.default()]


def _against_c(settings: Settings, seed: int) -> list[Outcome]:
    shards = settings.tuning_shards
    bench = _simulated("nonlinear", DIMS[0], settings.rows, seed)
    records = [bench.run(method, shards, c) for method in _DISTRIBUTED for c in paper.CANDIDATES]
    tuned = [f"{method}-{rule}" for method in _DISTRIBUTED for rule in tuning.RULES]
    for design in MAIN_DESIGNS:
        for dim in DIMS:
            bench = _simulated(design, dim, settings.rows, seed)
            records += [bench.run(method, shards, None) for method in tuned]
    return records


TIMING = Experiment("timing", _against_shards, REPEATS, is_timed=True)
TIMING_LARGE = Experiment("timing-large", _large, 1, is_timed=True)
TUNING_TIMES = Experiment("tuning-times", _against_c, REPEATS, is_timed=True)
