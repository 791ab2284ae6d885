"""The greedy forward search for a basis.

In each iteration the proposers offer candidate terms, forward selection adds the best of them, and
backward elimination drops the terms that these have made redundant. The search runs on the pilot
sample and then on a larger second one, until an iteration no longer moves the estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, Term
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.encoding.inputs import Input
from mpi_impute.nuisance.search.candidates import PROPOSERS
from mpi_impute.nuisance.search.candidates.proposer import Candidates
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.selection import Shortlist, backward_elimination
from mpi_impute.nuisance.search.sweeps import CrossProducts, ScoreVariances
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance


@dataclass(frozen=True, slots=True)
class SearchParameters:
    """How far the search goes, and what a term must show to enter. The values are empirical."""

    # The most iterations on each sample. Where the pilot is the only sample, it gets both counts.
    pilot_iterations: int = 5
    second_sample_iterations: int = 3
    # The basis gains at most one term for this many observed rows, which bounds the leverage.
    observed_rows_per_term: int = 12
    # One iteration may add a term for every `rows_per_new_term` observed rows, within these
    # bounds. Small steps let the next candidates build on the terms just chosen.
    rows_per_new_term: int = 400
    new_terms_bounds: tuple[int, int] = (6, 32)

    # The search has converged once an iteration moves the estimate by less than `tolerance`
    # standard errors, and either adds fewer than `few_terms` or follows another such iteration.
    tolerance: float = 0.1
    few_terms: int = 4

    # The first iterations find the main structure of any table, so the `Trend` leaves them out.
    burn_in_iterations: int = 2
    # It has not converged if the trend has removed `trend_bias` standard errors, with a |z| above
    # `trend_z`, or above `settled_trend_z` if the last iteration found few terms.
    trend_bias: float = 0.2
    trend_z: float = 2.6
    settled_trend_z: float = 3.0
    # The search gives up if an iteration still adds `many_terms` and the trend's |z| is above
    # `give_up_z`. The structure is then spread too thinly, and the general learners do better.
    many_terms: int = 16
    give_up_z: float = 2.8
    # On a sample above `costly_rows`, it stops after an iteration whose own |z| is below
    # `no_trend_z`. Such terms improve m̂ alone, and remove no bias.
    costly_rows: int = 250_000
    no_trend_z: float = 1.5

    # The rest define the threshold for entry; see `_entry_thresholds`.
    terms_per_atom: int = 10
    min_atoms: int = 20
    adaptive_penalty: float = 4.0
    large_sample_ratio: float = 1.5
    large_sample_discount: float = 0.8


SEARCH = SearchParameters()


def search(fit: SampleFit) -> Trend:
    """Grow the basis of `fit`, and return how its later terms moved the estimate."""
    forward = _ForwardSearch(fit)
    if len(fit.workers.sizes) == 1:
        iterations = SEARCH.pilot_iterations + SEARCH.second_sample_iterations
        updates = list(forward.iterate(0, iterations))[SEARCH.burn_in_iterations :]
        return Trend.of(updates)
    updates = list(forward.iterate(0, SEARCH.pilot_iterations))[SEARCH.burn_in_iterations :]
    for update in forward.iterate(1, SEARCH.second_sample_iterations):
        updates.append(update)
        has_trend = abs(Trend.of(updates).z) > SEARCH.give_up_z + max(fit.z_margin, 0.0)
        if has_trend and len(update.terms) >= SEARCH.many_terms:
            return replace(Trend.of(updates), has_given_up=True)
        if fit.sample_size > SEARCH.costly_rows and abs(Trend.of([update]).z) < SEARCH.no_trend_z:
            break
    return Trend.of(updates)


def search_block(inputs: Sequence[Input], rows: Block, offset: float) -> Model:
    """Search on these rows, which are all observed, without other ranks, and return the model."""
    fit = SampleFit.alone(inputs, rows, offset)
    search(fit)
    return fit.model


@dataclass(frozen=True, slots=True)
class Update:
    """The terms that one iteration added."""

    terms: list[Term]
    shifts: Floats  # how far each term moved the estimate, in standard errors

    @property
    def shift(self) -> float:
        return float(self.shifts.sum())

    @property
    def has_few_terms(self) -> bool:
        return len(self.terms) < SEARCH.few_terms


@dataclass(frozen=True, slots=True)
class Trend:
    """Whether the search's later terms moved the estimate in one direction.

    Terms that fit noise move it up or down at random. Terms that all move it the same way have
    removed bias, and more of their kind would probably remove more.
    """

    bias: float  # the bias that the terms removed, in standard errors of the estimate
    z: float  # about standard normal if the shifts have random signs
    is_settled: bool  # whether the last iteration found few terms
    has_given_up: bool = False  # whether the search stopped early, with too much left to find

    @classmethod
    def of(cls, updates: list[Update]) -> Trend:
        """With shifts s, z is the self-normalised sum −Σ r / √(Σ r²) of r = sign(s) √|s|.

        The roots keep one large shift from hiding many small ones.
        """
        shifts = np.concatenate([np.empty(0), *(update.shifts for update in updates)])
        roots = np.sign(shifts) * np.sqrt(np.abs(shifts))
        z = -float(roots.sum() / (np.linalg.norm(roots) + 1e-300))
        return cls(-float(shifts.sum()), z, not updates or updates[-1].has_few_terms)

    def goes_on(self, z_margin: float) -> bool:
        critical_z = SEARCH.settled_trend_z if self.is_settled else SEARCH.trend_z
        is_clear = abs(self.bias) > SEARCH.trend_bias and abs(self.z) > critical_z + z_margin
        return is_clear or self.has_given_up


class _ForwardSearch:
    """The state that one search carries from iteration to iteration, and from sample to sample."""

    def __init__(self, fit: SampleFit) -> None:
        self._fit = fit
        self._proposers = [kind() for kind in PROPOSERS]
        self._iteration = 0
        self._newest: list[Term] = []

    def iterate(self, stage: int, max_iterations: int) -> Iterator[Update]:
        """Add terms on sample number `stage`, until they no longer move the estimate."""
        fit, sizes = self._fit, self._fit.workers.sizes
        fit.move_to(stage)
        for proposer in self._proposers:
            proposer.start_sample(fit)
        # The pilot's tolerance is looser, since the second sample will refine what it leaves.
        last_size = sizes[min(1, len(sizes) - 1)]
        tolerance = SEARCH.tolerance * max(last_size / fit.sample_size, 1.0)
        n_rows = min(fit.n_observed, fit.sample_size)
        max_size = fit.n_fixed + n_rows // SEARCH.observed_rows_per_term
        max_new = int(np.clip(n_rows // SEARCH.rows_per_new_term, *SEARCH.new_terms_bounds))
        was_within_tolerance = False
        for _ in range(max_iterations):
            if len(fit.basis) >= max_size:
                return
            update = self._step(min(max_new, max_size - len(fit.basis)))
            yield update
            if self._iteration == 1:
                continue  # Some kinds of term are first tried in the second iteration.
            is_within_tolerance = abs(update.shift) < tolerance
            if fit.n_observed == fit.n_rows:
                # No term moves the mean of a complete response, but its predictions still improve.
                if not update.terms:
                    return
            elif is_within_tolerance and (update.has_few_terms or was_within_tolerance):
                return
            was_within_tolerance = is_within_tolerance

    def _step(self, max_new: int) -> Update:
        """Run one iteration: propose, select, eliminate, and let the proposers adjust."""
        fit = self._fit
        candidates = Candidates(self._iteration, self._newest)
        for proposer in self._proposers:
            proposer.propose(fit, candidates)
        self._iteration += 1
        update = _add_best_terms(fit, candidates, max_new)
        if update is None:
            return Update([], np.empty(0))
        self._newest = update.terms
        if update.terms:
            _drop_redundant_terms(fit)
            for proposer in self._proposers:
                proposer.revise(fit, update.terms)
        return update


def _add_best_terms(fit: SampleFit, candidates: Candidates, max_new: int) -> Update | None:
    """Add the best candidates to the fit, in two sweeps. None if none survives the first."""
    present = set(fit.basis.terms)
    terms = [term for term in dict.fromkeys(candidates.terms) if term not in present]
    if not terms:
        return None

    # The first sweep orthogonalises every candidate against the basis, and keeps the promising.
    cross = CrossProducts.over(fit, terms)
    shortlist = Shortlist(fit.sums, fit.solver, cross, fit.noise)
    finalists = shortlist.finalists()
    if not len(finalists):
        return None

    # The second estimates the variances of the finalists' scores, which costs more for each term.
    terms = [terms[k] for k in finalists]
    projection = shortlist.projection[finalists]
    variances = ScoreVariances.over(fit, terms, projection)
    if fit.pilot.cluster is not None:
        variances.sandwich[:] *= _design_effects(fit, terms, projection)

    thresholds = _entry_thresholds(fit, terms, set(candidates.adaptive))
    selection = shortlist.forward_selection(finalists, variances, thresholds, max_new)
    chosen = [terms[k] for k in selection.terms]
    if chosen:
        fit.refit(fit.extended(chosen), shortlist.extended_sums(finalists, variances, selection))
    return Update(chosen, selection.shifts / fit.std_error)


def _drop_redundant_terms(fit: SampleFit) -> None:
    kept = backward_elimination(fit.sums, fit.noise, fit.n_fixed)
    if len(kept) < len(fit.basis):
        basis = Basis(fit.basis.features, tuple(fit.basis.terms[k] for k in kept))
        fit.solve(basis, fit.sums.among(kept))


def _entry_thresholds(fit: SampleFit, terms: list[Term], adaptive: set[Atom]) -> Floats:
    """Return the squared t-statistic that each term needs to enter the basis.

    The largest t² of p useless terms is about 2 ln p, which is the threshold of the risk inflation
    criterion (Foster and George, 1994). Here p is `terms_per_atom` times the dictionary's atoms.
    A term that was the best of a larger set needs more: 1 for each factor after its first, and
    `adaptive_penalty` if one of its factors was positioned by looking at the residuals.

    On a sample much larger than the pilot a useless term costs little, so 2 ln p is discounted.
    """
    n_atoms = max(len(fit.dictionary.interaction_atoms), SEARCH.min_atoms)
    threshold = 2 * log(SEARCH.terms_per_atom * n_atoms)
    if fit.sample_size > SEARCH.large_sample_ratio * len(fit.pilot):
        threshold *= SEARCH.large_sample_discount
    penalties = [
        len(term) - 1 + SEARCH.adaptive_penalty * (not adaptive.isdisjoint(term)) for term in terms
    ]
    return threshold + np.array(penalties)


def _design_effects(fit: SampleFit, terms: list[Term], projection: Floats) -> Floats:
    """Return the factor by which clustering multiplies the variance of each term's two scores.

    Kish's design effect is 1 + (b − 1)ρ for clusters of b rows. Its excess over 1 is measured on
    the pilot and scaled up, since a larger sample holds more rows of each cluster.
    """
    pilot, size = fit.pilot, len(fit.basis)
    assert pilot.cluster is not None
    chunks = fit.extended(terms).chunks(pilot.x)
    orthogonal = np.hstack([chunk[size:] - projection @ chunk[:size] for _, chunk in chunks])
    excess = excess_variance(fit.residuals[:, None] * orthogonal, pilot.cluster)
    return 1 + excess * max(fit.sample_size / len(pilot), 1)
