"""What a cluster, or a level with few rows, says of its missing responses.

A dummy for each would fit noise, so two shrunk summaries stand in.

- The response rate is a term of the basis. Under a logistic propensity with a random intercept,
  it is sufficient for that intercept, so the response is missing at random given it (Mundlak, 1978;
  Arkhangelsky and Imbens, 2024).
- The mean residual is a random intercept of the outcome regression, added once that is solved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.features import RandomEffect
from mpi_impute.encoding.inputs import Clusters
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class RandomEffectParameters:
    # Clusters must differ by this many standard errors more than chance would make them.
    min_z_score: float = 2.5
    # Where whole clusters respond or do not, the rate hardly varies among the observed rows, and
    # its slope cannot be carried to the others. They then get the observed rows' mean rate. That is
    # so if the term would multiply the variance of the imputed part by more than 1 plus this.
    max_variance_inflation: float = 1.5


RANDOM_EFFECTS = RandomEffectParameters()


def shrunk_response_rates(rows: Ints, observed: Ints) -> Floats | None:
    """Return each unit's empirical Bayes response rate, in standard units, and 0 for a new unit.

    The result is None if the units' rates differ no more than by chance.
    """
    n, rate = np.maximum(rows, 1), observed.sum() / max(rows.sum(), 1)
    n_pairs = float(rows @ (rows - 1.0))
    if not n_pairs or not 0 < rate < 1:
        return None
    # This is Tarone's test for overdispersion, and the moment estimate of the correlation of δ.
    excess = float(np.sum((observed - rate * rows) ** 2) / (rate * (1 - rate)) - rows.sum())
    if excess < RANDOM_EFFECTS.min_z_score * sqrt(2 * n_pairs):
        return None
    correlation = min(excess / n_pairs, 1.0)
    rates = (observed / n - rate) * rows * correlation / (1 + (n - 1) * correlation)

    mean = np.average(rates, weights=observed)
    variance = np.average((rates - mean) ** 2, weights=observed)
    gap = np.average(rates, weights=rows) - mean
    if gap**2 > RANDOM_EFFECTS.max_variance_inflation * variance:
        rates[observed == 0] = mean
    return np.append(rates / sqrt(variance), 0.0) if variance > 1e-12 else None


def with_cluster_effects(table: Table, fit: Fit) -> Fit:
    """Add each cluster's best linear unbiased predictor to m̂. Every rank must call it."""
    source, model = len(table.inputs) - 1, fit.model
    if source < 0 or not isinstance(clusters := table.inputs[source], Clusters):
        return fit
    sums = np.zeros((7, len(clusters.keys) + 1))
    for codes, values in table.rows.map(partial(_parts, model, source), "fitting cluster effects"):
        for total, own in zip(sums, values, strict=True):
            np.add.at(total, codes, own)
    weight, observed, squared_weights, residuals, squares, odds, squared_odds = (
        table.comm.allreduce(sums)
    )
    effect = _predicted_effects(observed, squared_weights, residuals, squares)
    if effect is None:
        return fit
    effect = replace(effect, source=source, name=f"effect of {clusters.name} (shrunk)")

    # The AIPW estimate moves by the effects that the weights leave out of balance. A multiple of
    # ŵ − 1, which it does not feel, makes the completed response average to it again.
    change = (weight - observed - odds) @ effect.table / weight.sum()
    step = -(odds @ effect.table) / (squared_odds.sum() or 1.0)
    beta, gamma = model.coefficients
    beta = beta + step * (gamma - np.eye(1, len(gamma))[0])
    features = model.basis.features
    basis = Basis(features.plus(effect), (*model.basis.terms, (Atom(len(features)),)))
    model = Model(basis, np.array([[*beta, 1.0], [*gamma, 0.0]]), model.offset)
    return replace(fit, estimate=fit.estimate + float(change), model=model)


def _parts(model: Model, source: int, block: Block) -> tuple[Ints, list[Floats]]:
    """Return the rows' clusters, and what each row adds to its cluster's sums."""
    fitted, weights = model.evaluate(block.x)
    observed, odds = block.weight * block.observed, weights - 1
    residuals = np.where(block.observed, block.y - model.offset - fitted, 0.0)
    moments = [observed * values for values in (observed, residuals, residuals**2, odds, odds**2)]
    return block.x[source].astype(np.intp), [block.weight, observed, *moments]


def _predicted_effects(
    weight: Floats, squared_weights: Floats, residuals: Floats, squares: Floats
) -> RandomEffect | None:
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
    return RandomEffect(0, n * leverages * means, "", leverages, sqrt(within))
