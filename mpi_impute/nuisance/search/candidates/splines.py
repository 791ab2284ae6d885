"""Candidates along one axis: hinges, steps, narrow bands and single values."""

from __future__ import annotations

from math import log

import numpy as np

from impute_kernels.scans import running_sums, sharpest_band, sharpest_step
from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import CONSTANT, Atom, Term, atom_values, times, without_each
from mpi_impute.basis.basis import Basis
from mpi_impute.nuisance.search.candidates.boundaries import movable_steps, twin_of
from mpi_impute.nuisance.search.candidates.proposer import GOLDEN, Candidates, Proposer, rotated
from mpi_impute.nuisance.search.dictionary import Axis, Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit

_HINGED_AXES = 8
_KNOT_SPACING = 0.8


class Hinges(Proposer):
    """Hinges along the axes that have shown curvature, on a grid that shifts at every turn.

    They are too close to the basis for screening to see what they add, so they skip it.
    """

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        dictionary, turn = fit.dictionary, offer.turn
        used = {atom.feature for term in fit.chosen for atom in term}
        curved = (
            [axis for axis in dictionary.axes if axis.family & used]
            if turn
            else dictionary.axes[::-1]
        )
        grid = _KNOT_SPACING * (np.arange(-4, 4) + turn * GOLDEN % 1)
        axes = rotated(curved, turn)[:_HINGED_AXES]
        offer.terms += [(atom,) for axis in axes for atom in axis.hinges(grid.tolist())]


_CODES = 96
_MAX_INTERACTIONS = 24
_STANDS_OUT = 10.0  # the squared t-statistic, beyond the log of the places looked at
_BAND_SHARES = 1 / 20, 1 / 80, 1 / 320
_BAND_ROWS = 40


class Steps(Proposer):
    """Steps and narrow bands."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        present = movable_steps(fit.basis.terms, fit.dictionary)
        steps, bands = steps_and_bands(fit.basis, fit.dictionary, fit.residuals, offer.turn)
        steps = [atom for atom in steps if not twin_of(atom, present, fit.dictionary)]
        offer.terms += [*((atom,) for atom in steps), *(times(*pair) for pair in bands)]
        offer.placed += [*steps, *(band for _, band in bands)]


class SingleValues(Proposer):
    """Values of a number that act as labels."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        offer.terms += codes(fit.dictionary, fit.residuals)


def steps_and_bands(
    basis: Basis, dictionary: Dictionary, residuals: Floats, turn: int
) -> tuple[list[Atom], list[tuple[Term, Atom]]]:
    """Steps; and bands, each with the term within which it showed.

    A jump may show only in an interaction. So besides each axis, the factors of some products are
    looked along, with the residuals multiplied by the other factors.
    """
    count = residuals.shape[1]
    reach, cut = max(count // 24, min(count // 8, 150)), _STANDS_OUT + log(count)
    widths = [int(share * count) for share in _BAND_SHARES if share * count >= _BAND_ROWS]
    steps, bands = [], []
    for rest, axis in [
        *((CONSTANT, axis) for axis in dictionary.axes),
        *_interactions(basis, dictionary, turn),
    ]:
        others = atom_values(rest, dictionary.values).prod(axis=0) if rest else 1.0
        sums = [running_sums(axis.order, residual * others) for residual in residuals]
        t_squared, place = max(sharpest_step(axis.values, s, reach) for s in sums)
        if t_squared > cut:
            steps.append(axis.step_below(place))
        for width in widths:
            t_squared, place = max(sharpest_band(axis.values, s, width) for s in sums)
            if t_squared > cut:
                bands.append((rest, axis.band(place, place + width)))
    return list(dict.fromkeys(steps)), bands


def _interactions(basis: Basis, dictionary: Dictionary, turn: int) -> list[tuple[Term, Axis]]:
    """The newest products, and some of the others, as a factor's axis and the other factors."""
    products = [term for term in basis.terms if len(term) > 1][::-1]
    newest = _MAX_INTERACTIONS // 4
    found: dict[tuple[Term, int], Axis] = {}
    for term in [*products[:newest], *rotated(products[newest:], turn)]:
        for atom, rest in zip(term, without_each(term), strict=True):
            if axis := dictionary.axis_of(atom.feature):
                found[rest, axis.feature] = axis
        if len(found) >= _MAX_INTERACTIONS:
            break
    return [(rest, axis) for (rest, _), axis in found.items()]


def codes(dictionary: Dictionary, residuals: Floats) -> list[Term]:
    """Single values of the numbers whose residuals differ from value to value, the worst first."""
    found: list[tuple[float, Atom]] = []
    for column in dictionary.codes:
        count = len(column.atoms)
        t_squared = sum(
            np.bincount(column.places, r) ** 2 / (np.bincount(column.places, r * r) + 1e-300)
            for r in residuals
        )
        if np.sum(t_squared) > 2 * count + 6 * np.sqrt(count):
            found += zip(np.round(t_squared, 6).tolist(), column.atoms, strict=True)
    return [(atom,) for _, atom in sorted(found, key=lambda pair: -pair[0])[:_CODES]]
