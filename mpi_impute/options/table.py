"""The table of options. Each field of `Options` is a flag, and a keyword in Python."""

# ruff: noqa: RUF009  (`_option` makes a field, and not a shared default)

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from types import MappingProxyType
from typing import Any

from mpi_impute.options import values
from mpi_impute.options.option import Command, Methods, Option, ReadAs, Section
from mpi_impute.options.values import Arity, Value, one_of, whole_number

PathLike = str | os.PathLike[str]

SIEVE_METHODS = "sdi", "sieve"
MAX_DRAWS = 1_000  # Each draw is a column of the completed table.

_WRITERS = Command.ESTIMATE | Command.PREDICT | Command.PARTITION
_READERS = _WRITERS | Command.DESCRIBE
_EVERY_COMMAND = ~Command(0)


def _option(default: Any, section: Section, value: Value, help: str, **rules: Any) -> Any:
    """A field of `Options`. The `rules` are the further fields of `Option`."""
    row = Option("", section, value, help, **rules)
    return field(default_factory=lambda: default, metadata={"option": row})


# fmt: off
@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """All that a caller asked for. `parse_options` makes one, and checks it."""

    # The columns to estimate. They are a positional argument in Python, and so not in the table.
    responses: tuple[str, ...] = ()
    # The columns of each entry of `regress`, once those are resolved. A product has several.
    regression_terms: tuple[tuple[str, ...], ...] = ()

    covariates: tuple[str, ...] | None = _option(
        None, Section.COLUMNS, values.COLUMNS_OR_POSITIONS,
        "to impute from (default: all others but identifiers)",
    )
    exclude: tuple[str, ...] = _option(
        (), Section.COLUMNS, replace(values.COLUMNS_OR_POSITIONS, names_columns=False),
        # These are not looked up with the others, since an unreadable column may be excluded.
        "all the default covariates but these",
    )
    categorical: tuple[str, ...] = _option(
        (), Section.COLUMNS, values.COLUMNS_OR_POSITIONS, "numeric codes to treat as levels",
        commands=Command.DESCRIBE | Command.ESTIMATE | Command.PARTITION, read_as=ReadAs.LEVELS,
    )
    observed: str | None = _option(
        None, Section.COLUMNS, values.COLUMN, "a 0/1 column: the response is missing where it is 0",
        read_as=ReadAs.NUMBERS, may_be_response=False,
    )
    missing: Mapping[str, tuple[str, ...]] = _option(
        MappingProxyType({}), Section.COLUMNS, values.CODES,
        "a further code for missing, in the response unless COL is given; repeatable",
        commands=_READERS,
    )
    where: str | None = _option(
        None, Section.COLUMNS, values.CONDITION, "only some rows: \"age > 17 and sex == 'f'\"",
        is_echoed=True,
    )
    bounds: tuple[float, float] | None = _option(
        None, Section.COLUMNS, values.RANGE, "the response's range; or inf",
        methods=Methods.ADAPTIVE, needs_numbers=True,
    )

    weights: str | None = _option(
        None, Section.DESIGN, values.COLUMN, "sampling weights",
        methods=Methods.OWN_SIEVES, needs_fixed_c=True,
        read_as=ReadAs.NUMBERS, may_be_response=False, is_echoed=True,
    )
    cluster: str | None = _option(
        None, Section.DESIGN, values.COLUMN, "the clusters that were sampled",
        methods=Methods.OWN_SIEVES, read_as=ReadAs.LEVELS, may_be_response=False, is_echoed=True,
    )
    strata: str | None = _option(
        None, Section.DESIGN, values.COLUMN, "strata, with any clusters nested in them",
        methods=Methods.OWN_SIEVES, read_as=ReadAs.LEVELS, may_be_response=False, is_echoed=True,
    )
    fpc: str | None = _option(
        None, Section.DESIGN, values.COLUMN,
        "the stratum's population count of clusters, or of rows",
        methods=Methods.OWN_SIEVES, needs_fixed_c=True,
        read_as=ReadAs.NUMBERS, may_be_response=False, is_echoed=True,
    )
    lonely: str | None = _option(
        None, Section.DESIGN, one_of("adjust", "average", "certainty", "fail"),
        "for a stratum of one cluster (default: adjust)",
        needs=("strata",),
    )
    replicate_weights: tuple[str, ...] = _option(
        (), Section.DESIGN, values.COLUMNS, "names, or a glob such as 'PWGTP[0-9]*'",
        methods=Methods.OWN_SIEVES, needs=("replicate_type", "weights"),
        clashes=dict.fromkeys(["cluster", "strata", "fpc"], "they hold the design"),
        may_be_response=False,
    )
    replicate_type: str | None = _option(
        None, Section.DESIGN, one_of("jk1", "jk2", "brr", "fay", "sdr", "bootstrap", "other"),
        "how those were made",
        needs=("replicate_weights",), is_echoed=True,
    )
    fay: float | None = _option(None, Section.DESIGN, values.FRACTION, "Fay's coefficient")
    replicate_scale: tuple[float, ...] = _option(
        (), Section.DESIGN, values.SCALES,
        "for the type other: one scale for all replicates, or one for each",
    )
    degrees_of_freedom: float | None = _option(
        None, Section.DESIGN, values.DEGREES, "the file's own figure, in place of the design's",
    )
    target: Any = _option(  # Files, or in Python a table.
        None, Section.DESIGN, Value(Arity.ONCE, "INPUT"), "find the mean over this table instead",
        methods=Methods.OWN_SIEVES, needs_fixed_c=True,
        clashes={"treatment": "the effects are over the table's own rows"},
    )
    target_weights: Any = _option(  # A column of the target, or in Python an array.
        None, Section.DESIGN, Value(Arity.ONCE, "COL"), "the target's sampling weights",
        needs=("target",),
    )
    target_exact: bool = _option(
        False, Section.DESIGN, values.SWITCH, "the target is a census or known counts",
        needs=("target",),
    )

    by: tuple[str, ...] = _option(
        (), Section.ESTIMANDS, values.REPEATED_COLUMN,
        "a mean for each group; repeat it to cross columns",
        methods=Methods.OWN_SIEVES, read_as=ReadAs.LEVELS, may_be_response=False,
    )
    differences: bool | str = _option(
        False, Section.ESTIMANDS, Value(Arity.OPTIONAL, "LEVEL"),
        "each group less this one (default: the first)",
        needs=("by",),
    )
    total: bool = _option(False, Section.ESTIMANDS, values.SWITCH, "the weighted total")
    ratio_to: str | None = _option(
        None, Section.ESTIMANDS, values.COLUMN, "the response's total over this column's",
        needs_numbers=True, read_as=ReadAs.NUMBERS, may_be_response=False, is_echoed=True,
    )
    regress: tuple[str, ...] = _option(
        (), Section.ESTIMANDS, values.COLUMNS,
        "the response's regression on these; A:B is a product",
        methods=Methods.OWN_SIEVES, needs_numbers=True, may_be_response=False,
    )
    family: str | None = _option(
        None, Section.ESTIMANDS, one_of("gaussian", "binomial", "poisson"),
        "of the regression: linear (the default), logistic or log-linear",
        needs=("regress",),
    )
    treatment: str | None = _option(
        None, Section.ESTIMANDS, values.COLUMN,
        "the mean under each of its levels, and the effects",
        methods=Methods.OWN_SIEVES, needs_fixed_c=True, needs_numbers=True,
        read_as=ReadAs.LEVELS, may_be_response=False, is_echoed=True,
    )
    effect: str | None = _option(
        None, Section.ESTIMANDS, one_of("ate", "att"),
        "over all rows (the default), or over the treated",
        needs=("treatment",),
    )
    reference: Mapping[str, str] | None = _option(
        None, Section.ESTIMANDS, values.LEVELS,
        "the base level of a regressor or the treatment; repeatable",
    )
    shift: float | None = _option(
        None, Section.ESTIMANDS, values.NUMBER,
        "missing responses are this much higher than imputed; in log odds if 0/1",
        methods=Methods.OWN_SIEVES, needs_numbers=True, is_echoed=True,
        clashes=dict.fromkeys(["imputed", "save_model"], "it moves only the estimates"),
    )
    shift_where: str | None = _option(
        None, Section.ESTIMANDS, values.CONDITION, "shift only these rows, for tipping points too",
        methods=Methods.OWN_SIEVES, needs_numbers=True, is_echoed=True,
    )
    quantiles: tuple[float, ...] = _option(
        (), Section.ESTIMANDS, values.PROBABILITIES, "such as 0.5",
        methods=Methods.OWN_SIEVES, needs_numbers=True,
    )
    level: float = _option(
        0.95, Section.ESTIMANDS, values.PROBABILITY, "of the intervals (default: 0.95)",
        is_echoed=True,
    )

    method: str = _option(
        "sdi", Section.METHOD, one_of("sdi", "kdi", "sieve", "kernel"), "default: sdi",
        is_echoed=True,
    )
    paper: bool = _option(
        False, Section.METHOD, values.SWITCH, "the rules of Wang, Su and Wang exactly",
        is_echoed=True,
    )
    basis: str | None = _option(
        None, Section.METHOD, one_of("adaptive", "polynomial", "linear"),
        "for sdi and sieve (default: adaptive)",
        is_echoed=True,
    )
    c: float | str | None = _option(
        None, Section.METHOD, values.CONSTANT,
        "the constant of the bandwidth or the polynomial basis; auto picks it by DWCV",
    )
    shards: int | None = _option(
        None, Section.METHOD, whole_number("L", least=1),
        "the paper's machines, for kdi, sdi --paper and --c auto (default: 5,000 rows each)",
    )
    dedicated_root: bool = _option(False, Section.METHOD, values.SWITCH, "rank 0 only coordinates")
    seed: int = _option(
        0, Section.METHOD, whole_number("S", least=0), "for samples and draws (default: 0)",
        is_echoed=True,
    )

    imputed: PathLike | None = _option(
        None, Section.COMPLETED, Value(metavar="OUT"),
        "the completed response: .h5, .parquet, .csv, or DIR/ for a folder",
    )
    draws: int | None = _option(
        None, Section.COMPLETED, whole_number("M", least=0, most=MAX_DRAWS),
        "add M multiple imputations to it",
        methods=Methods.SIEVES, adds_to="imputed",
    )
    keep_columns: bool = _option(
        False, Section.COMPLETED, values.SWITCH, "add the input's other columns to it",
        commands=Command.ESTIMATE | Command.PREDICT, adds_to="imputed",
    )
    with_weights: bool = _option(
        False, Section.COMPLETED, values.SWITCH, "add each observed row's weight to it",
        methods=Methods.SIEVES, adds_to="imputed",
    )
    save_model: PathLike | None = _option(
        None, Section.COMPLETED, Value(metavar="FILE"),
        "the fitted model as HDF5, for `mpi-impute predict`",
        methods=Methods.SIEVES,
    )

    json: PathLike | None = _option(
        None, Section.OUTPUT, Value(metavar="PATH|-"), "the result as JSON; - for standard output",
        commands=Command.DESCRIBE | Command.ESTIMATE,
    )
    report: PathLike | None = _option(
        None, Section.OUTPUT, Value(metavar="OUT.html"),
        "a page for someone who did not run the job",
        commands=Command.DESCRIBE | Command.ESTIMATE,
    )
    checkpoint: PathLike | None = _option(
        None, Section.OUTPUT, Value(metavar="DIR"),
        "keep finished stages here; the same command resumes from them",
    )
    overwrite: bool = _option(
        False, Section.OUTPUT, values.TRUTHY, "let --imputed or --save-model replace a file",
        commands=_WRITERS,
    )

    # The readers check these four, since they know what each format allows.
    encoding: str | None = _option(
        None, Section.TEXT, Value(metavar="NAME"), "such as cp1251 or shift_jis",
        commands=_READERS,
    )
    delimiter: str | None = _option(
        None, Section.TEXT, Value(metavar="CHAR"), "between the fields; or tab, or space",
        commands=_READERS,
    )
    decimal: str | None = _option(
        None, Section.TEXT, Value(metavar="MARK"), "the decimal mark: point or comma",
        commands=_READERS,
    )
    dates: str | None = _option(
        None, Section.TEXT, Value(choices=("dmy", "mdy")), "the order in 01/02/2024",
        commands=_READERS,
    )

    threads: int | None = _option(
        None, Section.GENERAL, whole_number("T", least=1),
        "in each rank (default: 1 under a launcher, else the cores allowed, up to 16)",
        commands=_EVERY_COMMAND,
    )
    quiet: bool = _option(
        True, Section.GENERAL, values.TRUTHY, "show no progress", commands=_EVERY_COMMAND,
    )

    @property
    def uses_shards(self) -> bool:
        """Whether the answer depends on the shards. The default SDI only sums over rows."""
        return self.method == "kdi" or (self.method == "sdi" and self.paper) or self.c == "auto"

    @property
    def is_adaptive(self) -> bool:
        """Whether a basis is chosen from the responses. The kernel methods start from one too."""
        return not self.paper and self.basis in (None, "adaptive")

    def is_given(self, keyword: str) -> bool:
        """Whether this option asks for anything. No draws and an empty list do not."""
        value = getattr(self, keyword)
        is_empty = isinstance(value, tuple) and not value
        is_no_draws = keyword == "draws" and not value
        return not (value is None or value is False or is_empty or is_no_draws)

    def named_by(self, keyword: str) -> tuple[str, ...]:
        """The columns that an option names, whether it takes one or several."""
        value = getattr(self, keyword)
        items = value if isinstance(value, tuple) else (value,)
        return tuple(item for item in items if isinstance(item, str))
# fmt: on


OPTIONS: Mapping[str, Option] = {
    own.name: replace(own.metadata["option"], keyword=own.name)
    for own in fields(Options)
    if own.metadata
}


def keywords_of(command: Command) -> list[str]:
    """The keywords of the options that a command takes, in the table's order."""
    return [keyword for keyword, option in OPTIONS.items() if command in option.commands]
