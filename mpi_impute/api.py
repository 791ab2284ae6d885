"""The public calls. Their keywords are named as the command's flags are."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from mpi_impute import describing, pipeline
from mpi_impute.arguments import ArrayArguments, are_names
from mpi_impute.inputs import read_options
from mpi_impute.io.dataset import Dataset, open_arrays
from mpi_impute.options import OPTIONS, Command, Options, keywords_of, parse_options
from mpi_impute.options.table import PathLike
from mpi_impute.options.values import is_path, listed, parse_names
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.memory import blaming_the_cap
from mpi_impute.phrases import naming_keywords
from mpi_impute.results.description import Description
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
    replicate_scale: float | Sequence[float] | None = None,
    degrees_of_freedom: float | None = None,
    target: Paths | Any | None = None,
    target_weights: Column | None = None,
    target_exact: bool = False,
    by: Columns | None = None,
    differences: bool | str = False,
    total: bool = False,
    ratio_to: Column | None = None,
    regress: Columns | None = None,
    family: str | None = None,
    treatment: Column | None = None,
    effect: str | None = None,
    reference: Mapping[str, str | float] | None = None,
    shift: float | None = None,
    shift_where: Column | None = None,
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
    checkpoint: PathLike | None = None,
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

    `y`, and each keyword that stands for a column, takes an array or a name in `X`. Several
    columns are a list of names, a data frame or a dictionary. The call never prints.

    Here the larger values go missing more often, and so the observed ones average too low:

    >>> import numpy as np, mpi_impute
    >>> random = np.random.default_rng(0)
    >>> x = random.uniform(0, 20, 2000)
    >>> y = 3 + 2 * x + random.normal(size=2000)
    >>> result = mpi_impute.estimate(x, np.where(random.random(2000) < x / 30, np.nan, y))
    >>> round(y.mean()), round(result.estimate), round(result.complete_case_mean)
    (23, 23, 20)

    Args:
        X: The table: an array, a pandas, Polars or Arrow table, or a dictionary of columns.
        y: The response, or several. A response of text gives the share of each level.
        covariates: The names or positions of the columns to impute from. By default these are
            all other columns but identifiers.
        exclude: Names or positions to leave out of the default covariates.
        categorical: The names or positions of columns whose numbers are codes for levels.
        observed: A 0/1 column. Where it is 0, the response counts as missing.
        missing: Further codes for a missing value: one or a list for the response, or a
            dictionary of them by column.
        where: The rows to use, as an expression such as `"age >= 18"` or as a Boolean array.
        bounds: The range of the response, which imputations and intervals keep to.
        weights: The sampling weights.
        cluster: The clusters, or primary sampling units, that were sampled.
        strata: The strata, with any clusters nested in them.
        fpc: For the finite population correction, the count of clusters or rows in the
            population of each row's stratum.
        lonely: The rule for a stratum of one cluster: "adjust" (the default), "average",
            "certainty" or "fail", as in R's survey package.
        replicate_weights: Replicate weights, in place of clusters and strata. A name may be a glob.
        replicate_type: How the replicates were made: "jk1", "jk2", "brr", "fay", "sdr",
            "bootstrap" or "other".
        fay: Fay's coefficient, for `replicate_type="fay"`.
        replicate_scale: For `replicate_type="other"`, what multiplies each replicate's squared
            deviation: one scale for all, or one for each.
        degrees_of_freedom: The degrees of freedom of the intervals, in place of the design's.
        target: Another table, or its files, over whose rows the mean is wanted.
        target_weights: The sampling weights of the target.
        target_exact: Whether the target is a census or known counts, and so adds no variance.
        by: Columns whose crossed levels are groups, each of which gets a mean.
        differences: True for each group's difference from the first, or the level to compare with.
        total: Whether to estimate the weighted total too.
        ratio_to: A column, for the ratio of the response's total to that column's.
        regress: The regressors of a regression of the response. `"a:b"` is a product.
        family: The regression's family: "gaussian" (the default), "binomial" or "poisson".
        treatment: A column of arms, for the mean under each arm and the effects between them.
        effect: "ate" for the effects over all rows (the default), or "att" over the treated.
        reference: The base level of a categorical regressor or of the treatment, by column.
        shift: How much higher the missing responses are than their imputations, for a response
            that is missing not at random. For a 0/1 response it is in log odds.
        shift_where: The rows that `shift` and the tipping points apply to, given as `where` is.
        quantiles: The probabilities of the quantiles to estimate, such as 0.5.
        level: The confidence level of the intervals.
        method: The estimator: "sdi" or "kdi", which are distributed, or "sieve" or "kernel".
        paper: Whether to follow the rules of Wang, Su and Wang exactly.
        basis: For "sdi" and "sieve": "adaptive" (the default), "polynomial" or "linear".
        c: The constant of the bandwidth or of the polynomial basis, or "auto" to choose it by
            distributed weighted cross-validation.
        shards: The number of the paper's machines. By default there is one for each 5,000 rows.
        seed: The seed of the samples and the draws.
        imputed: A .h5, .parquet or .csv file for the completed response. Text that ends in "/"
            names a folder of Parquet files, which the ranks write side by side.
        draws: The number of multiple imputations to add to that file.
        keep_columns: Whether to add the input's other columns to that file.
        with_weights: Whether to add each observed row's weight to that file.
        save_model: A file for the fitted model, which `load` reads.
        json: A file for the result as JSON.
        report: A file for an HTML page about the result.
        checkpoint: A folder that keeps the finished stages, from which the same call resumes.
        overwrite: Whether `imputed` and `save_model` may replace existing files.
        encoding: The encoding of a text file, such as "cp1251".
        delimiter: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark of a text file: "point" or "comma".
        dates: Whether the day or the month comes first in a text file: "dmy" or "mdy".
        comm: An mpi4py communicator. Each rank passes its own rows, and all get the result.
        dedicated_root: Whether rank 0 only coordinates, and reads no rows.
        threads: The threads of each rank. By default there is one under MPI, and otherwise one
            for each core, up to 16.
        quiet: Accepted for symmetry with the command. It has no effect.

    Raises:
        InputError: If the input or the options are at fault.
        EstimationError: If the method failed on input that was accepted.
    """
    keywords = _keywords(locals(), Command.ESTIMATE)
    caller = pipeline.Caller(_spelled("estimate", "X, y", keywords), keeps_model=True)
    with _joined(comm) as ranks:
        arrays = ArrayArguments(X, y, keywords)
        options = parse_options(keywords, as_arrays=arrays.keywords)

        def opened() -> tuple[Dataset, Options]:
            dataset = open_arrays(X, arrays.extras, ranks, read_options(options))
            named = arrays.named_in(dataset, options)
            for name in named.responses:
                dataset.add_missing(name, options.missing.get("", ()))
            return dataset, named

        return pipeline.run(opened, options, ranks, caller)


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
    replicate_scale: float | Sequence[float] | None = None,
    degrees_of_freedom: float | None = None,
    target: Paths | None = None,
    target_weights: str | None = None,
    target_exact: bool = False,
    by: str | Sequence[str] | None = None,
    differences: bool | str = False,
    total: bool = False,
    ratio_to: str | None = None,
    regress: str | Sequence[str] | None = None,
    family: str | None = None,
    treatment: str | None = None,
    effect: str | None = None,
    reference: Mapping[str, str | float] | None = None,
    shift: float | None = None,
    shift_where: str | None = None,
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
    checkpoint: PathLike | None = None,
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

    >>> import mpi_impute
    >>> from pathlib import Path
    >>> rows = [f"{k % 4},{k % 3 + 1},{'' if k % 5 == 0 else 10 * (k % 4)}" for k in range(120)]
    >>> _ = Path("poll.csv").write_text("\\n".join(["rooms,w,rent", *rows]))
    >>> result = mpi_impute.estimate_files("poll.csv", "rent", weights="w", total=True)
    >>> round(result.estimate), round(result.total.estimate)
    (15, 3600)

    Args:
        paths: Files, folders or globs, which together are one table.
        response: The name of the column to estimate, or several names.
        comm: An mpi4py communicator. Each rank reads only its own rows, and all get the result.

    Every other keyword is as in `estimate`, except that columns are given only by name.
    """
    keywords = _keywords(locals(), Command.ESTIMATE)
    inputs = [os.fspath(path) for path in listed(paths)]
    command = _spelled("estimate_files", f"{inputs!r}, response={response!r}", keywords)
    caller = pipeline.Caller(command, keeps_model=True)
    with _joined(comm) as ranks:
        options = parse_options(keywords)
        options = replace(options, responses=parse_names("response", response or None))
        return pipeline.run_on_files(inputs, options, ranks, caller)


def describe(
    table: Paths | Any,
    *,
    categorical: Names | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    json: PathLike | None = None,
    report: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    comm: Any = None,
    threads: int | None = None,
    quiet: bool = True,
) -> Description:
    """Show what each column of a table is taken for, what is missing, and in what patterns.

    >>> import mpi_impute
    >>> mpi_impute.describe({"town": ["Ayr", "Rye"] * 3, "pay": [2.5, None, 3, 4, None, 2]})
    the data: 6 rows of 2 columns, 4 complete (66.7%)
    <BLANKLINE>
      column  kind      missing         values
      town    category                  Ayr (3), Rye (3)
      pay     number          2  33.3%  2 to 4
    ...

    Args:
        table: Files, folders or globs, as in `estimate_files`; or a table, as in `estimate`.
        missing: Further codes for a missing value, as a dictionary of them by column.
        json: A file for the description as JSON.
        report: A file for an HTML page, with a picture of the patterns.

    Every other keyword is as in `estimate`.
    """
    keywords = _keywords(locals(), Command.DESCRIBE)
    is_list = isinstance(table, list | tuple) and len(table) > 0 and all(map(is_path, table))
    paths = [os.fspath(path) for path in listed(table)] if is_path(table) or is_list else []
    command = _spelled("describe", repr(paths) if paths else "table", keywords)
    with _joined(comm) as ranks:
        return describing.run(paths, table, parse_options(keywords), ranks, command)


def _keywords(arguments: Mapping[str, Any], command: Command) -> dict[str, Any]:
    """Those of a call's arguments that are options of its command."""
    taken = keywords_of(command)
    return {name: value for name, value in arguments.items() if name in taken}


@contextmanager
def _joined(mpi_comm: Any) -> Iterator[Communicator]:
    """The caller's ranks. An error on one of them inside the block is raised on all."""
    with (
        closing(Communicator(mpi_comm)) as comm,
        naming_keywords(),
        comm.together(),
        blaming_the_cap(),
    ):
        yield comm


def _spelled(function: str, leading: str, keywords: Mapping[str, Any]) -> str:
    """The call as text, without the defaults, and with an ellipsis for each array or table."""
    words, defaults = [leading], Options()
    for name, value in keywords.items():
        plain = os.fspath(value) if is_path(value) else value
        may_be_data = OPTIONS[name].value.takes_arrays or name in ("target", "target_weights")
        if may_be_data and not (isinstance(plain, str | None) or are_names(plain)):
            words.append(f"{name}=...")
        elif value is not None and repr(plain) != repr(getattr(defaults, name)):
            words.append(f"{name}={plain!r}")
    return f"mpi_impute.{function}({', '.join(words)})"
