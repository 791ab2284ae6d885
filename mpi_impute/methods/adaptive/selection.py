"""Choosing among a shortlist of terms, from their exact sums."""

from __future__ import annotations

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.methods.gram import Inverse, Sums

_NEW_ENOUGH = 1e-6  # the share of a term's sum of squares that the basis must not yet explain
_STILL_NEW = 0.02  # a term left with less by this pass's choices waits for the next pass
_SUPPORT = 0.01  # of the usual observed share; less would mean weights without bounds
_MOST_FINALISTS = 64


class Shortlist:
    """The terms on trial, orthogonalised against the basis over the observed rows."""

    def __init__(self, sums: Sums, inverse: Inverse, cross: Floats, noise: Floats) -> None:
        """`noise` is either residual's sum of squares over Σ δ, as if it were spread evenly."""
        size = len(sums.gram)
        self.sums, self.cross, self.noise = sums, cross, noise
        self.projection = inverse(cross[:size].T)
        self.gram = cross[size:-2] - self.projection @ cross[:size]
        self.moments = cross[-2:] - sums.targets @ self.projection.T
        self.is_new = np.diag(self.gram) > _NEW_ENOUGH * np.diag(cross[size:-2])

    def finalists(self, cut: float) -> Ints:
        """The terms that might pass the cut once their variance is estimated robustly."""
        norms = np.where(self.is_new, np.diag(self.gram), np.inf)
        scores = _score(self.moments**2 / (self.noise[:, None] * norms))
        return np.sort(ranked(scores, cut / 3)[:_MOST_FINALISTS])

    def choose(self, finalists: Ints, spread: Floats, cut: float, room: int) -> list[int]:
        """Forward selection on robust t-statistics, taking at most `room` of the finalists."""
        gram, moments = self.gram[np.ix_(finalists, finalists)], self.moments[:, finalists]
        norms = np.diag(gram).copy()
        # With few rows behind a term its residuals are too small, hence the floor.
        noise = np.maximum(spread[:2] / norms, self.noise[:, None] / 3)
        observed_share = self.sums.gram[0, 0] / self.sums.targets[1, 0]
        supported = norms > _SUPPORT * observed_share * spread[2]
        chosen: list[int] = []
        while len(chosen) < room:
            left = np.diag(gram)
            eligible = supported & (left > _STILL_NEW * norms)
            best = ranked(_score(moments**2 / (noise * np.where(eligible, left, np.inf))), cut)
            if not len(best):
                break
            pull = gram[best[0]] / left[best[0]]
            moments = moments - np.outer(moments[:, best[0]], pull)
            gram = gram - np.outer(gram[best[0]], pull)
            chosen.append(int(finalists[best[0]]))
        return chosen

    def sums_with(self, chosen: list[int]) -> Sums:
        """The sums of the basis with the chosen terms at its end."""
        size = len(self.sums.gram)
        new = self.cross[[*range(size), *(size + k for k in chosen), -2, -1]][:, chosen]
        old = np.vstack([self.sums.gram, new[:size].T, self.sums.targets])
        return Sums(np.hstack([old, new]))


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
