"""The default estimator, from top to bottom.

Write m(x) = E[y | x] for the outcome regression, and π(x) = P(δ = 1 | x) for the propensity of
being observed. On a basis V, with the Gram matrix G = Σ δ V Vᵀ, two least-squares problems

    G β = Σ δ V y    and    G γ = Σ V

give the nuisance functions m̂ = Vᵀβ and ŵ = Vᵀγ. The second estimates 1/π: it is the Riesz
representer of the mean. The mean of the imputed response then equals the augmented inverse
propensity weighted (AIPW) estimate, the mean of m̂ + δŵ(y − m̂). Its bias is the mean product of the
errors of m̂ and ŵ, so the whole task is to find a basis that follows what m and π have in common.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from mpi_impute import progress
from mpi_impute.basis.normal_equations import Sieve
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.io.checkpoints import kept
from mpi_impute.nuisance.bias_allowance import allow_for_bias, needs_learner
from mpi_impute.nuisance.bias_test import check_search
from mpi_impute.nuisance.deferred import with_deferred_regression
from mpi_impute.nuisance.learner import LearntTerms, learn, learner_sample
from mpi_impute.nuisance.random_effects import random_intercepts
from mpi_impute.nuisance.search.forward import search
from mpi_impute.nuisance.search.main_effects import build_dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import HELD_OUT, LEARNING, WorkerPool
from mpi_impute.nuisance.training_set import screen_features, with_suspected
from mpi_impute.nuisance.wide_ridge import add_learnt_terms
from mpi_impute.options import Options
from mpi_impute.overlap.bounds import settled_bounds
from mpi_impute.overlap.check import Overlap
from mpi_impute.overlap.guards import guarded
from mpi_impute.table.blocks import Rows


def fit_adaptive(
    table: Table,
    samples: Samples,
    overlap: Overlap,
    offset: float,
    solve: Callable[[Table, Sieve], Fit],
    options: Options,
) -> Fit:
    """Estimate m̂, ŵ and the mean. Every rank must call it, and gets the same fit.

    `offset` is a typical response, which is subtracted before any sum.
    """
    bounds = settled_bounds(table, options.bounds)

    # 1. Choose the basis, on samples of the table.
    sieve = choose_basis(table, samples, offset)

    # 2. Solve for β and γ on all the rows, directly or by sieve distributed imputation (SDI).
    fit = solve(table, sieve)

    # 3. Replace the imputations that are outlying, unsupported or impossible, and give each
    #    its cluster's effect.
    fit = guarded(table, samples, fit, overlap, bounds, random_intercepts(table, fit.model))

    # 4. Widen the interval by the bias that the basis was found to leave.
    fit = allow_for_bias(fit, sieve)

    # A response with nothing missing gets its regression only when it is asked to predict.
    return with_deferred_regression(table, samples, fit)


def choose_basis(table: Table, samples: Samples, offset: float) -> Sieve:
    """Return the basis, with an estimate of the bias that it leaves. Every rank must call it.

    The root makes the choices, while the other ranks add up sums over their parts of the samples.
    """
    return kept("choosing the basis", partial(_choose_basis, table, samples, offset), table.comm)


def _choose_basis(table: Table, samples: Samples, offset: float) -> Sieve:
    workers = _worker_pool(table, samples)
    if table.comm.is_root:
        pilot = samples.with_repeats_clustered(samples.pilot)
        dictionary = build_dictionary(table.inputs, pilot.x)
        fit = SampleFit(workers, dictionary, pilot, offset, table.n_rows, table.n_observed)
        with progress.stage("searching for terms"):
            choice = _choose_on_root(fit, table, samples.seed)
        workers.shutdown(choice)
        sieve = replace(choice.sieve, sample_sums=fit.sums)
    else:
        choice = workers.serve()
        sieve = choice.sieve
    if choice.learnt is None:
        return sieve
    # A ridge regression on all the learnt terms adds one term for m̂ and one for ŵ to the basis.
    return add_learnt_terms(table, samples, sieve, choice.learnt)


@dataclass(frozen=True, slots=True)
class _Choice:
    sieve: Sieve
    learnt: LearntTerms | None = None


def _choose_on_root(fit: SampleFit, table: Table, seed: int) -> _Choice:
    # With nothing to impute, or nothing to impute from, no further term can move the mean.
    if table.n_observed == table.n_rows or not table.inputs:
        fit.move_to(0)
        return _Choice(Sieve(fit.basis, fit.offset))

    # A forward search finds the structure that some dozens of readable terms can follow.
    trend = search(fit)
    sieve = Sieve(
        fit.extended([]),
        fit.offset,
        std_error=fit.std_error,
        error_ratio=fit.error_ratio,
        design_effect=fit.design_effect,
    )

    # A test on held-out rows looks for bias that those terms have left.
    relevant = screen_features(fit)
    test = check_search(fit, relevant, seed)
    # A small table starts the learner on weaker evidence than would widen its interval.
    sieve = replace(sieve, residual_bias=test.significant_bias(max(fit.z_margin, 0.0)))
    if not needs_learner(test, trend, fit):
        return _Choice(sieve)

    # Only then are a network and boosted trees trained, whose units and leaves become terms.
    with progress.stage("learning further terms"):
        suspected = test.features if test.significant_bias(fit.z_margin) else ()
        return _Choice(sieve, learn(fit, with_suspected(relevant, suspected), seed))


def _worker_pool(table: Table, samples: Samples) -> WorkerPool:
    def rows_of(sample: int) -> Rows:
        if sample == LEARNING:
            rows = learner_sample(samples)
        elif sample == HELD_OUT and samples.held_out:
            rows = samples.held_out
        else:
            rows = samples.rows(sample)
        return replace(rows, blocks=lambda: map(samples.with_repeats_clustered, rows.blocks()))

    return WorkerPool(table.comm, samples.sizes, rows_of, bool(samples.held_out))
