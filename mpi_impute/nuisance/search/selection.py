"""Choosing among a shortlist of terms, and dropping those that others have made idle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations
from mpi_impute.nuisance.search.sweeps import CrossSums, SpreadSums

_NEW_ENOUGH = 1e-6  # the share of a term's sum of squares that the basis must not yet explain
_STILL_NEW = 0.02  # a term left with less by this pass's choices waits for the next pass
_SUPPORT = 0.01  # of the usual observed share; less would mean weights without bounds
_MAX_FINALISTS = 64
_IDLE = 3.0  # the score of a term that does nothing
_PUSH = 2.0  # |t · t| of a weak term that still moves the estimate
_ONE_WAY_Z = 2.5


@dataclass(frozen=True, slots=True)
class Selection:
    terms: list[int]  # places among the finalists
    shifts: Floats  # what each adds to the estimate


class Shortlist:
    """The terms on trial, orthogonalised against the basis over the observed rows."""

    def __init__(
        self, sums: NormalEquations, inverse: CholeskySolver, cross: CrossSums, noise: Floats
    ) -> None:
        """`noise` is either residual's sum of squares over Σ δ, as if it were spread evenly."""
        self.sums, self.cross, self.noise = sums, cross, noise
        self.projection = inverse(cross.products.T)
        self.norms = cross.squares - np.vecdot(self.projection, cross.products.T)
        self.moments = cross.targets - sums.rhs @ self.projection.T
        self.is_new = self.norms > _NEW_ENOUGH * cross.squares

    def finalists(self) -> Ints:
        """The terms that might pass once their variance is estimated robustly."""
        norms = np.where(self.is_new, self.norms, np.inf)
        scores = _score(self.moments**2 / (self.noise[:, None] * norms))
        return np.sort(ranked(scores, _IDLE)[:_MAX_FINALISTS])

    def choose(self, finalists: Ints, spread: SpreadSums, cuts: Floats, room: int) -> Selection:
        """Forward selection on robust t-statistics, taking at most `room` of the finalists.

        The bias is the sum of t · t over all terms left out. So weak terms are taken too, all or
        none, where together they push the estimate one way.
        """
        gram, moments = spread.gram, self.moments[:, finalists]
        norms, total_weight = np.diag(gram).copy(), self.sums.total_weight
        # With few rows behind a term its residuals are too small, hence the floors.
        variances = np.maximum(spread.variances, np.outer([0, 1], spread.expected))
        noise = np.maximum(variances / norms, self.noise[:, None] / 3)
        supported = norms > _SUPPORT * self.sums.observed_weight / total_weight * spread.squares
        chosen: list[int] = []
        shifts: list[float] = []
        n_strong = 0
        while len(chosen) < room:
            left = np.diag(gram)
            left = np.where(supported & (left > _STILL_NEW * norms), left, np.inf)
            t_squared = moments**2 / (noise * left)
            if n_strong == len(chosen) and len(best := ranked(_score(t_squared) / cuts, 1.0)):
                n_strong += 1
            elif not len(best := ranked(np.sqrt(t_squared.prod(axis=0)), _PUSH)):
                break
            chosen.append(int(best[0]))
            shifts.append(moments[:, best[0]].prod() / left[best[0]] / total_weight)
            pull = gram[best[0]] / left[best[0]]
            moments = moments - np.outer(moments[:, best[0]], pull)
            gram = gram - np.outer(gram[best[0]], pull)
        weak = np.array(shifts[n_strong:])
        count = len(chosen) if weak.sum() ** 2 > _ONE_WAY_Z**2 * (weak @ weak) else n_strong
        return Selection(chosen[:count], np.array(shifts[:count]))

    def sums_with(self, finalists: Ints, spread: SpreadSums, choice: Selection) -> NormalEquations:
        """The sums of the basis with the chosen terms at its end."""
        chosen = finalists[choice.terms]
        products, targets = self.cross.products[:, chosen], self.cross.targets[:, chosen]
        own = spread.gram[np.ix_(choice.terms, choice.terms)] + self.projection[chosen] @ products
        blocks = [[self.sums.gram, products], [products.T, own], [self.sums.rhs, targets]]
        return NormalEquations(np.block(blocks))


def backward_elimination(sums: NormalEquations, noise: Floats, n_fixed: int) -> Ints:
    """Backward selection: the first `n_fixed` terms, and the others that do some work."""
    inverse, kept = CholeskySolver.of(sums.gram), np.arange(len(sums.gram)) < n_fixed
    free = inverse.kept[inverse.kept >= n_fixed]
    covariance = inverse(np.eye(len(kept))[free])[:, free]
    coefficients = inverse(sums.rhs)[:, free]
    kept[free] = True
    while True:
        spread = np.where(kept[free], np.diag(covariance), 1.0)
        scores = _score(coefficients**2 / (noise[:, None] * spread))
        # Of two that stand in for each other, the earlier goes: the later was chosen as better.
        if not len(idlest := ranked(kept[free] / np.maximum(scores, 1e-3), 1 / _IDLE)):
            return np.flatnonzero(kept)
        term, pull = idlest[0], covariance[idlest[0]] / spread[idlest[0]]
        kept[free[term]] = False
        coefficients = coefficients - np.outer(coefficients[:, term], pull)
        covariance = covariance - np.outer(covariance[term], pull)


def ranked(scores: Floats, cut: float) -> Ints:
    """The places of the scores above the cut, best first.

    Near ties go to the first, so that the choice does not hang on rounding, which differs with
    the units of the data and the number of ranks.
    """
    above = np.flatnonzero(scores > cut)
    return above[np.argsort(-np.floor(200 * np.log(scores[above])), kind="stable")]


def _score(t_squared: Floats) -> Floats:
    """The larger of the two, or more for a term that both residuals want: those make the bias."""
    return np.maximum(t_squared.max(axis=0), 0.8 * t_squared.sum(axis=0))
