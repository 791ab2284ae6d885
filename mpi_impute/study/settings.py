"""The size of a study, and what one of its replicates records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

MAX_REPLICATES = 100_000


@dataclass(frozen=True, slots=True)
class Settings:
    """Everything that a replicate's numbers depend on. The defaults are the paper's."""

    seed: int = 0
    rows: int = 200_000
    large_rows: int = 2_000_000
    shards: tuple[int, ...] = 10, 20, 50, 100, 200, 500
    tuning_shards: int = 100
    data: str | None = None  # a fingerprint of the rows, where they are not simulated

    @classmethod
    def quick(cls, seed: int = 0) -> Settings:
        return cls(seed, rows=10_000, large_rows=50_000, shards=(10, 20, 50), tuning_shards=10)

    @property
    def is_paper_size(self) -> bool:
        return self == Settings(self.seed, data=self.data)

    def seed_of(self, replicate: int) -> int:
        """Return the `--seed` with which `simulate` and `estimate` repeat this replicate."""
        return self.seed * MAX_REPLICATES + replicate


@dataclass(frozen=True, slots=True)
class Outcome:
    """What one estimator gave on one simulated table. Its fields are a checkpoint's keys."""

    design: str
    dim: int
    method: str
    shards: int | None = None
    c: float | None = None
    estimate: float | None = None  # None where the estimator failed
    low: float | None = None  # the ends of the interval, where the method gives one
    high: float | None = None
    seconds: float | None = None  # CPU time, summed over the shards
    slowest: float | None = None  # the same, counting only the slowest shard of each step


@dataclass(frozen=True, slots=True)
class Experiment:
    """Work that is repeated. One replicate of it is the unit of checkpoints and of the ranks."""

    name: str
    run: Callable[[Settings, int], list[Outcome]]  # given the replicate's seed
    max_replicates: int = MAX_REPLICATES
    is_timed: bool = False  # A timed experiment runs on one thread, so that nothing disturbs it.


Results = dict[str, list[list[Outcome]]]  # for each experiment, its replicates in order
