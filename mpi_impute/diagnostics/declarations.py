"""Warnings where a file says something of a column that the estimate does not act on."""

from __future__ import annotations

from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.values import NOT_APPLICABLE, is_bound
from mpi_impute.phrases import abridged, flag
from mpi_impute.table.chunks import truth_codes

_LABELS_SHOWN = 3


def declaration_notices(table: Table) -> list[Notice]:
    """Warn of each sound reading of the response or the weights that may not be the user's."""
    return [*_not_applicable(table), *_censored(table), *_no_and_yes(table), *_saved_weight(table)]


def _not_applicable(table: Table) -> list[Notice]:
    """A question that was never put has no answer to impute, unlike one that was refused."""
    name = table.roles.response
    declared = table.dataset.types[name].missing_labels
    found = [
        f"{label!r} ({rows:,} rows)"
        for label, rows in declared.items()
        if rows and NOT_APPLICABLE.search(label)
    ]
    found += map(repr, filter(NOT_APPLICABLE.search, _called_missing(table)))
    if not found or table.n_observed == table.n_rows:
        return []
    message = (
        f"Column {name!r} is missing as {abridged(found, _LABELS_SHOWN)}, which is imputed like "
        f"any other missing value. If such rows have no true value, see that {flag('where')} "
        "leaves them out, by the column that says who was asked."
    )
    return [Notice("not_applicable", message)]


def _censored(table: Table) -> list[Notice]:
    if not (bounds := [*filter(is_bound, _called_missing(table))]):
        return []
    message = (
        f"In column {table.roles.response!r}, {abridged(map(repr, bounds), _LABELS_SHOWN)} is read "
        "as missing. A censored value is not missing at random, so its imputation lies on the "
        "wrong side of the limit and the estimate is biased. Replace it with a number."
    )
    return [Notice("censored_values", message)]


def _called_missing(table: Table) -> list[str]:
    """Return the user's codes for missing in the response, each by its label if it has one."""
    name = table.roles.response
    labels = {f"{code:g}": label for code, label in table.dataset.types[name].labels.items()}
    typed = table.dataset.missing_codes.get(name, ())
    return list(dict.fromkeys(labels.get(code, code) for code in typed))


def _no_and_yes(table: Table) -> list[Notice]:
    name, summary = table.roles.response, table.response
    column = table.dataset.types[name]
    codes = truth_codes(column)
    if not codes or (codes[False], codes[True]) == (0, 1):
        return []
    if not {summary.low, summary.high} <= set(codes.values()):
        return []  # It has further answers, or it is the 0/1 column of one level.
    no, yes = (f"{codes[truth]:g} for {column.labels[codes[truth]]!r}" for truth in (False, True))
    message = (
        f"Column {name!r} has the labelled codes {no} and {yes}, so the estimate is a mean of "
        f"codes. For the share of each answer, give {flag('categorical', name)}."
    )
    return [Notice("coded_answers", message)]


def _saved_weight(table: Table) -> list[Notice]:
    types, roles = table.dataset.types, table.roles
    name = next((name for name, own in types.items() if own.is_weight), None)
    if name is None or name == roles.response or roles.weights is not None:
        return []
    if types[name].kind is not Kind.NUMBER:
        return []
    message = (
        f"{table.name} was saved with column {name!r} as its weight, but the estimate is not "
        f"weighted. If that is a sampling weight, give {flag('weights', name)}."
    )
    return [Notice("saved_weight", message)]
