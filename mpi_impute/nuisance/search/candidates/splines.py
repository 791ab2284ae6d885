"""Candidates along one axis: hinges, steps, narrow bands and single values."""

from __future__ import annotations

from dataclasses import dataclass
from math import log

import numpy as np

from impute_kernels.scans import running_sums, sharpest_band, sharpest_step
from mpi_impute.basis.atoms import CONSTANT, Atom, Term, atom_values, times, without_each
from mpi_impute.nuisance.search.candidates.boundaries import duplicate_of, movable_steps
from mpi_impute.nuisance.search.candidates.proposer import (
    Candidates,
    Proposer,
    golden_offset,
    rotated,
)
from mpi_impute.nuisance.search.dictionary import Axis
from mpi_impute.nuisance.search.sample_fit import SampleFit


@dataclass(frozen=True, slots=True)
class SplineParameters:
    """Where hinges, steps, bands and single values are looked for. The values are empirical."""

    # An iteration offers hinges on this many axes, at knots this far apart in normal scores, and
    # this many on each side of the median. That reaches ±3.2, the last thousandth of the rows.
    max_hinged_axes: int = 8
    knot_spacing: float = 0.8
    knots_per_side: int = 4

    # The scan for steps compares 1/`window_divisor` of the rows on each side, so that a smooth
    # curve adds little. A small pilot gets `min_window` rows, up to 1/`small_window_divisor`.
    window_divisor: int = 24
    min_window: int = 150
    small_window_divisor: int = 8
    # A band holds one of these fractions of the rows, and at least `min_band_rows`.
    band_fractions: tuple[float, ...] = (1 / 20, 1 / 80, 1 / 320)
    min_band_rows: int = 40
    # A scan over n rows must find a t² above this plus ln n, as it takes the best of many places.
    min_scan_t2: float = 10.0
    # The most factors of products that are scanned too. The newest products always are.
    max_scanned_factors: int = 24
    newest_products: int = 6

    # The values of a number are offered if their χ² is this many standard deviations above its
    # mean, up to `max_single_values` over all numbers.
    min_codes_z: float = 3.0
    max_single_values: int = 96


SPLINES = SplineParameters()


class Hinges(Proposer):
    """Offers hinges on a grid that shifts in every iteration.

    A hinge is nearly collinear with its neighbours in the basis, so marginal screening would not
    see what it adds. These go straight to the exact sweep.
    """

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        iteration = candidates.iteration
        if iteration == 0:
            axes = fit.dictionary.axes[::-1]  # The fitted directions, added last, come first.
        else:
            used = {atom.feature for term in fit.chosen for atom in term}
            axes = [axis for axis in fit.dictionary.axes if axis.scales & used]
        steps = np.arange(-SPLINES.knots_per_side, SPLINES.knots_per_side)
        grid = SPLINES.knot_spacing * (steps + golden_offset(iteration))
        for axis in rotated(axes, iteration)[: SPLINES.max_hinged_axes]:
            candidates.terms += [(atom,) for atom in axis.hinges(grid.tolist())]


class Steps(Proposer):
    """Offers steps and narrow bands, where a scan of the pilot's residuals finds them."""

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        present = movable_steps(fit.basis.terms, fit.dictionary)
        steps, bands = _scan(fit, candidates.iteration)
        steps = [atom for atom in steps if not duplicate_of(atom, present, fit.dictionary)]
        candidates.terms += [(atom,) for atom in steps]
        candidates.terms += [times(cofactor, band) for cofactor, band in bands]
        candidates.adaptive += [*steps, *(band for _, band in bands)]


class SingleValues(Proposer):
    """Offers the indicators of single values, where a number's values act as labels.

    Each of L values has t² = (Σ r)² / Σ r² for each residual r. If the values do not matter, the
    total is about χ² on 2L degrees of freedom, with mean 2L and standard deviation 2√L.
    """

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        found: list[tuple[float, Atom]] = []
        for codes in fit.dictionary.codes:
            count = len(codes.atoms)
            t_squared = sum(
                np.bincount(codes.indices, r) ** 2 / (np.bincount(codes.indices, r * r) + 1e-300)
                for r in fit.residuals
            )
            if np.sum(t_squared) > 2 * count + SPLINES.min_codes_z * 2 * np.sqrt(count):
                found += zip(np.round(t_squared, 6).tolist(), codes.atoms, strict=True)
        found.sort(key=lambda pair: -pair[0])
        candidates.terms += [(atom,) for _, atom in found[: SPLINES.max_single_values]]


def _scan(fit: SampleFit, iteration: int) -> tuple[list[Atom], list[tuple[Term, Atom]]]:
    """Return the steps that stand out, and the bands, each with the cofactor that showed it.

    A jump may show only in an interaction. So besides each axis, the factors of some products are
    scanned, with the residuals multiplied by the product's other factors, its cofactor.
    """
    dictionary, n_rows = fit.dictionary, len(fit.pilot)
    small_window = min(n_rows // SPLINES.small_window_divisor, SPLINES.min_window)
    window = max(n_rows // SPLINES.window_divisor, small_window)
    widths = [int(fraction * n_rows) for fraction in SPLINES.band_fractions]
    widths = [width for width in widths if width >= SPLINES.min_band_rows]
    threshold = SPLINES.min_scan_t2 + log(n_rows)

    steps, bands = [], []
    scans = [(CONSTANT, axis) for axis in dictionary.axes] + _factors_to_scan(fit, iteration)
    for cofactor, axis in scans:
        multiplier = atom_values(cofactor, dictionary.values).prod(axis=0) if cofactor else 1.0
        sums = [running_sums(axis.order, residual * multiplier) for residual in fit.residuals]
        t_squared, index = max(sharpest_step(axis.values, s, window) for s in sums)
        if t_squared > threshold:
            steps.append(axis.step_below(index))
        for width in widths:
            t_squared, index = max(sharpest_band(axis.values, s, width) for s in sums)
            if t_squared > threshold:
                bands.append((cofactor, axis.band(index, index + width)))
    return list(dict.fromkeys(steps)), bands


def _factors_to_scan(fit: SampleFit, iteration: int) -> list[tuple[Term, Axis]]:
    """Return the cofactor and the axis of each factor, for the newest products and some others."""
    products = [term for term in fit.basis.terms if len(term) > 1][::-1]
    newest, older = products[: SPLINES.newest_products], products[SPLINES.newest_products :]
    found: dict[tuple[Term, int], Axis] = {}
    for term in [*newest, *rotated(older, iteration)]:
        for atom, cofactor in zip(term, without_each(term), strict=True):
            if axis := fit.dictionary.axis_of(atom.feature):
                found[cofactor, axis.feature] = axis
        if len(found) >= SPLINES.max_scanned_factors:
            break
    return [(cofactor, axis) for (cofactor, _), axis in found.items()]
