"""The role of each column: response, covariate, weight, cluster or group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Kind
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import names
from mpi_impute.phrases import flag
from mpi_impute.table.where import Where, parse_where

MAX_COVARIATES = 2_000  # The Gram matrix grows with the square of this.


@dataclass(frozen=True, slots=True)
class Roles:
    """The columns in each role, by the names that the input gives them."""

    response: str
    covariates: tuple[str, ...]
    offered: tuple[str, ...]  # These are all the columns that might have been covariates.
    named: frozenset[str]  # The user asked for these, so they are never taken for identifiers.
    categories: frozenset[str]
    observed: str | None
    weights: str | None
    cluster: str | None
    by: str | None
    notices: tuple[Notice, ...]
    declared: frozenset[str]  # The user declared these to be categories.
    where: Where | None = None
    has_target: bool = False  # If so, the rows without a response are a target table's.
    # The design brings these columns in as covariates: the weights, and those that name a cluster.
    weight_covariate: str | None = None
    cluster_covariate: tuple[str, ...] = ()

    @property
    def missing_rows(self) -> str:
        """What messages call the rows whose responses are imputed."""
        return "the target's rows" if self.has_target else "the missing rows"

    @property
    def special(self) -> list[str]:
        """The columns that are read for some other reason than being a covariate."""
        special = (self.response, self.observed, self.weights, self.cluster, self.by)
        return list(dict.fromkeys(name for name in special if name is not None))


def assign_roles(
    dataset: Dataset,
    response: str,
    covariates: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    *,
    observed: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    offered: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    where: str | None = None,
    reserved: Sequence[str] = (),
    also: Sequence[str] = (),
) -> Roles:
    """Resolve the user's names. Default covariates come from `offered`, or from every column.

    `reserved` columns have some other role, and are no covariates unless named. Those in `also`
    are covariates whatever the others are.
    """
    response = dataset.resolve(response)
    observed, weights, cluster, by = (
        None if name is None else dataset.resolve(name) for name in (observed, weights, cluster, by)
    )
    for keyword, name in (
        ("observed", observed),
        ("weights", weights),
        ("cluster", cluster),
        ("by", by),
    ):
        if name == response:
            raise InputError(
                f"{dataset.name}: column {name!r} is both the response and {flag(keyword)}"
            )

    notices = []
    offered = [name for name in dataset.kinds if name != response] if offered is None else offered
    excluded = {_known(name, dataset) for name in exclude}
    if covariates is None:
        taken = {response, observed, weights, cluster, *excluded, *map(dataset.resolve, reserved)}
        chosen = []
        free_text = dataset.free_text - {by, *also, *categorical}
        for name in offered:
            if name in taken or dataset.kinds[name] is Kind.MARKER:
                continue
            if dataset.kinds[name] is Kind.ROW_NAMES:
                notices.append(left_out(name, "it holds row names"))
            elif name in free_text:
                remedy = f"name it in {flag('covariates')} to use it"
                notices.append(left_out(name, f"it holds long free text ({remedy})"))
            elif name in dataset.faults and name != by:
                notices.append(left_out(name, dataset.faults[name]))
            else:
                chosen.append(dataset.resolve(name))
    else:
        chosen = list(dict.fromkeys(dataset.resolve(name) for name in covariates))
        chosen = [name for name in chosen if name not in excluded]
        for name, part in (response, "the response"), (observed, flag("observed")):
            if name in chosen:
                raise InputError(f"{dataset.name}: column {name!r} is both {part} and a covariate")
    named = set() if covariates is None else set(chosen)
    for name in map(dataset.resolve, also):
        if name not in (*chosen, response):
            chosen.append(name)
        named.add(name)
    if by is not None and by not in chosen:
        chosen.append(by)  # The basis has to tell the groups apart.
    if len(chosen) > MAX_COVARIATES:
        raise InputError(
            f"{dataset.name}: {len(chosen):,} covariates are more than the limit of "
            f"{MAX_COVARIATES:,}; choose some with {flag('covariates')}"
        )

    coded = {dataset.resolve(name) for name in categorical}
    if stray := sorted(coded - set(chosen) - {cluster}):
        raise InputError(
            f"{dataset.name}: {flag('categorical')} names {stray[0]!r}, which is no covariate"
        )
    if by is not None:
        coded.add(by)
    dataset.tolerate([name for name in chosen if name not in named | coded])
    categories = coded | {name for name in chosen if dataset.kinds[name] is Kind.TEXT}
    return Roles(
        response=response,
        covariates=tuple(chosen),
        offered=tuple(offered),
        named=frozenset(named | coded),
        categories=frozenset(categories),
        observed=observed,
        weights=weights,
        cluster=cluster,
        by=by,
        notices=tuple(notices),
        declared=frozenset(coded),
        where=None if where is None else _condition(where, response, dataset),
    )


def _known(name: str, dataset: Dataset) -> str:
    """Resolve a name as `dataset.resolve` does, but accept a column that cannot be read."""
    return names.match(name, dataset.kinds) or dataset.resolve(name)


def _condition(text: str, response: str, dataset: Dataset) -> Where:
    where = parse_where(text, dataset)
    if response in where.columns:
        raise InputError(
            f"{flag('where')} cannot use the response {response!r}, since it is unknown in the "
            "very rows to be imputed; to have some of its values count as missing, give "
            f"{flag('missing')}"
        )
    return where


def left_out(name: str, reason: str) -> Notice:
    return Notice("dropped_column", f"Column {name!r} was left out: {reason}.")
