"""Forward selection among candidate terms, and backward elimination from the basis.

Let u be a candidate, less its projection on the basis over the observed rows. Its two scores are

    s₁ = Σ δ u (y − m̂)   and   s₂ = Σ u (1 − δŵ),

and each has a t-statistic t = s / sd(s). Adding u changes m̂ by u s₁ / Σ δ u², and so the estimate
by s₁ s₂ / (N Σ δ u²). A term thus removes bias only as far as both residuals need it. All sums
carry the rows' weights, and everything here works on sums alone, on the root.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations
from mpi_impute.nuisance.search.sweeps import CrossProducts, ScoreVariances


@dataclass(frozen=True, slots=True)
class SelectionParameters:
    """Which terms are fit to be chosen or kept. The values are empirical."""

    # A candidate is collinear if the basis leaves less than this fraction of its sum of squares.
    min_unexplained: float = 1e-6
    # If the terms chosen in this iteration leave less than this fraction of what the basis left,
    # the candidate waits for the next one, as its estimated variance no longer applies.
    min_remaining: float = 0.02
    # The observed fraction of Σ u² must be at least this times that of the rows. A term that lives
    # on missing rows alone would make the weights unbounded.
    min_overlap: float = 0.01
    # The second sweep costs the square of the number of finalists.
    max_finalists: int = 64
    # A term whose statistic is below this is no finalist, and leaves the basis if it is in it.
    min_statistic: float = 3.0
    # The statistic counts t₁² + t₂² at this weight; see `_statistic`.
    joint_weight: float = 0.8
    # With few rows behind a term, its residuals and sandwich variance are too small. So the
    # variance is at least the homoscedastic one divided by this.
    max_variance_reduction: float = 3.0
    # A weak term needs |t₁ t₂| above `min_weak_product`, and the weak terms together a z-score
    # above `min_weak_z`; see `Shortlist.forward_selection`.
    min_weak_product: float = 2.0
    min_weak_z: float = 2.5


SELECTION = SelectionParameters()
_RANKS_PER_LOG = 200  # Scores within about 1/200 of each other count as tied.


@dataclass(frozen=True, slots=True)
class Selection:
    terms: list[int]  # indices among the finalists
    shifts: Floats  # what each term adds to the estimate


class Shortlist:
    """The candidate terms, orthogonalised against the basis over the observed rows."""

    def __init__(
        self, sums: NormalEquations, solver: CholeskySolver, cross: CrossProducts, noise: Floats
    ) -> None:
        """`noise` holds σ² for each residual, such that var s = σ² Σ δ u² if it is constant."""
        self.sums, self.cross, self.noise = sums, cross, noise
        self.projection = solver(cross.with_basis.T)  # (candidates, basis)
        self.norms = cross.squares - np.vecdot(self.projection, cross.with_basis.T)  # Σ δ u²
        self.scores = cross.rhs - sums.rhs @ self.projection.T  # s₁ and s₂
        self.is_independent = self.norms > SELECTION.min_unexplained * cross.squares

    def finalists(self) -> Ints:
        """Return the candidates that look best if the residuals' variances are constant."""
        norms = np.where(self.is_independent, self.norms, np.inf)
        statistics = _statistic(self.scores**2 / (self.noise[:, None] * norms))
        return np.sort(ranked(statistics, SELECTION.min_statistic)[: SELECTION.max_finalists])

    def forward_selection(
        self, finalists: Ints, variances: ScoreVariances, thresholds: Floats, max_terms: int
    ) -> Selection:
        """Choose up to `max_terms` finalists, one by one, on heteroscedasticity-robust t².

        Strong terms, whose statistic passes their threshold, come first. But the bias is the sum
        of the shifts of all the terms left out, and many weak ones can add up. So weak terms follow
        in the order of |t₁ t₂|, and are all kept if their shifts d agree in sign, by the
        self-normalised test |Σ d| / √(Σ d²) > `min_weak_z`. Otherwise none of them is.
        """
        gram, scores = variances.gram, self.scores[:, finalists]
        norms = np.diag(gram).copy()
        total_weight = self.sums.total_weight
        robust = np.maximum(variances.sandwich, np.outer([0, 1], variances.model_based))
        noise = np.maximum(robust / norms, self.noise[:, None] / SELECTION.max_variance_reduction)
        min_observed = SELECTION.min_overlap * self.sums.observed_weight / total_weight
        has_overlap = norms > min_observed * variances.squares

        chosen: list[int] = []
        shifts: list[float] = []
        n_strong = 0
        while len(chosen) < max_terms:
            remaining = np.diag(gram)
            is_eligible = has_overlap & (remaining > SELECTION.min_remaining * norms)
            remaining = np.where(is_eligible, remaining, np.inf)
            t_squared = scores**2 / (noise * remaining)
            strong = ranked(_statistic(t_squared) / thresholds, 1.0)
            weak = ranked(np.sqrt(t_squared.prod(axis=0)), SELECTION.min_weak_product)
            if n_strong == len(chosen) and len(strong):
                best = int(strong[0])
                n_strong += 1
            elif len(weak):
                best = int(weak[0])
            else:
                break
            chosen.append(best)
            shifts.append(scores[:, best].prod() / remaining[best] / total_weight)
            # One step of Gram–Schmidt takes the chosen term out of the others.
            slopes = gram[best] / remaining[best]
            scores = scores - np.outer(scores[:, best], slopes)
            gram = gram - np.outer(gram[best], slopes)

        weak_shifts = np.array(shifts[n_strong:])
        agree = weak_shifts.sum() ** 2 > SELECTION.min_weak_z**2 * (weak_shifts @ weak_shifts)
        count = len(chosen) if agree else n_strong
        return Selection(chosen[:count], np.array(shifts[:count]))

    def extended_sums(
        self, finalists: Ints, variances: ScoreVariances, selection: Selection
    ) -> NormalEquations:
        """Return the normal equations of the basis and the chosen terms, without another sweep."""
        chosen = finalists[selection.terms]
        with_basis = self.cross.with_basis[:, chosen]
        orthogonal = variances.gram[np.ix_(selection.terms, selection.terms)]
        among_chosen = orthogonal + self.projection[chosen] @ with_basis
        blocks = [
            [self.sums.gram, with_basis],
            [with_basis.T, among_chosen],
            [self.sums.rhs, self.cross.rhs[:, chosen]],
        ]
        return NormalEquations(np.block(blocks))


def backward_elimination(sums: NormalEquations, noise: Floats, n_fixed: int) -> Ints:
    """Return the terms to keep: the first `n_fixed`, and the others that stay significant.

    Term k has the Wald statistics t² = b²ₖ / (σ² G⁻¹ₖₖ), for b = β and b = γ. While any term is
    below `min_statistic`, the weakest goes, and b and G⁻¹ are updated by the sweep operator.
    """
    solver = CholeskySolver.of(sums.gram)
    free = solver.kept[solver.kept >= n_fixed]
    kept = np.arange(len(sums.gram)) < n_fixed
    kept[free] = True
    inverse = solver(np.eye(len(kept))[free])[:, free]
    coefficients = solver(sums.rhs)[:, free]
    while True:
        diagonal = np.where(kept[free], np.diag(inverse), 1.0)
        statistics = _statistic(coefficients**2 / (noise[:, None] * diagonal))
        # Of two terms that stand in for each other the earlier goes, as the later was the better.
        weakest = ranked(kept[free] / np.maximum(statistics, 1e-3), 1 / SELECTION.min_statistic)
        if not len(weakest):
            return np.flatnonzero(kept)
        term = weakest[0]
        kept[free[term]] = False
        slopes = inverse[term] / diagonal[term]
        coefficients = coefficients - np.outer(coefficients[:, term], slopes)
        inverse = inverse - np.outer(inverse[term], slopes)


def ranked(scores: Floats, threshold: float) -> Ints:
    """Return the indices of the scores above the threshold, best first.

    Near ties go to the lower index, so that the choice does not depend on rounding errors, which
    differ with the units of the data and the number of ranks.
    """
    above = np.flatnonzero(scores > threshold)
    return above[np.argsort(-np.floor(_RANKS_PER_LOG * np.log(scores[above])), kind="stable")]


def _statistic(t_squared: Floats) -> Floats:
    """Return max(t₁², t₂², `joint_weight` (t₁² + t₂²)).

    A term can enter on either residual alone, but one that both need is favoured, since only such
    terms remove bias.
    """
    return np.maximum(t_squared.max(axis=0), SELECTION.joint_weight * t_squared.sum(axis=0))
