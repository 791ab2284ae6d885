"""The two public calls. Their keywords are named as the command's flags are."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from inspect import signature
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from mpi_impute import pipeline
from mpi_impute.arguments import Arrays
from mpi_impute.io.dataset import open_arrays, open_files
from mpi_impute.outputs import PathLike
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import naming_keywords
from mpi_impute.request import COLUMN_KEYWORDS, Request, are_names, check_names, listed
from mpi_impute.results.result import Result

Names = str | int | Sequence[str | int]
Codes = str | float | Sequence[str | float]
Column = str | ArrayLike
Columns = Column | Sequence[Column] | Mapping[str, ArrayLike]
Paths = PathLike | Sequence[PathLike]


def estimate(
    X: Any,
    y: Columns,
    *,
    covariates: Names | None = None,
    exclude: Names | None = None,
    categorical: Names | None = None,
    observed: Column | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    where: Column | None = None,
    bounds: tuple[float, float] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    lonely: str | None = None,
    replicate_weights: Columns | None = None,
    replicate_type: str | None = None,
    fay: float | None = None,
    target: Paths | Any | None = None,
    target_weights: Column | None = None,
    by: Columns | None = None,
    differences: bool | str = False,
    total: bool = False,
    ratio_to: Column | None = None,
    regress: Columns | None = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    method: str = "sdi",
    paper: bool = False,
    basis: str | None = None,
    c: float | str | None = None,
    shards: int | None = None,
    seed: int = 0,
    imputed: PathLike | None = None,
    draws: int | None = None,
    keep_columns: bool = False,
    with_weights: bool = False,
    save_model: PathLike | None = None,
    json: PathLike | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    comm: Any = None,
    dedicated_root: bool = False,
    threads: int | None = None,
    quiet: bool = True,
) -> Result:
    """Estimate the mean of `y`, in which NaN is missing, by imputing it from `X`.

    `X` is an array, a data frame or a dictionary of columns. `y`, and each keyword that stands for
    a column, takes an array or a name in `X`. Several are a list of names, a frame or a dictionary.
    `covariates`, `exclude` and `categorical` take names or positions. With an mpi4py `comm`, each
    rank passes its own rows and all get the result. Each keyword means what its flag does in
    `mpi-impute estimate --help`. The call never prints, whatever `quiet` is.

    Here the larger values go missing more often, and so the observed ones average too low:

    >>> import numpy as np, mpi_impute
    >>> random = np.random.default_rng(0)
    >>> x = random.uniform(0, 20, 2000)
    >>> y = 3 + 2 * x + random.normal(size=2000)
    >>> result = mpi_impute.estimate(x, np.where(random.random(2000) < x / 30, np.nan, y))
    >>> round(y.mean()), round(result.estimate), round(result.complete_case_mean)
    (23, 23, 20)
    """
    keywords, started = _keywords(locals()), time.perf_counter()
    with _joined(comm) as ranks:
        request = Request(keywords, _spelled("estimate", "X, y", keywords))
        arrays = Arrays(X, y, request.keywords)
        with (
            request.threads(ranks),
            open_arrays(X, arrays.extras, ranks, request.read_options()) as dataset,
            request.open_target(dataset, ranks) as other,
        ):
            columns = arrays.names_in(dataset)
            for name in (responses := columns.pop("y")):
                dataset.add_missing(name, request.response_codes)
            own = [name for name in dataset.kinds if name not in dataset.extras.values()]
            call = pipeline.Call(request.options, request.outputs, ranks, started)
            return pipeline.run(call, dataset, other, request.spec(responses, own, columns))


def estimate_files(
    paths: Paths,
    response: str | Sequence[str],
    *,
    covariates: Names | None = None,
    exclude: Names | None = None,
    categorical: Names | None = None,
    observed: str | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    where: str | None = None,
    bounds: tuple[float, float] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    fpc: str | None = None,
    lonely: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: str | None = None,
    fay: float | None = None,
    target: Paths | None = None,
    target_weights: str | None = None,
    by: str | Sequence[str] | None = None,
    differences: bool | str = False,
    total: bool = False,
    ratio_to: str | None = None,
    regress: str | Sequence[str] | None = None,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
    method: str = "sdi",
    paper: bool = False,
    basis: str | None = None,
    c: float | str | None = None,
    shards: int | None = None,
    seed: int = 0,
    imputed: PathLike | None = None,
    draws: int | None = None,
    keep_columns: bool = False,
    with_weights: bool = False,
    save_model: PathLike | None = None,
    json: PathLike | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    comm: Any = None,
    dedicated_root: bool = False,
    threads: int | None = None,
    quiet: bool = True,
) -> Result:
    """Estimate the mean of the column `response`, or of several, in a table of one or more files.

    `paths` are files, folders or globs. With an mpi4py `comm`, each rank reads only its own rows
    and all get the result. Keywords are as in `estimate`, but columns are given by name.

    >>> import mpi_impute
    >>> rows = [f"{k % 4},{k % 3 + 1},{'' if k % 5 == 0 else 10 * (k % 4)}" for k in range(120)]
    >>> _ = Path("poll.csv").write_text("\\n".join(["rooms,w,rent", *rows]))
    >>> result = mpi_impute.estimate_files("poll.csv", "rent", weights="w", total=True)
    >>> round(result.estimate), round(result.total.estimate)
    (15, 3600)
    """
    keywords, inputs = _keywords(locals()), [os.fspath(path) for path in listed(paths)]
    command = _spelled("estimate_files", f"{inputs!r}, response={response!r}", keywords)
    with _joined(comm) as ranks:
        return estimate_on(ranks, inputs, response, keywords, command)


PARAMETERS = signature(estimate_files).parameters
KEYWORDS = [name for name in PARAMETERS if name not in ("paths", "response", "comm")]


def estimate_on(
    ranks: Communicator,
    inputs: Sequence[str],
    response: str | Sequence[str],
    keywords: Mapping[str, Any],
    command: str,
) -> Result:
    """`estimate_files` for a caller that has a team already, and is inside `ranks.together()`."""
    started, request = time.perf_counter(), Request(keywords, command)
    check_names("response", response or None, may_be_several=True)
    options, responses = request.options, listed(response)
    # Before a CSV file is parsed, which may take long.
    request.outputs.check_against([Path(text) for text in inputs], ranks)
    with (
        request.threads(ranks),
        open_files(
            inputs, ranks, request.read_options(responses), options.dedicated_root
        ) as dataset,
        request.open_target(dataset, ranks) as target,
    ):
        call = pipeline.Call(options, request.outputs, ranks, started)
        return pipeline.run(call, dataset, target, request.spec(responses, [*dataset.kinds], {}))


def _keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in KEYWORDS}


@contextmanager
def _joined(comm: Any) -> Iterator[Communicator]:
    ranks = Communicator(comm)
    try:
        with naming_keywords(), ranks.together():
            yield ranks
    finally:
        ranks.close()


def _spelled(function: str, leading: str, keywords: Mapping[str, Any]) -> str:
    """The call as text, without the defaults, and with an ellipsis for each array."""
    words = [leading]
    for name, value in keywords.items():
        plain = os.fspath(value) if isinstance(value, os.PathLike) else value
        if name in COLUMN_KEYWORDS and not (isinstance(plain, str | None) or are_names(plain)):
            words.append(f"{name}=...")
        elif value is not None and repr(plain) != repr(PARAMETERS[name].default):
            words.append(f"{name}={plain!r}")
    return f"mpi_impute.{function}({', '.join(words)})"
