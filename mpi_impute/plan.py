"""The fits that a request calls for: one for each response, or for each of its levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi_impute.column_spec import ColumnSpec
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.inference.shares import indicator, response_levels
from mpi_impute.io.dataset import Dataset
from mpi_impute.options import Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag
from mpi_impute.survey.design import Design
from mpi_impute.survey.linearised import LinearisedDesign
from mpi_impute.survey.replicates import ReplicateDesign, variance_factor
from mpi_impute.survey.strata import Sampling, count_strata
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.roles import Roles, assign_roles
from mpi_impute.table.sharding import assign_rows
from mpi_impute.table.views import Derived, Formula, Stacked, Strict, with_column
from mpi_impute.target import TargetRows

# Strata are a covariate by default, unless they are too many or too small to learn from.
_MAX_STRATA = 1_000
_ROWS_PER_STRATUM = 30


@dataclass(frozen=True, slots=True)
class Task:
    """One column to fit."""

    dataset: Dataset
    roles: Roles
    level: str | None  # of which it is the 0/1 column


class FitPlan:
    """Making one is collective, as are its methods."""

    def __init__(
        self,
        dataset: Dataset,
        target: Dataset | None,
        spec: ColumnSpec,
        options: Options,
        comm: Communicator,
    ) -> None:
        self.spec, self.options, self.comm = spec, options, comm
        named = [*spec.responses, spec.strata, spec.ratio_to]
        self._dataset = Strict(dataset, [name for name in named if name is not None])
        stack = None if target is None else Stacked(dataset, target)
        self._shards, self._mine, self.notices = assign_rows(stack or dataset, options, comm)
        own = self._mine if stack is None else stack.split(self._mine)[0]
        self._raw = RawRows(dataset, own, comm, width=len(named))
        self._sampling = Sampling(spec.strata, spec.cluster, spec.fpc)
        self._strata = count_strata(self._raw, self._sampling)
        self.target = None
        if target is not None:
            self.target = TargetRows(self._raw, target, self._mine, spec)

    def tasks(self, response: str) -> list[Task]:
        dataset, roles = self._with_design(self._roles(response))
        levels = response_levels(self._raw, response, response in self.spec.categorical)
        tasks = [] if levels else [Task(dataset, roles, None)]
        for level in levels:
            self._refuse_for_levels(response)
            own = Derived(dataset, {response: indicator(response, level)})
            tasks.append(Task(own, roles, level))
        if self.target is None:
            return tasks
        return [Task(*self.target.stacked(task.dataset, task.roles), task.level) for task in tasks]

    def table(self, task: Task) -> Table:
        return Table(task.dataset, task.roles, self._shards, self._mine, self.comm, self.options)

    def design(self, table: Table) -> Design:
        options, columns = self.options, self.spec.replicate_weights
        design: Design = LinearisedDesign(self.comm, self._strata, options.lonely or "adjust")
        if options.replicate_type is not None:
            table.dataset.focus(self._mine, keep=False)  # these are many, and read only once
            factor = variance_factor(options.replicate_type, len(columns), options.fay)
            scale = 1.0 if self.target is None else self.target.sample_scale
            design = ReplicateDesign(self.comm, columns, factor, table.weight_unit / scale)
        return design if self.target is None else self.target.design(design)

    def _roles(self, response: str) -> Roles:
        """As in a run of this response alone, but that the lists may name it for others' sake."""
        spec, strata = self.spec, self.spec.strata
        covariates, offered = spec.covariates, [n for n in spec.offered if n != response]
        if covariates is not None and len(spec.responses) > 1:
            covariates = tuple(name for name in covariates if name != response)
        reserved = [name for name in (spec.fpc, *spec.replicate_weights) if name]
        left_out = []
        if self.target is not None and covariates is None:
            left_out = self.target.lacking(offered)
        also = [*spec.by[1:], *spec.regress]
        categorical = [name for name in spec.categorical if name != response]
        if covariates is not None:
            spare = {*spec.responses, strata} - {*covariates, *also}
            categorical = [name for name in categorical if name not in spare]
        elif strata is not None and strata not in also:
            categorical = [name for name in categorical if name != strata]
            is_free = strata in offered and strata not in (*spec.exclude, *left_out, *reserved)
            (categorical if is_free and self._strata_are_few() else reserved).append(strata)
        return assign_roles(
            self._dataset, response, covariates, [*categorical, *spec.by[1:]],
            observed=spec.observed, weights=spec.weights, cluster=spec.cluster,
            by=spec.by[0] if spec.by else None, offered=offered, where=spec.where,
            exclude=[*spec.exclude, *left_out], reserved=reserved, also=also,
        )  # fmt: skip

    def _strata_are_few(self) -> bool:
        most = min(_MAX_STRATA, self._dataset.n_rows / _ROWS_PER_STRATUM)
        return 1 < len(self._strata.keys) <= most and self.spec.strata != self.spec.cluster

    def _with_design(self, roles: Roles) -> tuple[Dataset, Roles]:
        """With clusters nested in the strata, and any weights that the population counts imply."""
        dataset: Dataset = self._dataset
        sampling = self._sampling
        if sampling.cluster is not None and sampling.strata is not None:
            nested = Formula(sampling.columns, lambda run, _: sampling.cluster_keys(run))
            name = f"{sampling.cluster} within {sampling.strata}"
            dataset, name = with_column(dataset, name, nested)
            roles = replace(roles, cluster=name)
        if sampling.fpc is not None and roles.weights is None:
            implied = Formula(sampling.columns, self._strata.weights)
            dataset, name = with_column(dataset, f"weights from {sampling.fpc}", implied)
            roles = replace(roles, weights=name)
        return dataset, roles

    def _refuse_for_levels(self, response: str) -> None:
        for keyword, is_given in (
            ("quantiles", self.options.quantiles),
            ("bounds", self.options.bounds),
            ("ratio_to", self.spec.ratio_to),
            ("regress", self.spec.regress),
        ):
            if is_given:
                raise InputError(
                    f"{self._dataset.name}: column {response!r} holds levels, and {flag(keyword)} "
                    "needs a response of numbers"
                )
