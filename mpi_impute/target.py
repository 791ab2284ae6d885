"""A target table, set below the sample as further rows whose responses are all missing.

The mean over the target is then the mean of the missing responses, so the search for a basis, the
weights and the check of overlap need no special case for it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.encoding.side_columns import chunks_of
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.inference.scores import TargetPopulation
from mpi_impute.io.columns import Kind
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import names
from mpi_impute.options import Options
from mpi_impute.phrases import flag
from mpi_impute.results.records import Target
from mpi_impute.survey.design import Design
from mpi_impute.survey.linearised import LinearisedDesign
from mpi_impute.survey.strata import Sampling, count_strata
from mpi_impute.survey.two_samples import TwoSampleDesign
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.roles import Roles
from mpi_impute.table.views import Derived, Formula, Stacked

# Each of the target's rows is a cluster of its own, with a key counted from here.
_FIRST_KEY = -(2**62)


class TargetRows:
    """The target's part in a fit. Every rank must make one.

    `mine` are this rank's rows of the two tables together.
    """

    def __init__(self, sample: RawRows, target: Dataset, mine: range, options: Options) -> None:
        if sample.comm.size > 1 and (sample.dataset.pinned or target.pinned):
            raise InputError(
                f"{flag('target')} needs files that every rank can read, and not rows that each "
                "rank holds"
            )
        self._sample, self._options, self._dataset = sample, options, target
        own = Stacked(sample.dataset, target).split(mine)[1]
        self._raw = RawRows(target, own, sample.comm, width=1)
        weights = options.target_weights and target.resolve(options.target_weights)
        self.record = Target(target.name, target.n_rows, weights, options.target_exact)
        self.indicator = names.unused("in the target", sample.dataset.kinds)
        self._weight = names.unused("weight in either table", sample.dataset.kinds)
        self._cluster = names.unused("cluster in either table", sample.dataset.kinds)
        # The sample's weights are scaled to about the target's, which suits the search and changes
        # no estimate. A power of two scales them without rounding.
        ratio = _mean_weight(self._raw, weights) / _mean_weight(sample, options.weights)
        self.sample_scale = float(2 ** np.round(np.log2(ratio)))

    def lacking(self, columns: Sequence[str]) -> list[str]:
        """Those of the sample's columns that the target does not have."""
        kinds = self._dataset.kinds
        return [name for name in columns if names.match(name, kinds) in (None, self.record.weights)]

    def columns_used(self, in_sample: Collection[str]) -> tuple[RawRows, list[str]]:
        """The target's rows, and its columns that serve beside these of the sample."""
        options = self._options
        # These are made up for the target, whatever columns of the same names it has.
        own = {*options.responses, options.observed, options.weights, *options.replicate_weights}
        matches = (names.match(name, self._dataset.kinds) for name in in_sample if name not in own)
        used = {name for name in (*matches, self.record.weights) if name is not None}
        return self._raw, sorted(used - self._dataset.faults.keys())

    def stacked(self, sample: Dataset, roles: Roles) -> tuple[Dataset, Roles]:
        """The sample with the target below it, and the roles of their columns.

        A row of the sample without a response gets no weight, as it says nothing of the target.
        """
        options, weights = self._options, self.record.weights
        read = [name for name in (roles.response, roles.observed, roles.weights) if name]
        scaled = Formula(read, partial(self._scaled, roles))
        upper = {self.indicator: Formula.constant(0), self._weight: scaled}
        absent = [*self.lacking([options.strata] if options.strata else []), roles.response]
        lower = dict.fromkeys([*absent, *options.replicate_weights], Formula.constant(np.nan))
        lower |= dict.fromkeys([self.indicator, self._weight], Formula.constant(1))
        if weights is not None:
            lower[self._weight] = Formula([weights], lambda chunk, _: chunk.weights(weights))
        if roles.observed is not None:
            lower[roles.observed] = Formula.constant(0)
        if (cluster := roles.cluster) is not None:
            upper[self._cluster] = Formula([cluster], lambda chunk, _: chunk.cluster_keys(cluster))
            lower[self._cluster] = Formula((), _own_clusters)
        dataset = Stacked(Derived(sample, upper), Derived(self._dataset, lower))
        dataset.tolerate([name for name in roles.covariates if name not in roles.named])
        roles = replace(roles, notices=(*roles.notices, *self._left_out(sample, roles)))
        key = cluster and self._cluster
        return dataset, replace(roles, weights=self._weight, cluster=key, has_target=True)

    def design(self, sample: Design) -> Design:
        """The design of both tables. The target counts as weighted independent rows."""
        target = LinearisedDesign(self._raw.comm, count_strata(self._raw, Sampling()))
        return TwoSampleDesign(sample, target, self.indicator, self._options.target_exact)

    def population(self, table: Table) -> TargetPopulation:
        """The target's rows, as the members of the stacked table. Every rank must call it."""
        if self._options.fpc is None:
            return TargetPopulation(self.indicator, 1.0)
        parts = chunks_of(table, [self.indicator])
        mine = sum(np.count_nonzero(chunk.numbers(self.indicator) == 0) for chunk in parts)
        n_sampled = table.comm.allreduce(np.array([float(mine)])).item()
        return TargetPopulation(self.indicator, table.n_observed / n_sampled)

    def _scaled(self, roles: Roles, chunk: RawChunk, _: range) -> Floats:
        observed = ~np.isnan(chunk.response(roles.response, roles.observed))
        weights = 1.0 if roles.weights is None else chunk.weights(roles.weights)
        return observed * (self.sample_scale * weights)

    def _left_out(self, sample: Dataset, roles: Roles) -> list[Notice]:
        options = self._options
        taken: set[str | None] = {*options.responses, *options.exclude, *options.replicate_weights}
        taken |= {options.observed, options.weights, options.cluster, options.strata, options.fpc}
        columns = [
            name
            for name in self.lacking(roles.offered)
            if name not in taken and sample.kinds[name] not in (Kind.ROW_NAMES, Kind.MARKER)
        ]
        if options.covariates is not None or not columns:
            return []
        message = f"Columns that {self._dataset.name} lacks were left out: {names.listed(columns)}."
        return [Notice("dropped_column", message)]


def _own_clusters(_: RawChunk, rows: range) -> Ints:
    return _FIRST_KEY + np.arange(rows.start, rows.stop)


def _mean_weight(raw: RawRows, name: str | None) -> float:
    if name is None:
        return 1.0
    mine = sum(chunk.weights(name).sum() for chunk in raw.chunks([name], "reading the weights"))
    if not (total := raw.comm.allreduce(np.array([mine])).item()):
        raise InputError(f"{raw.dataset.name}: column {name!r} is 0 in every row")
    return float(total / raw.n_rows)
