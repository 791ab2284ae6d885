"""A slope for each level, where a category has too many levels to interact one by one.

The slopes are fitted to the residuals, shrunk as random slopes are, and kept as one lookup table.
Together they then cost a single term: the table times the covariate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, Term, atom_values, times
from mpi_impute.basis.features import Lookup
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit, Trial
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class SlopeParameters:
    # The z-score that slopes need to count as varying. It is high since the tables are then fitted
    # to the residuals, and would pass selection whether they were noise or not.
    min_z: float = 5.0
    # Each pair of a category and a covariate costs a sweep, so an iteration finds only this many.
    max_pairs: int = 3
    # The ridge penalty on each slope, as a number of typical rows.
    shrinkage_rows: float = 4.0


SLOPES = SlopeParameters()


class Slopes(Proposer):
    """Offers tables of slopes where they vary, and fits those again on each larger sample."""

    def __init__(self) -> None:
        # Both hold pairs of a category's index and the atom whose slope varies with it.
        self._found: list[tuple[int, Atom]] = []
        self._to_refit: list[tuple[int, Atom]] = []

    def start_sample(self, fit: SampleFit) -> None:
        self._to_refit = list(self._found)

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        pairs = _varying_slopes(fit.dictionary, fit.residuals)
        self._found += pairs
        for source, atom in dict.fromkeys([*self._to_refit, *pairs]):
            candidates.terms += _slope_terms(fit, source, atom)
        self._to_refit = []


def _varying_slopes(dictionary: Dictionary, residuals: Floats) -> list[tuple[int, Atom]]:
    """Return the categories and atoms for which the pilot's slopes differ most between levels.

    With r a residual and x the centred atom, each of L levels has t² = (Σ r x)² / Σ (r x)². Their
    sum is about χ² on L degrees of freedom if no slope differs, so z = (Σ t² − L) / √(2L + 1).
    """
    if not dictionary.many_levels or not dictionary.main_effects:
        return []
    values = atom_values(dictionary.main_effects, dictionary.values)
    values -= values.mean(axis=1, keepdims=True)
    found = []
    for source in dictionary.many_levels:
        codes = dictionary.values[source].astype(np.intp)
        for atom, x in zip(dictionary.main_effects, values, strict=True):
            if atom.feature == source:
                continue
            for scores in residuals * x:
                squares = np.bincount(codes, scores * scores)
                excess = np.bincount(codes, scores) ** 2 / (squares + 1e-300) - (squares > 0)
                z = excess.sum() / np.sqrt(2 * np.count_nonzero(squares) + 1)
                if z > SLOPES.min_z:
                    found.append((-round(z, 3), source, atom))
    pairs = dict.fromkeys((source, atom) for _, source, atom in sorted(found))
    return list(pairs)[: SLOPES.max_pairs]


def _slope_terms(fit: SampleFit, source: int, atom: Atom) -> list[Term]:
    """Return, for each residual, its slopes times the atom, and the intercepts that go with them.

    A level's slope is Σ r (x − x̄) / (Σ δ (x − x̄)² + λ), with x̄ the mean of its observed rows.
    """
    category = fit.dictionary.many_levels[source]
    sums = fit.sum(partial(_sums_by_level, fit.trial([(atom,)]), source, len(category.labels)))
    weight, sum_x, sum_xx = sums[:3]
    sum_r, sum_rx = sums[3:5], sums[5:]
    means = sum_x / np.maximum(weight, 1e-300)
    squares = sum_xx - means * sum_x
    penalty = SLOPES.shrinkage_rows * fit.row_weight * squares.sum() / weight.sum()

    def lookup(table: Floats, name: str) -> Atom:
        return Atom(
            fit.dictionary.derive(Lookup(source, table, f"{name} for each {category.name}"))
        )

    terms: list[Term] = []
    for slopes in (sum_rx - means * sum_r) / (squares + penalty + 1e-300):
        slopes /= np.abs(slopes).max() or 1.0
        terms.append(times((atom,), lookup(slopes, "slope")))
        terms.append((lookup(slopes * means, "intercept"),))
    return terms


def _sums_by_level(trial: Trial, source: int, n_levels: int, block: Block) -> Floats:
    """Return each level's sums of δ, δx, δx², both residuals, and both residuals times x.

    x is the trial's one candidate.
    """
    sums = np.zeros((7, n_levels))
    for rows, chunk in trial.basis.chunks(block.x):
        residuals = trial.residuals(block, rows, trial.fitted(chunk))
        x = chunk[-1]
        observed = block.weight[rows] * ~np.isnan(block.y[rows])
        codes = block.x[source, rows].astype(np.intp)
        summands = [observed, observed * x, observed * x**2, *residuals, *residuals * x]
        sums += [np.bincount(codes, summand, n_levels) for summand in summands]
    return sums
