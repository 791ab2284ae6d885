"""The default estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from mpi_impute import progress
from mpi_impute.basis.normal_equations import Sieve
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.nuisance.bias_test import (
    MATERIAL,
    TOO_FEW_TO_LEARN,
    Evidence,
    audit,
    audited_sources,
    clearest_crossing,
)
from mpi_impute.nuisance.cross_fitting import Learnt, learn, learning_rows
from mpi_impute.nuisance.search.forward import Trend, search
from mpi_impute.nuisance.search.main_effects import build_dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import HELD_OUT, LEARNING, WorkerPool
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Rows
from mpi_impute.table.dependence import copy_keys, distinct

# Three signs call the learner, each a z-score: the audit's, the trend's, and the two together.
_CLEAR_AUDIT, _CLEAR_TREND, _CLEAR_TOGETHER = 3.2, 2.6, 2.6
_SETTLED_MARGIN = 0.4  # more, if the search ran out of terms to find
_LOWEST_BAR, _ENOUGH_TO_LEARN = -0.8, 600  # on top of those; and in observed rows
_SEEN_SHARE = 0.25  # of a bias, which is about the most that the audit sees
_MOSTLY_COPIES = 0.75  # the pilot's distinct rows, as a share, for the search to use them alone


@dataclass(frozen=True, slots=True)
class Chosen:
    sieve: Sieve
    notices: list[Notice]
    learnt: Learnt | None = None


def choose_basis(table: Table, samples: Samples, offset: float) -> Chosen:
    """Collective. The root decides, and every rank sums over its part of each sample."""
    size = learning_rows(table.n_rows, len(table.inputs))

    def rows(stage: int) -> Rows:
        if stage == LEARNING:
            return samples.streamed(size)
        return samples.held_out if stage == HELD_OUT and samples.held_out else samples.rows(stage)

    workers, pilot = (
        WorkerPool(table.comm, samples.sizes, rows, bool(samples.held_out)),
        samples.pilot,
    )
    if not table.comm.is_root:
        served: Chosen = workers.serve()
        return served
    dictionary = build_dictionary(table.inputs, pilot.x)
    fit = SampleFit(workers, dictionary, pilot, offset, table.n_rows, table.n_observed)
    if table.n_observed == table.n_rows or not table.inputs:
        fit.move_to(0)
        chosen = Chosen(Sieve(fit.basis, offset), [])
    else:
        with progress.stage("searching for terms"):
            chosen = _on_copies(fit, table, samples.seed) or _searched(fit, samples.seed)
    workers.shutdown(chosen)
    return replace(chosen, sieve=replace(chosen.sieve, sample_sums=fit.sums))


def _searched(fit: SampleFit, seed: int) -> Chosen:
    trend = search(fit)
    sieve = Sieve(fit.extended([]), fit.offset, std_error=fit.std_error)
    sources = audited_sources(fit)
    crossing = clearest_crossing(fit, sources)
    seen = crossing.seen if crossing else None
    if trend is not None and seen is None:
        seen = audit(fit, sources, seed)
        if not _calls_for_more(trend, seen, _bar(fit)):
            return Chosen(replace(sieve, residual_bias=seen.bias), [])
    with progress.stage("learning further terms"):
        learnt = learn(fit, crossing.sources if crossing else (), seed)
    if learnt is not None:
        return Chosen(sieve, [], learnt)
    seen = seen or audit(fit, sources, seed)
    return Chosen(replace(sieve, residual_bias=seen.bias), [TOO_FEW_TO_LEARN])


def _bar(fit: SampleFit) -> float:
    """It is lower in a small table, where structure shows faintly and a false alarm is cheap; but
    not in one too small for the learner, where a false alarm is a warning."""
    if fit.n_observed < _ENOUGH_TO_LEARN:
        return 0.0
    return max(fit.log_size, _LOWEST_BAR)


def _calls_for_more(trend: Trend, seen: Evidence, bar: float) -> bool:
    margin = max(
        abs(seen.z) - _CLEAR_AUDIT,
        abs(trend.z) - _CLEAR_TREND,
        abs(seen.z + trend.z) / sqrt(2) - _CLEAR_TOGETHER,
    )
    is_material = abs(seen.bias) / _SEEN_SHARE + abs(trend.bias) > MATERIAL
    return is_material and margin > bar + _SETTLED_MARGIN * trend.is_settled


def _on_copies(fit: SampleFit, table: Table, seed: int) -> Chosen | None:
    """Search on one row of each kind, where most have copies. Where fewer do, the search goes on
    as usual, and takes them for clusters."""
    if (keys := copy_keys(fit.pilot)) is None:
        return None
    if len(np.unique(keys)) > _MOSTLY_COPIES * len(keys):
        if fit.pilot.cluster is None:
            fit.pilot = replace(fit.pilot, cluster=keys)
        return None
    alone = SampleFit.alone(table.inputs, distinct(fit.pilot, keys), fit.offset)
    search(alone)
    bias = audit(alone, audited_sources(alone), seed).bias
    fit.basis = alone.basis
    fit.move_to(min(1, len(fit.workers.sizes) - 1))
    message = (
        f"Many rows are exact copies of others: of {len(keys):,} that were looked at, "
        f"{alone.n_rows:,} are distinct. The standard error counts every copy as a case of its "
        f"own; if they are not, remove them or give {flag('cluster')}."
    )
    notices = [Notice("repeated_rows", message)] if fit.pilot.cluster is None else []
    return Chosen(Sieve(fit.basis, fit.offset, residual_bias=bias), notices)
