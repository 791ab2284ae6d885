"""The fits that a request calls for: one for each response, or for each of its levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.inference.shares import indicator, response_levels
from mpi_impute.inputs import own_columns
from mpi_impute.io.dataset import Dataset
from mpi_impute.options import OPTIONS, Options, values
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.survey.design import Design
from mpi_impute.survey.linearised import LinearisedDesign
from mpi_impute.survey.replicates import ReplicateDesign, replicate_scales
from mpi_impute.survey.strata import Sampling, count_strata
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.roles import Roles, assign_roles
from mpi_impute.table.sharding import assign_rows
from mpi_impute.table.views import Derived, Formula, Stacked, Strict, with_column
from mpi_impute.table.where import parse_where
from mpi_impute.target import TargetRows

# Strata are a covariate by default, unless they are too many or too small to learn from.
_MAX_STRATA = 1_000
_ROWS_PER_STRATUM = 30


class FitPlan:
    """How the rows are shared among the ranks, and which columns and design each fit has.

    The options' columns must have been resolved. Every rank must make the plan, and call each of
    its methods.
    """

    def __init__(
        self,
        dataset: Dataset,
        target: Dataset | None,
        options: Options,
        comm: Communicator,
    ) -> None:
        _check_agreement(options, comm)
        self.options, self.comm = options, comm
        self._offered = own_columns(dataset)
        self.types = dataset.types
        self._used: set[str] = set()
        named = [*options.responses, options.strata, options.ratio_to]
        self._dataset = Strict(dataset, [name for name in named if name is not None])
        stack = None if target is None else Stacked(dataset, target)
        self._shards, self._mine, self.notices = assign_rows(stack or dataset, options, comm)
        own = self._mine if stack is None else stack.split(self._mine)[0]
        self._raw = RawRows(dataset, own, comm, width=len(named))
        self._sampling = Sampling(options.strata, options.cluster, options.fpc)
        self._strata = count_strata(self._raw, self._sampling)
        self.target = None
        if target is not None:
            self.target = TargetRows(self._raw, target, self._mine, options)

    def readers(self, response: str) -> dict[str | None, Callable[[], Table]]:
        """A function that reads the table of each fit that the response needs.

        A response of numbers has one, under None. A response of levels has one for the 0/1 column
        of each level. The tables are read one at a time, so that only one is in memory.
        """
        roles = self._roles(response)
        self._used |= {response, *roles.covariates}
        dataset, roles = self._with_design(self._with_design_covariates(roles))
        levels = response_levels(self._raw, response, response in self.options.categorical)
        if not levels:
            return {None: self._reader(dataset, roles)}
        self._refuse_for_levels(response)
        return {
            level: self._reader(Derived(dataset, {response: indicator(response, level)}), roles)
            for level in levels
        }

    def columns_used(self) -> list[tuple[RawRows, list[str]]]:
        """The sample and any target, each with its columns that the `readers` so far will use."""
        used, dataset = set(self._used), self._raw.dataset
        for option in OPTIONS.values():
            for text in self.options.named_by(option.keyword):
                if option.value is values.CONDITION:
                    used.update(parse_where(text, dataset).columns)
                elif option.value.names_columns and text in dataset.kinds:
                    used.add(text)
        tables = [(self._raw, sorted(used))]
        return tables if self.target is None else [*tables, self.target.columns_used(used)]

    def _reader(self, dataset: Dataset, roles: Roles) -> Callable[[], Table]:
        if self.target is not None:
            dataset, roles = self.target.stacked(dataset, roles)
        return partial(self.table, dataset, roles)

    def table(self, dataset: Dataset, roles: Roles) -> Table:
        """Read this rank's rows of a dataset that has the same rows as the input."""
        return Table(dataset, roles, self._shards, self._mine, self.comm, self.options)

    def design(self, table: Table) -> Design:
        """The sampling design, which turns the scores of the table's rows into variances."""
        options, columns = self.options, self.options.replicate_weights
        degrees = options.degrees_of_freedom
        design: Design = LinearisedDesign(
            self.comm, self._strata, options.lonely or "adjust", degrees
        )
        if options.replicate_type is not None:
            table.dataset.focus(self._mine, keep=False)  # They are many, and read only once.
            scales = replicate_scales(
                options.replicate_type, len(columns), options.fay, options.replicate_scale
            )
            unit = table.weight_unit / (1.0 if self.target is None else self.target.sample_scale)
            design = ReplicateDesign(self.comm, columns, scales, unit, degrees)
        return design if self.target is None else self.target.design(design)

    def _roles(self, response: str) -> Roles:
        """The roles that the columns would have in a run of this response alone.

        With several responses, the lists of columns may name this one for the sake of the others.
        """
        options, strata = self.options, self.options.strata
        covariates = options.covariates
        offered = [name for name in self._offered if name != response]
        if covariates is not None and len(options.responses) > 1:
            covariates = tuple(name for name in covariates if name != response)
        reserved = [name for name in (options.fpc, *options.replicate_weights) if name]
        left_out = []
        if self.target is not None and covariates is None:
            left_out = self.target.lacking(offered)
        as_levels = [*options.by[1:], *options.named_by("treatment")]
        also = [*as_levels, *options.regress]
        categorical = [name for name in options.categorical if name != response]
        if covariates is not None:
            spare = {*options.responses, strata} - {*covariates, *also}
            categorical = [name for name in categorical if name not in spare]
        elif strata is not None and strata not in also:
            categorical = [name for name in categorical if name != strata]
            is_free = strata in offered and strata not in (*options.exclude, *left_out, *reserved)
            if is_free and self._strata_are_few():
                categorical.append(strata)
            else:
                reserved.append(strata)
        return assign_roles(
            self._dataset, response, covariates, [*categorical, *as_levels],
            observed=options.observed, weights=options.weights, cluster=options.cluster,
            by=options.by[0] if options.by else None, offered=offered, where=options.where,
            exclude=[*options.exclude, *left_out], reserved=reserved, also=also,
        )  # fmt: skip

    def _strata_are_few(self) -> bool:
        most = min(_MAX_STRATA, self._dataset.n_rows / _ROWS_PER_STRATUM)
        return 1 < len(self._strata.keys) <= most and self.options.strata != self.options.cluster

    def _with_design_covariates(self, roles: Roles) -> Roles:
        """By default the adaptive basis learns from the weights and the clusters too.

        A target's rows have neither, or have them from another design.
        """
        options = self.options
        if not options.is_adaptive or options.covariates is not None or self.target is not None:
            return roles
        taken = {None, *options.exclude, *roles.covariates}
        nested = tuple(name for name in (roles.cluster, options.strata) if name is not None)
        return replace(
            roles,
            weight_covariate=None if roles.weights in taken else roles.weights,
            cluster_covariate=() if roles.cluster in taken else tuple(dict.fromkeys(nested)),
        )

    def _with_design(self, roles: Roles) -> tuple[Dataset, Roles]:
        """Add columns for clusters nested in strata, and for weights that `fpc` implies."""
        dataset: Dataset = self._dataset
        sampling = self._sampling
        if sampling.cluster is not None and sampling.strata is not None:
            nested = Formula(sampling.columns, lambda chunk, _: sampling.cluster_keys(chunk))
            name = f"{sampling.cluster} within {sampling.strata}"
            dataset, name = with_column(dataset, name, nested)
            roles = replace(roles, cluster=name)
        if sampling.fpc is not None and roles.weights is None:
            implied = Formula(sampling.columns, self._strata.weights)
            dataset, name = with_column(dataset, f"weights from {sampling.fpc}", implied)
            roles = replace(roles, weights=name)
        return dataset, roles

    def _refuse_for_levels(self, response: str) -> None:
        for option in OPTIONS.values():
            if option.needs_numbers and self.options.is_given(option.keyword):
                raise InputError(
                    f"{self._dataset.name}: column {response!r} holds levels, and {option.name} "
                    "needs a response of numbers"
                )


def _check_agreement(options: Options, comm: Communicator) -> None:
    """Refuse options that differ between the ranks, as a caller in Python could pass them."""
    # A target may be each rank's own table.
    keywords = [name for name, own in OPTIONS.items() if own.decides_result and name != "target"]
    mine = {name: getattr(options, name) for name in ["responses", *keywords]}
    mine["missing"] = dict(options.missing)
    for name, value in comm.bcast(mine).items():
        if mine[name] != value:
            raise InputError(
                f"every rank must pass the same {name}, but rank 0 has {value!r} and rank "
                f"{comm.rank} has {mine[name]!r}"
            )
