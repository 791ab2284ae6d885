"""Opening the tables that the options name, and finding the options' columns in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Integral
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.dataset import Dataset, open_arrays, open_files
from mpi_impute.io.readers import names
from mpi_impute.options import OPTIONS, Options, ReadAs, Section
from mpi_impute.options.values import is_path, listed, parse_name
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

_TEXT_KEYWORDS = [own.keyword for own in OPTIONS.values() if own.section is Section.TEXT]


def read_options(options: Options) -> ReadOptions:
    """What the options tell the readers. A code that names no column is for the responses."""
    codes = dict(options.missing)
    if response_codes := codes.pop("", ()):
        for name in options.responses:
            codes[name] = (*codes.get(name, ()), *response_codes)
    return ReadOptions(
        missing=codes,
        categorical=_columns_read_as(ReadAs.LEVELS, options),
        numeric=(*options.responses, *_columns_read_as(ReadAs.NUMBERS, options)),
        **{keyword: getattr(options, keyword) for keyword in _TEXT_KEYWORDS},
    )


def check_codes_name_columns(options: Options) -> None:
    """Refuse a code for missing that names no column, for a command that has no response."""
    if codes := options.missing.get(""):
        example = flag("missing", f"COL={codes[0]}")
        raise InputError(f"{flag('missing')} needs a column here, as in {example}")


@contextmanager
def open_target(options: Options, sample: Dataset, comm: Communicator) -> Iterator[Dataset | None]:
    """Open any target table, and read the columns that it shares with the sample in the same way.

    Every rank must call it.
    """
    target, weights = options.target, options.target_weights
    if target is None:
        yield None
        return
    is_files = is_path(target) or (isinstance(target, list | tuple) and all(map(is_path, target)))
    reading = replace(read_options(options), missing={}, numeric=options.named_by("target_weights"))
    if not (is_files and _shares_a_format(sample, listed(target))):
        reading = replace(reading, **dict.fromkeys(_TEXT_KEYWORDS))  # type: ignore[arg-type]
    if is_files:
        dataset = open_files(listed(target), comm, reading, options.dedicated_root)
    else:
        extras = {} if isinstance(weights, str | None) else {"target_weights": weights}
        dataset = open_arrays(target, extras, comm, reading)
        dataset.name = "the target"
    with dataset:
        for name, codes in sample.missing_codes.items():
            if names.match(name, dataset.kinds):
                dataset.add_missing(name, codes)
        yield dataset


def own_columns(dataset: Dataset) -> list[str]:
    """The input's own columns, without any arrays that were passed beside it."""
    return [name for name in dataset.kinds if name not in dataset.extras.values()]


def resolve_columns(options: Options, dataset: Dataset, target: Dataset | None) -> Options:
    """The options with each column named as the table spells it.

    Positions become names, globs are expanded, and a column with two roles that clash is refused.
    """
    globbed = [name for glob in options.replicate_weights for name in _matching(glob, dataset)]
    options = replace(options, replicate_weights=tuple(globbed))
    terms = _regression_terms(options.regress, dataset)
    options = replace(options, regress=tuple(name for term in terms for name in term))
    resolved: dict[str, Any] = {"responses": _resolved(options.responses, dataset)}
    for keyword, option in OPTIONS.items():
        value = getattr(options, keyword)
        if value is not None and option.value.takes_positions:
            value = tuple(_by_name(keyword, item, dataset) for item in value)
        if value is not None and option.value.names_columns:
            value = dataset.resolve(value) if isinstance(value, str) else _resolved(value, dataset)
        resolved[keyword] = value
    if target is not None and options.target_weights is not None:
        weights = target.extras.get("target_weights", options.target_weights)
        resolved["target_weights"] = parse_name("target_weights", weights)
    if options.reference is not None:
        pairs = options.reference.items()
        resolved["reference"] = {dataset.resolve(name): level for name, level in pairs}
    options = Options(**resolved, regression_terms=terms)
    _check_roles(options, dataset.name)
    _check_references(options, dataset)
    return options


def _columns_read_as(read_as: ReadAs, options: Options) -> tuple[str, ...]:
    keywords = [keyword for keyword, option in OPTIONS.items() if option.read_as is read_as]
    return tuple(name for keyword in keywords for name in options.named_by(keyword))


def _shares_a_format(sample: Dataset, target: Sequence[Any]) -> bool:
    """Whether what was said of the sample's text files is meant for the target's too."""
    endings = {path.name.partition(".")[2].casefold() for path in sample.paths}
    return Path(target[0]).name.partition(".")[2].casefold() in endings


def _resolved(typed: Sequence[str], dataset: Dataset) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(dataset.resolve, typed)))


def _regression_terms(typed: Sequence[str], dataset: Dataset) -> tuple[tuple[str, ...], ...]:
    """The columns of each distinct term. `A:B` is a product, unless a column has that name."""
    terms: dict[tuple[str, ...], tuple[str, ...]] = {}
    for text in typed:
        parts = [text] if names.match(text, dataset.kinds) else text.split(":")
        columns = tuple(map(dataset.resolve, parts))
        terms.setdefault(tuple(sorted(columns)), columns)
    return tuple(terms.values())


def _by_name(keyword: str, item: Any, dataset: Dataset) -> str:
    if isinstance(item, str):
        return item
    columns = own_columns(dataset)
    if not isinstance(item, Integral) or not 0 <= int(item) < len(columns):
        raise InputError(f"{keyword}: {item!r} is no name or position of a column")
    return columns[int(item)]


def _matching(glob: str, dataset: Dataset) -> list[str]:
    """The columns that a glob matches, in its own case or else in any. A name matches itself."""
    if names.match(glob, dataset.kinds) or not set(glob) & set("*?["):
        return [glob]
    found = [name for name in dataset.kinds if fnmatchcase(name, glob)]
    found = found or [name for name in dataset.kinds if fnmatchcase(name.lower(), glob.lower())]
    if not found:
        raise InputError(
            f"{dataset.name}: no column matches {glob!r} of {flag('replicate_weights')}"
        )
    return found


def _check_roles(options: Options, table: str) -> None:
    for option in OPTIONS.values():
        for name in options.responses:
            if not option.may_be_response and name in options.named_by(option.keyword):
                raise InputError(f"{table}: column {name!r} is both the response and {option.name}")
    replicates = flag("replicate_weights")
    if options.weights in options.replicate_weights:
        raise InputError(
            f"{table}: column {options.weights!r} is both {flag('weights')} and one of "
            f"{replicates}; a glob such as 'w[0-9]*' leaves it out"
        )
    if len(options.replicate_weights) == 1:
        raise InputError(
            f"{table}: {replicates} needs two columns or more, but found only "
            f"{options.replicate_weights[0]!r}"
        )
    n_scales, n_replicates = len(options.replicate_scale), len(options.replicate_weights)
    if n_scales not in (0, 1, n_replicates):
        raise InputError(
            f"{table}: {flag('replicate_scale')} has {n_scales:,} scales, but {replicates} has "
            f"{n_replicates:,} columns; give one scale for all, or one for each"
        )
    for keyword in "by", "weights", "cluster", "observed":
        if options.treatment in options.named_by(keyword):
            raise InputError(
                f"{table}: column {options.treatment!r} is both {flag('treatment')} and "
                f"{flag(keyword)}"
            )


def _check_references(options: Options, dataset: Dataset) -> None:
    for name in options.reference or ():
        column = f"{dataset.name}: {flag('reference')} names column {name!r}"
        if name not in (*options.regress, options.treatment):
            raise InputError(
                f"{column}, which is neither in {flag('regress')} nor {flag('treatment')}"
            )
        is_declared = name in (*options.categorical, options.treatment)
        if not is_declared and dataset.kinds[name] is not Kind.TEXT:
            raise InputError(
                f"{column}, which holds numbers; if they are codes, name it in "
                f"{flag('categorical')}"
            )
