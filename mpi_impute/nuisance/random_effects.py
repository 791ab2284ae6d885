"""What a cluster, or a level with few rows, says of its missing responses.

A dummy for each would fit noise, so two shrunk summaries stand in.

- The response rate is a term of the basis. Under a logistic propensity with a random intercept,
  it is sufficient for that intercept, so the response is missing at random given it (Mundlak, 1978;
  Arkhangelsky and Imbens, 2024).
- The mean residual is a random intercept, which is added to the imputations. It leaves their mean
  as it is, and serves predictions and draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.inputs import Clusters
from mpi_impute.encoding.table import Table
from mpi_impute.overlap.guarded_model import RandomIntercepts
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class RandomEffectParameters:
    # Clusters must differ by this many standard errors more than chance would make them.
    min_z_score: float = 2.5
    # Where whole clusters respond or do not, the rate hardly varies among the observed rows, and
    # its slope cannot be carried to the others. They then get the observed rows' mean rate. That is
    # so if the term would multiply the variance of the imputed part by more than 1 plus this.
    max_variance_inflation: float = 1.5
    # A curve in the rate is safe only if under this share of the rows is in unobserved clusters.
    max_unobserved_share: float = 0.01
    max_relative_weight: float = 20.0  # The inverse rate is capped at this multiple of the overall.


RANDOM_EFFECTS = RandomEffectParameters()


def response_rate_terms(rows: Ints, observed: Ints) -> dict[str, Floats]:
    """Return each unit's empirical Bayes response rate, in standard units, by the term's name.

    There is no term if the units' rates differ no more than by chance. Where nearly every unit has
    an observed row, the inverse rate is a second term, with which the weights can balance each.
    """
    n, rate = np.maximum(rows, 1), observed.sum() / max(rows.sum(), 1)
    n_pairs = float(rows @ (rows - 1.0))
    if not n_pairs or not 0 < rate < 1:
        return {}
    # This is Tarone's test for overdispersion, and the moment estimate of the correlation of δ.
    excess = float(np.sum((observed - rate * rows) ** 2) / (rate * (1 - rate)) - rows.sum())
    if excess < RANDOM_EFFECTS.min_z_score * sqrt(2 * n_pairs):
        return {}
    correlation = min(excess / n_pairs, 1.0)
    rates = (observed / n - rate) * rows * correlation / (1 + (n - 1) * correlation)

    mean = np.average(rates, weights=observed)
    variance = np.average((rates - mean) ** 2, weights=observed)
    mean_shift = np.average(rates, weights=rows) - mean
    if mean_shift**2 > RANDOM_EFFECTS.max_variance_inflation * variance:
        rates[(observed == 0) & (rows > 0)] = mean
    if variance < 1e-12:
        return {}
    terms = {"response rate": rates / sqrt(variance)}
    if rows[observed == 0].sum() < RANDOM_EFFECTS.max_unobserved_share * rows.sum():
        terms["inverse response rate"] = (
            rate / np.maximum(rate + rates, rate / RANDOM_EFFECTS.max_relative_weight) - 1
        )
    return terms


def random_intercepts(table: Table, model: Model) -> RandomIntercepts | None:
    """Return the clusters' best linear unbiased predictors, if any. Every rank must call it."""
    source = len(table.inputs) - 1
    if source < 0 or not isinstance(clusters := table.inputs[source], Clusters):
        return None
    sums = np.zeros((5, len(clusters.keys) + 1))
    for codes, values in table.rows.map(partial(_parts, model, source), "fitting cluster effects"):
        for total, own in zip(sums, values, strict=True):
            np.add.at(total, codes, own)
    missing, *moments = table.comm.allreduce(sums)
    found = _shrunk_means(source, *moments)
    if found is None or not missing.any():
        return None
    # Centred on the missing rows, they leave the mean of the imputations as it is.
    return replace(found, effects=found.effects - np.average(found.effects, weights=missing))


def _parts(model: Model, source: int, block: Block) -> tuple[Ints, list[Floats]]:
    """Return the rows' clusters, and what each row adds to its cluster's sums."""
    weight = block.weight * block.observed
    residuals = np.where(block.observed, block.y - model.predict(block.x), 0.0)
    moments = [weight, weight**2, weight * residuals, weight * residuals**2]
    return block.x[source].astype(np.intp), [block.weight - weight, *moments]


def _shrunk_means(
    source: int, weight: Floats, squared_weights: Floats, residuals: Floats, squares: Floats
) -> RandomIntercepts | None:
    """Shrink the clusters' mean residuals, with variances from a one-way analysis of variance."""
    has_rows = weight > 0
    divisor = np.where(has_rows, weight, 1.0)
    means, n = residuals / divisor, weight**2 / np.where(has_rows, squared_weights, 1.0)
    degrees = weight.sum() - np.sum(squared_weights / divisor)
    if degrees <= 1e-9 * weight.sum():
        return None
    # The floor keeps a response that is constant within clusters from dividing by 0.
    within = max(float(squares.sum() - means @ residuals), 1e-9 * squares.sum()) / degrees
    count = np.count_nonzero(has_rows)
    excess = float(n @ means**2) - count * within
    if excess <= RANDOM_EFFECTS.min_z_score * sqrt(2 * count) * within:
        return None
    ratio = excess / n.sum() / within  # This is the variance between clusters over that within.
    leverages = ratio / (1 + n * ratio)
    return RandomIntercepts(source, n * leverages * means, leverages, sqrt(within))
