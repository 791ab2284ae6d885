"""The fit of each method: the options become a choice of scaling, basis, kernel and solver.

The default estimator is in `fit.py`. This module holds the fixed bases and the kernel methods.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats
from mpi_impute.basis import fixed
from mpi_impute.basis.atoms import Atom, singly
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.fixed import Variables
from mpi_impute.basis.normal_equations import (
    CholeskySolver,
    NormalEquations,
    Sieve,
    block_sums,
    local_sums,
)
from mpi_impute.encoding.inputs import Input, Number
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.estimators import dwcv, paper
from mpi_impute.estimators.fit import Fit
from mpi_impute.estimators.kdi import classical_kernel, kdi
from mpi_impute.estimators.sdi import classical_sieve, paper_sdi, paper_sieve, sdi
from mpi_impute.estimators.smoothers import PaperSmoother, ResidualSmoother, Smoother
from mpi_impute.io.checkpoints import kept
from mpi_impute.nuisance.bias_allowance import allow_for_bias
from mpi_impute.nuisance.fit import choose_basis, fit_adaptive
from mpi_impute.nuisance.search.dictionary import normal_score
from mpi_impute.nuisance.search.main_effects import build_dictionary
from mpi_impute.options import Options
from mpi_impute.overlap.bounds import bound_imputations, settled_bounds
from mpi_impute.overlap.check import check_overlap
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

_SIEVE_METHODS = {
    ("sdi", False): sdi,
    ("sieve", False): classical_sieve,
    ("sdi", True): paper_sdi,
    ("sieve", True): paper_sieve,
}
_KERNEL_METHODS = {"kdi": kdi, "kernel": classical_kernel}
_CLIPPED_SHARE = 0.1  # The user is warned if the paper's clipping flattens more of a column.
_EMPTY_SHARE = 0.01  # The user is warned if more of the missing rows have an empty window.
_MAX_SMOOTHED = 6  # With more covariates, nearly every kernel window would be empty.
_OBSERVED_PER_TERM = 20  # The additive model gets one curved term for so many observed rows.
_ADDITIVE_KNOTS = -0.7, 0.7  # As normal scores, these lie near the quartiles.


def fit(table: Table, samples: Samples, options: Options) -> Fit:
    """Fit the method that the options name. Every rank must call it, and gets the same fit."""
    if options.method in _KERNEL_METHODS and options.imputed is not None:
        # These imputations are made from the rows as they are written, and so cannot be kept.
        with progress.stage("fitting"):
            return _fit(table, samples, options)
    return kept(
        "fitting", lambda: replace(_fit(table, samples, options), imputations=None), table.comm
    )


def _fit(table: Table, samples: Samples, options: Options) -> Fit:
    overlap = check_overlap(table, samples.with_repeats_clustered(samples.pilot))
    # A typical response is subtracted before any sum, so that 1e9 plus noise keeps its digits.
    offset = table.comm.on_root(lambda: float(np.nanmedian(samples.pilot.y)))
    if options.method in _KERNEL_METHODS:
        fitted = _fit_kernel(table, samples, options, offset)
    elif options.basis == "adaptive":
        solve = _SIEVE_METHODS[options.method, False]
        fitted = fit_adaptive(table, samples, overlap, offset, solve, options)
    else:
        fitted = _fit_fixed_basis(table, samples, options, 0.0 if options.paper else offset)
    notices = [*overlap.notices(is_widened=fitted.extrapolation_error > 0), *fitted.notices]
    return replace(fitted, unsupported_share=overlap.unsupported_share, notices=notices)


def _fit_fixed_basis(table: Table, samples: Samples, options: Options, offset: float) -> Fit:
    method = _SIEVE_METHODS[options.method, options.paper]
    notices, choice, c = [], None, None
    if options.paper:
        bound = paper.clipping_bound(table.n_rows)
        variables, notices = fixed.clipped(table.inputs, bound), _clipping_notices(table, bound)
    else:
        variables = table.comm.on_root(fixed.standardised, table.inputs, samples.pilot.x)
    size = len(variables)
    if options.basis == "polynomial":
        if options.c == "auto":
            choice = dwcv.dwcv_sieve(table, variables, offset, options.seed)
        c = choice.c if choice else float(options.c or paper.sieve_constant(len(variables)))
        size = paper.monomial_count(c, table.n_rows, len(variables))
    basis = variables.monomials(size)
    if len(basis) >= table.n_observed < table.n_rows:
        raise InputError(
            f"{table.name}: {table.n_observed:,} observed responses are too few for a basis of "
            f"{len(basis):,} terms"
        )
    sums = None
    if not options.paper:
        sums = NormalEquations(
            table.comm.reduce(local_sums(basis, samples.training, offset).packed)
        )
    return _with_tuning(method(table, Sieve(basis, offset, sums)), notices, c, choice)


def _fit_kernel(table: Table, samples: Samples, options: Options, offset: float) -> Fit:
    comm, notices = table.comm, list[Notice]()
    bounds = (-inf, inf) if options.paper else settled_bounds(table, options.bounds)
    smoother: Smoother
    sieve = None
    if options.paper:
        variables = comm.on_root(fixed.standardised, table.inputs, samples.pilot.x)
        model = comm.on_root(_additive_model, table.inputs, samples.pilot, offset)
        smoother = PaperSmoother(variables, model)
    else:
        sieve = choose_basis(table, samples, offset)
        smoother = comm.on_root(_residual_smoother, sieve, samples.pilot)
    choice = dwcv.dwcv_kernel(table, smoother, options.seed) if options.c == "auto" else None
    c = choice.c if choice else float(options.c or paper.kernel_constant(len(smoother.variables)))
    fitted = _KERNEL_METHODS[options.method](table, smoother, c)
    if sieve is not None:
        fitted = replace(fitted, leverage=sieve.leverage)
        fitted = allow_for_bias(fitted, sieve)
    if options.paper and (share := fitted.empty_window_share or 0.0) > _EMPTY_SHARE:
        message = (
            f"{share:.1%} of the missing rows have no observed row in their window, and the paper "
            f"imputes them as 0; drop {flag('paper', True)}, raise {flag('c')}, or use fewer "
            f"{flag('shards')}."
        )
        notices.append(Notice("empty_windows", message))
    return bound_imputations(table, _with_tuning(fitted, notices, c, choice), bounds)


def _residual_smoother(sieve: Sieve, pilot: Block) -> ResidualSmoother:
    model = Model(sieve.basis, sieve.sample_coefficients(), sieve.offset)
    return ResidualSmoother(_smoothing_variables(model, pilot), model)


def _clipping_notices(table: Table, bound: float) -> list[Notice]:
    """Warn of each column that the paper's clipping flattens. Every rank must call it."""

    def beyond(block: Block) -> Floats:
        return (np.abs(block.x) > bound).sum(axis=1, dtype=np.float64)

    reaches = (isinstance(c, Number) and max(-c.low, c.high) > bound for c in table.inputs)
    if not any(reaches):
        return []
    shares = table.comm.allreduce(table.rows.sum(beyond, "clipping")) / table.n_rows
    return [
        Notice(
            "clipped",
            f"The paper clips covariates to ±{bound:.2f}, which flattens {share:.0%} of column "
            f"{covariate.name!r}; standardise it first, or drop {flag('paper', True)}.",
        )
        for covariate, share in zip(table.inputs, shares, strict=True)
        if isinstance(covariate, Number) and share > _CLIPPED_SHARE
    ]


def _with_tuning(
    fitted: Fit, notices: list[Notice], c: float | None = None, choice: dwcv.Choice | None = None
) -> Fit:
    """Add the constant c, any candidates that DWCV tried, and the warnings to a fit."""
    tuning = dict(fitted.tuning) if c is None else {"c": c, **fitted.tuning}
    if choice is not None:
        pairs = zip(paper.CANDIDATES, choice.errors, strict=True)
        tuning["candidates"] = [{"c": candidate, "error": error} for candidate, error in pairs]
    return replace(fitted, tuning=tuning, notices=[*notices, *fitted.notices])


def _additive_model(inputs: Sequence[Input], pilot: Block, offset: float) -> Model:
    """Fit an additive model with no search. The paper's kernel methods use it for their error."""
    dictionary = build_dictionary(inputs, pilot.x)
    curves = [
        *dictionary.other_scales,
        *(atom for axis in dictionary.axes for atom in axis.hinges(_ADDITIVE_KNOTS)),
    ]
    atoms = [*dictionary.linear, *curves[: int(pilot.observed.sum()) // _OBSERVED_PER_TERM]]
    basis = Basis(dictionary.features, singly(atoms))
    sums = NormalEquations(block_sums(basis, pilot, offset))
    return Model(basis, CholeskySolver.of(sums.gram)(sums.rhs), offset)


def _smoothing_variables(model: Model, pilot: Block) -> Variables:
    """Return the normal scores of the numeric covariates that occur most often in the basis."""
    basis, features = model.basis, model.basis.features
    standardised = features.values(pilot.x, needed=())[: features.n_inputs]
    atoms = [atom for term in basis.terms for atom in term]
    linear = {atom.feature for atom in atoms if atom == Atom(atom.feature)}
    uses = Counter(feature for atom in atoms for feature in features.needed_for([atom.feature]))
    numbers = [j for j in linear if j < features.n_inputs and np.ptp(standardised[j]) > 0]
    numbers.sort(key=lambda j: (-uses[j], j))
    scores = [normal_score(j, np.sort(standardised[j])) for j in sorted(numbers[:_MAX_SMOOTHED])]
    bare = replace(features, derived=tuple(scores))
    return Variables(bare, tuple(Atom(features.n_inputs + k) for k in range(len(scores))))
