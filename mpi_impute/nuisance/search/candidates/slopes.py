"""A slope for each level, where a category has too many levels to cross them one by one.

The slopes are fitted to the residuals and kept as one lookup table, so together they cost a
single term: the table times the covariate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, Term, atom_values, times
from mpi_impute.basis.features import Lookup
from mpi_impute.encoding.inputs import Category
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.sweeps import Trial
from mpi_impute.table.blocks import Block

_MAX_AT_ONCE = 3
_CLEAR_Z = 5.0
_PRIOR_ROWS = 4.0  # shrinks the slope of a level with few rows


class Slopes(Proposer):
    def __init__(self) -> None:
        self._sloped: list[tuple[int, Atom]] = []
        self._due: list[tuple[int, Atom]] = []

    def enter(self, fit: SampleFit) -> None:
        self._due = list(self._sloped)  # more rows make for better slopes

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        found = varying_slopes(fit.dictionary, fit.residuals)
        self._sloped += found
        for source, atom in dict.fromkeys([*self._due, *found]):
            sweep = SlopeSums(fit.trial([(atom,)]), source, fit.dictionary.many_levels[source])
            offer.terms += sweep.terms(fit.sum(sweep), fit.row_weight, fit.dictionary)
        self._due = []


@dataclass(frozen=True, slots=True)
class SlopeSums:
    """A sweep: by level, what it takes to regress both residuals on the atom."""

    trial: Trial  # of the atom alone
    source: int
    category: Category

    def __call__(self, block: Block) -> Floats:
        trial, count = self.trial, len(self.category.labels)
        sums = np.zeros((7, count))
        for rows, chunk in trial.basis.chunks(block.x):
            residuals, atom = trial.residuals(block, rows, trial.fitted(chunk)), chunk[-1]
            seen = block.weight[rows] * ~np.isnan(block.y[rows])
            codes = block.x[self.source, rows].astype(np.intp)
            loads = [seen, seen * atom, seen * atom**2, *residuals, *residuals * atom]
            sums += [np.bincount(codes, load, count) for load in loads]
        return sums

    def terms(self, sums: Floats, row_weight: float, dictionary: Dictionary) -> list[Term]:
        """For each residual, its slopes times the atom, and the intercepts that go with them."""
        (atom,), (weight, first, second) = self.trial.basis.terms[-1], sums[:3]
        means = first / np.maximum(weight, 1e-300)
        spreads = second - means * first
        prior = _PRIOR_ROWS * row_weight * spreads.sum() / weight.sum()
        terms: list[Term] = []
        for slopes in (sums[5:] - means * sums[3:5]) / (spreads + prior + 1e-300):
            slopes /= np.abs(slopes).max() or 1.0
            for table, name in (slopes, "slope"), (slopes * means, "intercept"):
                lookup = Lookup(self.source, table, f"{name} for each {self.category.name}")
                factor = Atom(dictionary.derive(lookup))
                terms.append(times((atom,), factor) if name == "slope" else (factor,))
        return terms


def varying_slopes(dictionary: Dictionary, residuals: Floats) -> list[tuple[int, Atom]]:
    """The categories and atoms for which the pilot's slopes differ between levels, by χ²."""
    if not dictionary.many_levels or not dictionary.main_effects:
        return []
    values = atom_values(dictionary.main_effects, dictionary.values)
    values -= values.mean(axis=1, keepdims=True)
    found = []
    for source in dictionary.many_levels:
        codes = dictionary.values[source].astype(np.intp)
        for atom, value in zip(dictionary.main_effects, values, strict=True):
            for load in residuals * value if atom.feature != source else ():
                squares = np.bincount(codes, load * load)
                excess = np.bincount(codes, load) ** 2 / (squares + 1e-300) - (squares > 0)
                if (z := excess.sum() / np.sqrt(2 * np.count_nonzero(squares) + 1)) > _CLEAR_Z:
                    found.append((-round(z, 3), source, atom))
    return list(dict.fromkeys(pair[1:] for pair in sorted(found)))[:_MAX_AT_ONCE]
