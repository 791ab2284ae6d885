"""Moving each step of the basis to just where the data jump, as in change-point estimation.

Every row on the wrong side of a step adds its whole error to the bias, so a threshold that is
nearly right is not enough. Only the rows close to the step say where it belongs, and they are
gathered on the root.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

import numpy as np

from impute_kernels.terms import BOX
from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.atoms import CONSTANT, Atom, Term, atom_values, box
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.features import Direction, Features
from mpi_impute.nuisance.search.candidates.proposer import Proposer
from mpi_impute.nuisance.search.dictionary import MIN_ATOM_ROWS, Axis, Dictionary, step
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.table.blocks import Block, Rows


@dataclass(frozen=True, slots=True)
class BoundaryParameters:
    """When and how far a step moves. Gains are falls in χ²; see `_gains_above`."""

    # The sample's rows gathered on each side of a step, and the most that they may be of all rows.
    neighbourhood_rows: int = 1_000
    max_neighbourhood_fraction: float = 1 / 8
    # Two steps with less than this fraction of the rows between them describe the same jump.
    duplicate_fraction: float = 0.004
    # A step slides only for more than this gain, so that it does not follow rounding errors.
    min_slide_gain: float = 0.5

    # A step along a direction may also rotate, if its rows' mean gain shows a true jump.
    min_mean_gain: float = 0.05
    # The rotation must gain this much for each coefficient, as Akaike's criterion asks.
    gain_per_coefficient: int = 2
    # It must keep this correlation with the old direction, or it would also move rows that were
    # too far away to be gathered.
    min_correlation: float = 0.97
    # Each Newton step smooths the boundary over the neighbourhood's half-width divided by one of
    # these. Starting wide avoids local optima.
    bandwidth_divisors: tuple[int, ...] = (2, 2, 3, 4, 6, 8, 12, 16, 16)
    # Near the boundary the coordinates are almost collinear. This relative ridge keeps a Newton
    # step from merely rescaling them.
    ridge: float = 0.02


BOUNDARIES = BoundaryParameters()
_ROOT_HALF_PI = 1.25  # √(π/2), from the Hessian in `_rotate_boundary`


class Boundaries(Proposer):
    """Moves all steps on each new sample, and those of the newest terms after each iteration."""

    def start_sample(self, fit: SampleFit) -> None:
        self.revise(fit, list(fit.basis.terms))

    def revise(self, fit: SampleFit, newest: list[Term]) -> None:
        model, dictionary = fit.model, fit.dictionary
        present = movable_steps(fit.basis.terms, dictionary)
        steps = [atom for atom in movable_steps(newest, dictionary) if atom in present]
        if not steps:
            return
        job = _GatherNeighbourhoods.around(steps, dictionary, len(fit.pilot) / fit.sample_size)
        replacements = {atom: atom for atom in present if atom not in steps}
        for atom, near in zip(steps, fit.run(job), strict=True):
            moved = _best_step(atom, near, model, fit.noise, dictionary)
            replacements[atom] = duplicate_of(moved, replacements.values(), dictionary) or moved
        if any(new != old for old, new in replacements.items()):
            fit.refit(fit.basis.replacing(replacements, dictionary.features))


def movable_steps(terms: Iterable[Term], dictionary: Dictionary) -> list[Atom]:
    """Return the factors of these terms that are steps along an axis."""
    axes = {axis.feature for axis in dictionary.axes}
    atoms = dict.fromkeys(atom for term in terms for atom in term)
    return [a for a in atoms if a.kind == BOX and a.high == inf and a.feature in axes]


def duplicate_of(atom: Atom, steps: Iterable[Atom], dictionary: Dictionary) -> Atom | None:
    """Return one of `steps` that is so close to this step that both describe the same jump."""
    values = _axis(dictionary, atom).values
    for other in steps:
        if other.feature == atom.feature:
            first, second = values.searchsorted([atom.low, other.low])
            if abs(first - second) < BOUNDARIES.duplicate_fraction * len(values):
                return other
    return None


@dataclass(frozen=True, slots=True)
class _GatherNeighbourhoods:
    """A job that gives the root, for each of these intervals, the sample's rows within it."""

    features: Features
    intervals: list[Atom]

    @classmethod
    def around(
        cls, steps: list[Atom], dictionary: Dictionary, pilot_fraction: float
    ) -> _GatherNeighbourhoods:
        """`pilot_fraction` is the pilot's size over the sample's."""
        intervals = []
        for atom in steps:
            values = _axis(dictionary, atom).values
            max_rows = max(int(len(values) * BOUNDARIES.max_neighbourhood_fraction), MIN_ATOM_ROWS)
            wanted = BOUNDARIES.neighbourhood_rows * pilot_fraction
            n_rows = int(np.clip(wanted, MIN_ATOM_ROWS, max_rows))
            index = int(values.searchsorted(atom.low))
            low = values[max(index - n_rows, 0)]
            high = values[min(index + n_rows, len(values) - 1)]
            intervals.append(box(atom.feature, low - 1e-9, high + 1e-9))
        return cls(dictionary.features, intervals)

    def __call__(self, rows: Rows) -> list[Block]:
        needed = self.features.needed_for(atom.feature for atom in self.intervals)

        def inside(block: Block) -> Floats:
            return atom_values(self.intervals, self.features.values(block.x, needed))

        mine = rows.collect(
            lambda block: block.take(inside(block).sum(axis=0) > 0), "placing steps"
        )
        near = Block.join([rows.nothing, *rows.comm.gather(mine)])
        return [near.take(within > 0) for within in inside(near)]


def _best_step(
    atom: Atom, near: Block, model: Model, noise: Floats, dictionary: Dictionary
) -> Atom:
    """Return the step that fits these rows best: this one, or this one slid or rotated."""
    features = dictionary.features.values(near.x)
    position = features[atom.feature]
    gains = _gains_above(atom, near, position > atom.low, model, noise)
    present_gain = gains[position > atom.low].sum()
    slid_gain, below, above = _best_threshold(position, gains)
    mean_gain = float(np.mean(gains * np.sign(position - atom.low))) if len(near) else 0.0

    direction = dictionary.features.derivation(atom.feature)
    if isinstance(direction, Direction) and mean_gain > BOUNDARIES.min_mean_gain:
        atoms = dictionary.with_other_scales(direction.atoms)
        points = atom_values(atoms, features)
        start = np.pad(direction.weights, (0, len(atoms) - len(direction.weights)))
        weights = _rotate_boundary(points, start, position - atom.low, gains / mean_gain)
        on_pilot = weights @ atom_values(atoms, dictionary.values)
        weights = weights / on_pilot.std()
        intercept = -on_pilot.mean() / on_pilot.std()
        rotated_gain, low, high = _best_threshold(weights @ points + intercept, gains)
        correlation = np.corrcoef(on_pilot, dictionary.values[atom.feature])[0, 1]
        needed_gain = max(slid_gain, present_gain) + BOUNDARIES.gain_per_coefficient * len(atoms)
        if correlation > BOUNDARIES.min_correlation and rotated_gain > needed_gain:
            feature = dictionary.derive(Direction(atoms, weights, intercept))
            dictionary.add_direction(feature, interacts=False)
            return step(feature, low, high)

    if slid_gain > present_gain + BOUNDARIES.min_slide_gain:
        return step(atom.feature, below, above)
    return atom


def _axis(dictionary: Dictionary, atom: Atom) -> Axis:
    return next(axis for axis in dictionary.axes if axis.feature == atom.feature)


def _gains_above(atom: Atom, near: Block, is_above: Mask, model: Model, noise: Floats) -> Floats:
    """Return how much better each row is fitted above the step than below it, as a χ².

    β minimises δ(y − m̂)², and γ the Riesz loss δŵ² − 2ŵ. If a fit jumps by J at the step, either
    loss is lower above it by 2 J r, where r is the residual from the fit halfway up the jump. The
    gain is the sum of 2 J r / σ² over the two fits.
    """
    basis, observed = model.basis, near.observed
    with_step = [k for k, term in enumerate(basis.terms) if atom in term]
    cofactors = [tuple(a for a in basis.terms[k] if a != atom) for k in with_step]
    one = (box(0, -inf, inf),)  # Only the first term of a basis may be the empty product.
    jump_basis = Basis(basis.features, (CONSTANT, *(term or one for term in cofactors)))
    jump = jump_basis.combine(np.pad(model.coefficients[:, with_step], ((0, 0), (1, 0))), near.x)
    middle = model.evaluate(near.x) + jump * np.where(is_above, -0.5, 0.5)
    residuals = [np.where(observed, near.y - model.offset - middle[0], 0), 1 - observed * middle[1]]
    return (2 / noise) @ (jump * residuals) * near.weight


def _best_threshold(position: Floats, gains: Floats) -> tuple[float, float, float]:
    """Return the largest total gain of the rows above a threshold, and the values around it."""
    order = np.argsort(position, kind="stable")
    position = position[order]
    totals = np.cumsum(gains[order][::-1])[::-1]
    splits = 1 + np.flatnonzero(np.diff(position) > 1e-9)
    if not len(splits):
        return -inf, 0.0, 0.0
    best = splits[np.argmax(totals[splits] >= totals[splits].max() - 1e-6)]  # the first of a tie
    return float(totals[best]), float(position[best - 1]), float(position[best])


def _rotate_boundary(points: Floats, weights: Floats, margin: Floats, gains: Floats) -> Floats:
    """Return the weights of the hyperplane that has the most gain above it.

    This is Newton's method on Σ gain · Φ(margin / h), the smoothed maximum score of Horowitz
    (1992), with h shrinking. `margin` is each row's signed distance from the present hyperplane.
    The gains average ±1 on its two sides, so with k = exp(−margin² / 2h²) the expected Hessian has
    a closed form, and the step is √(π/2) h (Σ k x xᵀ)⁻¹ Σ k · gain · x.
    """
    design = np.vstack([points - points.mean(axis=1, keepdims=True), np.ones(len(margin))])
    half_width = np.abs(margin).max()
    for divisor in BOUNDARIES.bandwidth_divisors:
        bandwidth = half_width / divisor
        kernel = np.exp(-0.5 * (margin / bandwidth) ** 2)
        hessian = design * kernel @ design.T
        hessian += np.diag(BOUNDARIES.ridge * np.diag(hessian) + 1e-12)
        move = _ROOT_HALF_PI * bandwidth * np.linalg.solve(hessian, design @ (kernel * gains))
        weights = weights + move[:-1]
        margin = margin + move @ design
    return weights
