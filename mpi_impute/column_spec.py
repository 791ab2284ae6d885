"""Which columns the user named, and for what."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from mpi_impute.errors import InputError
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import names
from mpi_impute.phrases import flag

ONE_COLUMN = "observed", "weights", "cluster", "strata", "fpc", "ratio_to"
MANY_COLUMNS = "by", "regress", "replicate_weights"


@dataclass(frozen=True, slots=True)
class ColumnSpec:
    responses: tuple[str, ...]
    offered: tuple[str, ...]  # the columns that may be covariates by default
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    where: str | None = None
    observed: str | None = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    fpc: str | None = None
    ratio_to: str | None = None
    by: tuple[str, ...] = ()
    regress: tuple[str, ...] = ()
    replicate_weights: tuple[str, ...] = ()
    target_weights: str | None = None  # a column of the target

    def resolved(self, dataset: Dataset) -> ColumnSpec:
        """With names as the catalog spells them, globs expanded, and clashes refused."""
        globbed = [name for glob in self.replicate_weights for name in _matching(glob, dataset)]
        asked, found = replace(self, replicate_weights=tuple(globbed)), {}
        for part in ("responses", "covariates", "categorical", *ONE_COLUMN, *MANY_COLUMNS):
            if isinstance(given := getattr(asked, part), str):
                found[part] = dataset.resolve(given)
            elif given:
                found[part] = tuple(dict.fromkeys(map(dataset.resolve, given)))  # type: ignore[assignment]
        spec = replace(self, **found)  # type: ignore[arg-type]
        spec._check(dataset.name)
        return spec

    def _check(self, table: str) -> None:
        for keyword, columns in (
            ("strata", [self.strata]),
            ("fpc", [self.fpc]),
            ("ratio_to", [self.ratio_to]),
            ("by", self.by),
            ("regress", self.regress),
            ("replicate_weights", self.replicate_weights),
        ):
            for name in (name for name in self.responses if name in columns):
                raise InputError(
                    f"{table}: column {name!r} is both the response and {flag(keyword)}"
                )
        if self.weights in self.replicate_weights:
            raise InputError(
                f"{table}: column {self.weights!r} is both {flag('weights')} and one of "
                f"{flag('replicate_weights')}; a glob such as 'w[0-9]*' leaves it out"
            )
        if len(self.replicate_weights) == 1:
            raise InputError(
                f"{table}: {flag('replicate_weights')} needs two columns or more, but found only "
                f"{self.replicate_weights[0]!r}"
            )


def _matching(glob: str, dataset: Dataset) -> list[str]:
    if names.match(glob, dataset.kinds) or not set(glob) & set("*?["):
        return [glob]
    found = [name for name in dataset.kinds if fnmatchcase(name, glob)]
    found = found or [name for name in dataset.kinds if fnmatchcase(name.lower(), glob.lower())]
    if not found:
        raise InputError(
            f"{dataset.name}: no column matches {glob!r} of {flag('replicate_weights')}"
        )
    return found
