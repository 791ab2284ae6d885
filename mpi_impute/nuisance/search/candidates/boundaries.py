"""Moving each step of the basis to just where the data jump.

Every row on the wrong side of a step adds to the bias in full, so a threshold that is nearly
right is not enough. Only the rows close to the step can tell, and they go to the root.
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
from mpi_impute.nuisance.search.dictionary import Axis, Dictionary, step
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.table.blocks import Block, Rows

_NEAR_ROWS = 1_000  # on either side
_WIDTHS = 2, 2, 3, 4, 6, 8, 12, 16, 16  # of the window, as fractions of the rows' reach
_TWIN_SHARE = 0.004
_SLIGHT_TURN = 0.97  # correlation
_CLEAR_JUMP = 0.05  # what a row on the right side gains on average, in units of the noise


class Boundaries(Proposer):
    """Moves all steps on each new sample, and those of the newest terms after each pass."""

    def enter(self, fit: SampleFit) -> None:
        self.revise(fit, list(fit.basis.terms))

    def revise(self, fit: SampleFit, newest: list[Term]) -> None:
        model, dictionary = fit.model, fit.dictionary
        present = movable_steps(fit.basis.terms, dictionary)
        if not (steps := [atom for atom in movable_steps(newest, dictionary) if atom in present]):
            return
        blocks = fit.run(Neighbourhoods.around(steps, dictionary, len(fit.pilot) / fit.sample_size))
        places = {atom: atom for atom in present if atom not in steps}
        for atom, near in zip(steps, blocks, strict=True):
            new = moved(atom, near, model, fit.noise, dictionary)
            places[atom] = twin_of(new, places.values(), dictionary) or new
        if any(new != atom for atom, new in places.items()):
            fit.refit(fit.basis.replacing(places, dictionary.features))


@dataclass(frozen=True, slots=True)
class Neighbourhoods:
    """A collective job: the rows of a sample that lie in each of these boxes, on the root."""

    features: Features
    boxes: list[Atom]

    @classmethod
    def around(cls, steps: list[Atom], dictionary: Dictionary, share: float) -> Neighbourhoods:
        """`share` is the pilot's size over the sample's."""
        boxes = []
        for atom in steps:
            values = _axis(dictionary, atom).values
            reach = int(np.clip(_NEAR_ROWS * share, 20, max(len(values) // 8, 20)))
            place = int(values.searchsorted(atom.low))
            ends = values[max(place - reach, 0)], values[min(place + reach, len(values) - 1)]
            boxes.append(box(atom.feature, ends[0] - 1e-9, ends[1] + 1e-9))
        return cls(dictionary.features, boxes)

    def __call__(self, rows: Rows) -> list[Block]:
        needed = self.features.needed_for(atom.feature for atom in self.boxes)

        def inside(block: Block) -> Floats:
            return atom_values(self.boxes, self.features.values(block.x, needed))

        mine = rows.collect(
            lambda block: block.take(inside(block).sum(axis=0) > 0), "placing steps"
        )
        near = Block.join([rows.nothing, *rows.comm.gather(mine)])
        return [near.take(within > 0) for within in inside(near)]


def movable_steps(terms: Iterable[Term], dictionary: Dictionary) -> list[Atom]:
    axes = {axis.feature for axis in dictionary.axes}
    atoms = dict.fromkeys(atom for term in terms for atom in term)
    return [a for a in atoms if a.kind == BOX and a.high == inf and a.feature in axes]


def twin_of(atom: Atom, steps: Iterable[Atom], dictionary: Dictionary) -> Atom | None:
    """A step so close to this one that they must be after the same jump, and would share it."""
    values = _axis(dictionary, atom).values
    for other in steps:
        if other.feature == atom.feature:
            first, second = values.searchsorted([atom.low, other.low])
            if abs(first - second) < _TWIN_SHARE * len(values):
                return other
    return None


def moved(atom: Atom, near: Block, model: Model, noise: Floats, dictionary: Dictionary) -> Atom:
    """The step that fits these rows best. One along a direction may turn as well as slide."""
    features = dictionary.features.values(near.x)
    along = features[atom.feature]
    gains = _gains(atom, near, along > atom.low, model, noise)
    present = gains[along > atom.low].sum()
    best, below, above = _best_cut(along, gains)
    sharpness = float(np.mean(gains * np.sign(along - atom.low))) if len(near) else 0.0
    direction = dictionary.features.derivation(atom.feature)
    if isinstance(direction, Direction) and sharpness > _CLEAR_JUMP:
        atoms = dictionary.with_other_scales(direction.atoms)
        points = atom_values(atoms, features)
        start = np.pad(direction.weights, (0, len(atoms) - len(direction.weights)))
        weights = _turned(points, start, along - atom.low, gains / sharpness)
        on_pilot = weights @ atom_values(atoms, dictionary.values)
        weights, intercept = weights / on_pilot.std(), -on_pilot.mean() / on_pilot.std()
        turned, low, high = _best_cut(weights @ points + intercept, gains)
        # A wide turn would also move rows that were too far off to have a say.
        is_slight = np.corrcoef(on_pilot, dictionary.values[atom.feature])[0, 1] > _SLIGHT_TURN
        if is_slight and turned > max(best, present) + 2 * len(atoms):
            feature = dictionary.derive(Direction(atoms, weights, intercept))
            dictionary.add_direction(feature, crossed=False)
            return step(feature, low, high)
    return step(atom.feature, below, above) if best > present + 0.5 else atom


def _axis(dictionary: Dictionary, atom: Atom) -> Axis:
    return next(axis for axis in dictionary.axes if axis.feature == atom.feature)


def _gains(atom: Atom, near: Block, is_above: Mask, model: Model, noise: Floats) -> Floats:
    """How much better each row is fitted above the step than below it, as a χ²."""
    basis, observed = model.basis, near.observed
    having = [k for k, term in enumerate(basis.terms) if atom in term]
    rests = [tuple(a for a in basis.terms[k] if a != atom) for k in having]
    always = (box(0, -inf, inf),)
    cofactors = Basis(basis.features, (CONSTANT, *(rest or always for rest in rests)))
    jump = cofactors.combine(np.pad(model.coefficients[:, having], ((0, 0), (1, 0))), near.x)
    middle = model.evaluate(near.x) + jump * np.where(is_above, -0.5, 0.5)
    # The losses are δ(y − m̂)² and δŵ² − 2ŵ, which γ minimises.
    residuals = [np.where(observed, near.y - model.offset - middle[0], 0), 1 - observed * middle[1]]
    return (2 / noise) @ (jump * residuals) * near.weight


def _best_cut(along: Floats, gains: Floats) -> tuple[float, float, float]:
    """The largest total gain of the rows above a cut, and the values either side of it."""
    order = np.argsort(along, kind="stable")
    along, totals = along[order], np.cumsum(gains[order][::-1])[::-1]
    places = 1 + np.flatnonzero(np.diff(along) > 1e-9)
    if not len(places):
        return -inf, 0.0, 0.0
    best = places[np.argmax(totals[places] >= totals[places].max() - 1e-6)]
    return float(totals[best]), float(along[best - 1]), float(along[best])


def _turned(points: Floats, weights: Floats, margin: Floats, gains: Floats) -> Floats:
    """Newton's method on Σ gain · Φ(margin / width), with the width shrinking.

    The gains average ±1 on either side, which gives the Hessian in closed form.
    """
    design = np.vstack([points - points.mean(axis=1, keepdims=True), np.ones(len(margin))])
    reach = np.abs(margin).max()
    for fraction in _WIDTHS:
        width = reach / fraction
        window = np.exp(-0.5 * (margin / width) ** 2)
        hessian = design * window @ design.T
        # Near the step the coordinates are all but collinear; the ridge stops a mere rescaling.
        hessian += np.diag(0.02 * np.diag(hessian) + 1e-12)
        move = 1.25 * width * np.linalg.solve(hessian, design @ (window * gains))
        weights, margin = weights + move[:-1], margin + move @ design
    return weights
