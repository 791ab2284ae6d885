"""The greedy forward search for a basis. It tries what its proposers offer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from mpi_impute.nuisance.search.sweeps import Cross, CrossSums, Spread, SpreadSums
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance

_MAX_PASSES = 5, 3  # on the pilot and on the second sample; where there is only one, their sum
_FIRST_PASSES = 2  # take the plain structure of any table, and so are no part of a trend
_TERMS_A_PASS = 6, 32
_OBSERVED_PER_TERM = 12
_SETTLED = 0.1  # standard errors, by which a pass shifts the estimate, for it to be the last
# Structure that is spread over many terms shows as terms that keep coming and push one way:
_MANY_TERMS = 16  # in one pass
_ONE_WAY_Z = 2.8
_DEAR_ROWS, _NO_WAY_Z = 250_000, 1.5


def search_block(inputs: Sequence[Input], rows: Block, offset: float) -> Model:
    """The regression on these rows, which are all observed, by this process alone."""
    fit = SampleFit.alone(inputs, rows, offset)
    search(fit)
    return fit.model


def search(fit: SampleFit) -> Trend | None:
    """Grow the basis on the pilot and then on the second sample, and say what its last terms
    suggest is left. None if it gave up, on structure that is spread over too many terms."""
    passes = _Passes(fit)
    if len(fit.workers.sizes) == 1:
        return Trend.of(list(passes.on(0, sum(_MAX_PASSES)))[_FIRST_PASSES:])
    gains = list(passes.on(0, _MAX_PASSES[0]))[_FIRST_PASSES:]
    for gain in passes.on(1, _MAX_PASSES[1]):
        gains.append(gain)
        if len(gain.terms) >= _MANY_TERMS and abs(Trend.of(gains).z) > _ONE_WAY_Z + fit.z_margin:
            return None
        # Terms that push no way are of m alone, and more of them would only cost dear passes.
        if fit.sample_size > _DEAR_ROWS and abs(Trend.of([gain]).z) < _NO_WAY_Z:
            break
    return Trend.of(gains)


class _Passes:
    def __init__(self, fit: SampleFit) -> None:
        self._fit, self._proposers = fit, [kind() for kind in PROPOSERS]
        self._turn, self._newest = 0, list[Term]()

    def on(self, stage: int, most: int) -> Iterator[Gain]:
        """Add terms on one sample, until they no longer shift the estimate."""
        fit, sizes = self._fit, self._fit.workers.sizes
        fit.move_to(stage)
        for proposer in self._proposers:
            proposer.enter(fit)
        # What a small sample can resolve is coarse, and the next will take it further.
        settled = _SETTLED * max(sizes[min(1, len(sizes) - 1)] / fit.sample_size, 1.0)
        rows = min(fit.n_observed, fit.sample_size)
        limit, calm = fit.n_fixed + rows // _OBSERVED_PER_TERM, False
        a_pass = min(max(_TERMS_A_PASS[0], rows // 400), _TERMS_A_PASS[1])
        for _ in range(most):
            if len(fit.basis) >= limit:
                return
            yield (gain := self._one(min(a_pass, limit - len(fit.basis))))
            if self._turn == 1:
                continue  # some kinds of term are first tried in the second pass
            if fit.n_observed == fit.n_rows:  # no term moves a plain mean, but predictions gain
                if not gain.terms:
                    return
            elif abs(gain.shift) < settled and (gain.is_slight or calm):
                return
            calm = abs(gain.shift) < settled

    def _one(self, room: int) -> Gain:
        fit, offer = self._fit, Candidates(self._turn, self._newest)
        for proposer in self._proposers:
            proposer.propose(fit, offer)
        self._turn += 1
        if (gain := add_best(fit, offer, room)) is None:
            return Gain([], np.empty(0))
        self._newest = gain.terms
        if gain.terms:
            prune(fit)
            for proposer in self._proposers:
                proposer.revise(fit, gain.terms)
        return gain


_PLACED_HANDICAP = 4.0
_FEW_TERMS = 4


@dataclass(frozen=True, slots=True)
class Gain:
    """What a pass did."""

    terms: list[Term]
    shifts: Floats  # of the estimate by each, in standard errors

    @property
    def shift(self) -> float:
        return float(self.shifts.sum())

    @property
    def is_slight(self) -> bool:
        return len(self.terms) < _FEW_TERMS


@dataclass(frozen=True, slots=True)
class Trend:
    """What the search's later terms did. Terms that all push one way have taken bias off, and more
    of their kind would too."""

    bias: float  # in standard errors of the estimate
    z: float  # in its own, so a z-score if they push no way
    is_settled: bool  # whether the last pass found next to nothing

    @classmethod
    def of(cls, gains: list[Gain]) -> Trend:
        shifts = np.concatenate([np.empty(0), *(gain.shifts for gain in gains)])
        roots = np.sign(shifts) * np.sqrt(np.abs(shifts))  # so that one large term hides no others
        z = -float(roots.sum() / (np.linalg.norm(roots) + 1e-300))
        return cls(-float(shifts.sum()), z, not gains or gains[-1].is_slight)


def add_best(fit: SampleFit, offer: Candidates, room: int) -> Gain | None:
    """Orthogonalise the offer exactly, and choose among it. None if no term comes close."""
    present = set(fit.basis.terms)
    if not (terms := [term for term in dict.fromkeys(offer.terms) if term not in present]):
        return None
    cross = CrossSums.of(fit.sum(Cross(fit.trial(terms))))
    shortlist = Shortlist(fit.sums, fit.inverse, cross, fit.noise)
    if not len(finalists := shortlist.finalists()):
        return None
    tried, projection = [terms[k] for k in finalists], shortlist.projection[finalists]
    spread = SpreadSums.of(fit.sum(Spread(fit.trial(tried), projection)), fit.y_scale)
    if fit.pilot.cluster is not None:
        spread.variances[:] *= _design_effects(fit, tried, projection)
    selection = shortlist.choose(finalists, spread, _cuts(fit, tried, set(offer.placed)), room)
    if chosen := [tried[k] for k in selection.terms]:
        fit.refit(fit.extended(chosen), shortlist.sums_with(finalists, spread, selection))
    return Gain(chosen, selection.shifts / fit.std_error)


def prune(fit: SampleFit) -> None:
    kept = backward_elimination(fit.sums, fit.noise, fit.n_fixed)
    if len(kept) < len(fit.basis):
        basis = Basis(fit.basis.features, tuple(fit.basis.terms[k] for k in kept))
        fit.solve(basis, fit.sums.among(kept))


def _cuts(fit: SampleFit, terms: list[Term], placed: set[Atom]) -> Floats:
    """The best of many useless terms scores about 2 ln(their number) by chance. A term that is
    the best of more of its kind must have more in hand."""
    cut = 2 * log(10 * max(len(fit.dictionary.interaction_atoms), 20))
    if fit.sample_size > 1.5 * len(
        fit.pilot
    ):  # where a term chosen by chance costs next to nothing
        cut *= 0.8
    return cut + np.array(
        [len(term) - 1 + _PLACED_HANDICAP * (not placed.isdisjoint(term)) for term in terms]
    )


def _design_effects(fit: SampleFit, terms: list[Term], projection: Floats) -> Floats:
    """What the clusters multiply the variance of each term's two scores by."""
    pilot, size = fit.pilot, len(fit.basis)
    assert pilot.cluster is not None
    chunks = fit.extended(terms).chunks(pilot.x)
    fresh = np.hstack([chunk[size:] - projection @ chunk[:size] for _, chunk in chunks])
    excess = excess_variance(fit.residuals[:, None] * fresh, pilot.cluster)
    return 1 + excess * max(fit.sample_size / len(pilot), 1)  # its clusters are larger
