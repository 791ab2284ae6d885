"""One replicate of each simulation. All of them see the same draw for the same seed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import isfinite

import numpy as np

from mpi_impute import api
from mpi_impute.arrays import Floats
from mpi_impute.estimators import paper
from mpi_impute.simulation import DESIGNS
from mpi_impute.study.estimators import kernel, sieve, tuning
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.settings import Experiment, Outcome, Settings

DIMS = 5, 15
MAIN_DESIGNS = "linear", "nonlinear"  # they have X and δ in common
PROPENSITY_DESIGNS = ("polynomial-propensity",)

# A method, its shards, its c, and its estimate for each response.
Cell = tuple[str, int | None, float | None, Floats]
Cells = Callable[[Sample, Settings, int], Iterator[Cell]]


def draw(designs: Sequence[str], rows: int, seed: int, dim: int) -> tuple[Sample, Floats]:
    """Draw designs that differ only in the response, and return each one's complete-data mean."""
    draws = [DESIGNS[name].draw(rows, seed, dim) for name in designs]
    sample = Sample(draws[0].x, np.array([one.y for one in draws]))
    return sample, np.array([one.complete.mean() for one in draws])


def finite(estimate: float) -> float | None:
    return float(estimate) if isfinite(estimate) else None


def _kernel_cells(sample: Sample, settings: Settings, seed: int) -> Iterator[Cell]:
    c = paper.kernel_constant(sample.dim)
    for shards in settings.shards:
        first = sample.first_shard(shards)
        kdi_bandwidth = paper.bandwidth(c, len(sample), sample.dim, shards)
        yield "kdi", shards, c, kernel.kdi(sample, shards, c)
        yield "sgm", shards, c, kernel.kdi(first, 1, c)
        # The paper does not say which bandwidth its SGM has, so both readings are kept.
        yield (
            "sgm-kdi-bandwidth",
            shards,
            c,
            kernel.completed_total(first, [kdi_bandwidth])[0] / len(first),
        )


def _sdi_cells(sample: Sample, settings: Settings, seed: int) -> Iterator[Cell]:
    grid = sieve.sdi_grid(sample, settings.shards, [paper.sieve_constant(sample.dim)])
    return (("sdi", shards, c, estimates) for (shards, c), estimates in grid.items())


def _sieve_cells(sample: Sample, settings: Settings, seed: int) -> Iterator[Cell]:
    yield from _sdi_cells(sample, settings, seed)
    c = paper.sieve_constant(sample.dim)
    for shards in settings.shards:
        yield "sgm", shards, c, sieve.classical(sample.first_shard(shards), c)


def _simulation(name: str, designs: Sequence[str], cells: Cells) -> Experiment:
    def run(settings: Settings, seed: int) -> list[Outcome]:
        records = []
        for dim in DIMS:
            sample, oracle = draw(designs, settings.rows, seed, dim)
            baselines: list[Cell] = [
                ("oracle", None, None, oracle),
                ("complete-cases", None, None, np.nanmean(sample.y, axis=1)),
            ]
            for method, shards, c, estimates in [*baselines, *cells(sample, settings, seed)]:
                for design, estimate in zip(designs, estimates, strict=True):
                    records.append(Outcome(design, dim, method, shards, c, finite(estimate)))
        return records

    return Experiment(name, run)


def _tuning(settings: Settings, seed: int) -> list[Outcome]:
    """Return the estimates for each fixed c, and for the c that DCV and DWCV choose."""
    records = []
    shards = settings.tuning_shards
    for dim in DIMS:
        sample, _ = draw(MAIN_DESIGNS, settings.rows, seed, dim)
        grid = sieve.sdi_grid(sample, [shards], paper.CANDIDATES)
        fixed = {
            "kdi": kernel.kdi_grid(sample, shards, paper.CANDIDATES),
            "sdi": np.array(list(grid.values())),
        }
        for method, choose in ("kdi", tuning.choose_for_kernel), ("sdi", tuning.choose_for_sieve):
            choices = choose(sample, shards, seed, tuning.RULES, Clock())
            for k, design in enumerate(MAIN_DESIGNS):
                tried = [(method, c) for c in paper.CANDIDATES]
                chosen = [(f"{method}-{rule}", choices[rule][k].c) for rule in tuning.RULES]
                for name, c in tried + chosen:
                    estimate = finite(fixed[method][paper.CANDIDATES.index(c), k])
                    records.append(Outcome(design, dim, name, shards, c, estimate))
    return records


def default_record(design: str, sample: Sample, seed: int) -> Outcome:
    """Return the default estimator's outcome, which does not depend on the shards."""
    result = api.estimate(sample.x.T, sample.y[0], seed=seed, threads=1)
    low, high = result.ci
    return Outcome(design, sample.dim, "default", estimate=result.estimate, low=low, high=high)


def _default(name: str, designs: Sequence[str]) -> Experiment:
    def run(settings: Settings, seed: int) -> list[Outcome]:
        return [
            default_record(design, draw([design], settings.rows, seed, dim)[0], seed)
            for dim in DIMS
            for design in designs
        ]

    return Experiment(name, run)


KERNEL = _simulation("kernel", MAIN_DESIGNS, _kernel_cells)
SIEVE = _simulation("sieve", MAIN_DESIGNS, _sieve_cells)
PROPENSITY = _simulation("propensity", PROPENSITY_DESIGNS, _sdi_cells)
TUNING = Experiment("tuning", _tuning)
DEFAULT = _default("default", MAIN_DESIGNS)
DEFAULT_PROPENSITY = _default("default-propensity", PROPENSITY_DESIGNS)
