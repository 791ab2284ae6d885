"""The table as the estimators see it: profiled, encoded, and spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Category, DesignInput, Input, Number
from mpi_impute.encoding.plan import MIN_OBSERVED, EncodingPlan
from mpi_impute.encoding.profile import take_profile
from mpi_impute.errors import InputError
from mpi_impute.io.dataset import Dataset
from mpi_impute.options import Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import Shards, default_shards
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block, Rows, kept
from mpi_impute.table.chunks import LARGEST, RawChunk
from mpi_impute.table.raw_rows import RawRows, first_rows
from mpi_impute.table.roles import Roles
from mpi_impute.table.sharding import whole_shards
from mpi_impute.table.subpopulation import Subpopulation

# A rank whose encoded rows take more reads them anew in every pass.
_MAX_CACHED_BYTES = 128 * 2**20
Choice = Callable[[Ints, Floats], Mask]  # It selects rows, given their numbers and responses.


class Table:
    """This rank's rows, and what is known of the whole table. Every rank must construct it.

    The arguments `mine` and `shards` count the dataset's rows, which `raw` reads. Everything else
    counts only the rows that --where chooses, as if they were the whole table.
    """

    def __init__(
        self,
        dataset: Dataset,
        roles: Roles,
        shards: Shards,
        mine: range,
        comm: Communicator,
        options: Options | None = None,
    ) -> None:
        options = options or Options()
        self.dataset, self.roles, self.shards, self.comm = dataset, roles, shards, comm
        self.name = dataset.name
        self.notices = [*dataset.notices, *roles.notices]
        self.raw = self._chosen = RawRows(dataset, mine, comm, len(roles.covariates))
        if roles.where is not None:
            self._chosen = chosen = Subpopulation(self.raw, roles.where)
            self.shards = _shards_of(chosen, options)
            self.notices += chosen.notices
        mine = self._chosen.mine
        self.n_rows = self._chosen.n_rows
        self.first_row = mine.start

        profile = take_profile(self._chosen, roles)
        self.response = profile.response
        self.n_observed = profile.response.present
        # Weights are scaled to at most 1, so that their units matter to nothing.
        self.weight_unit = 1.0 if roles.weights is None else profile.weights.high

        plan = EncodingPlan(self._chosen, roles, profile, options.is_adaptive)
        self.encoding = plan.encoding
        self.inputs = list(plan.encoding.inputs)
        self.covariates = list(dict.fromkeys(covariate.column for covariate in self.inputs))
        self.notices += [*plan.notices, *dataset.read_notices(comm, self.covariates)]
        self.groups = next(
            (c for c in self.inputs if c.column == roles.by and isinstance(c, Category)), None
        )
        self._is_cached = len(mine) * 8 * (len(self.inputs) + 3) <= _MAX_CACHED_BYTES
        blocks = kept(self._blocks) if self._is_cached else self._blocks
        self.rows = Rows(comm, len(mine), blocks, self.read(range(0)))

    @property
    def read_seconds(self) -> float:
        return self.raw.seconds

    @property
    def substantive_inputs(self) -> dict[int, Input]:
        """The inputs by their index, but for those that only the sampling design brought in."""
        return {j: c for j, c in enumerate(self.inputs) if not isinstance(c, DesignInput)}

    def columns(self, block: Block, names: Sequence[str]) -> RawChunk:
        """Read any raw columns for a block of this rank's rows."""
        return self._chosen.pick(names, block.row)

    def head(self, names: Sequence[str], size: int) -> RawChunk:
        """Gather raw columns of the first rows on the root. Every rank must call it."""
        return first_rows(self._chosen, list(dict.fromkeys(names)), size)

    def input_rows(self, rows: Ints) -> Ints:
        """Translate some of this rank's row numbers to the dataset's."""
        return self._chosen.input_rows(rows)

    def shard_rows(self) -> Rows:
        """Serve each shard that starts on this rank as one block. Every rank must call it."""
        return whole_shards(self.shards, self._chosen, self.read)

    def read(self, rows: range, choose: Choice | None = None) -> Block:
        """Read some of this rank's rows as one block. Rows that are not chosen are not encoded."""
        roles, weights = self.roles, self.roles.weights
        names = [*roles.special, *self.encoding.columns, *self.encoding.design_columns]
        chunk = self._chosen.read(names, rows or range(0))
        row = np.arange(rows.start, rows.stop)
        y = chunk.response(roles.response, roles.observed)
        if choose is not None:
            which = np.flatnonzero(choose(row, y))
            chunk, row, y = chunk.take(which), row[which], y[which]
        x, imputed = self.encoding.encode(chunk, row, y)
        return Block(
            row,
            x,
            y,
            np.ones(len(row)) if weights is None else chunk.numbers(weights) / self.weight_unit,
            None if roles.cluster is None else chunk.cluster_keys(roles.cluster),
            None if self.groups is None else self.groups.values(chunk).astype(np.int64),
            imputed,
        )

    def some(self, choose: Choice) -> Iterator[Block]:
        """Make one pass over this rank's blocks, and yield the chosen rows of each."""
        if self._is_cached:
            return (block.take(choose(block.row, block.y)) for block in self.rows.blocks())
        return (self.read(rows, choose) for rows in self._chosen.ranges())

    def read_all(self) -> Block:
        """Return all of this rank's rows as one block."""
        return self.rows.collect(lambda block: block, "reading")

    def _blocks(self) -> Iterator[Block]:
        return map(self.read, self._chosen.ranges())


def _shards_of(chosen: Subpopulation, options: Options) -> Shards:
    if options.shards is None and options.paper and options.uses_shards:
        raise InputError(
            f"with {flag('where')}, {flag('paper', True)} cannot take one shard a file; give "
            f"{flag('shards')}"
        )
    count = int(options.shards or default_shards(chosen.n_rows))
    if count > chosen.n_rows:
        raise InputError(
            f"{flag('shards', count)} is more than the {chosen.n_rows:,} rows of {flag('where')}"
        )
    return Shards(chosen.n_rows, count)


def check_size(table: Table, needs_covariates: bool = True) -> None:
    """Refuse a table with too few rows, no covariate, or a column of vanishing range."""
    response = table.roles.response
    is_complete = table.n_observed == table.n_rows
    fewest = 2 if is_complete else max(MIN_OBSERVED, 2 * len(table.inputs) + 2)
    if table.n_observed < fewest:
        raise InputError(
            f"{table.name}: too few rows: column {response!r} has {table.n_observed:,} observed, "
            f"and with {len(table.inputs):,} covariates it needs at least {fewest:,}"
        )
    has_covariates = table.inputs or table.roles.named < set(table.roles.covariates)
    if needs_covariates and not (has_covariates or is_complete):
        dropped = "".join(f" {n.message}" for n in table.notices if n.code == "dropped_column")
        raise InputError(
            f"{table.name}: there is no covariate to impute {response!r} from.{dropped}"
        )
    spans = {c.column: c.high - c.low for c in table.inputs if isinstance(c, Number)}
    for name, span in {**spans, response: table.response.high - table.response.low}.items():
        if 0 < span < 1 / LARGEST:
            raise InputError(f"{table.name}: column {name!r} spans only {span:.3g}; rescale it")
