"""The dictionary of atoms that the search may use, and the axes along which it may add more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from statistics import NormalDist

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom, box, hinge, ramp, step_between
from mpi_impute.basis.features import Feature, Features, Score
from mpi_impute.encoding.inputs import Category

MIN_ATOM_ROWS = 20  # Fewer pilot rows beyond a knot, or at a value, cannot support a coefficient.
# The hinges that enter products have their knots at these normal scores: the median and ±1 SD.
_INTERACTION_KNOTS = -1.0, 0.0, 1.0
# A normal score is a linear spline, which has more knots where the pilot has the rows for them.
_FINE_SCORE_KNOTS, _COARSE_SCORE_KNOTS = 33, 17
_FINE_SCORE_ROWS = 4_000
_NORMAL = NormalDist()


@dataclass(slots=True)
class Dictionary:
    """The features and atoms of one search, with the features' values on the pilot."""

    features: Features
    _storage: Floats  # `values`, and spare rows for features yet to be derived
    # The terms that are in the basis from the start: each number, and each level's dummy.
    linear: list[Atom] = field(default_factory=list)
    # The atoms that are tried as a further factor of every term, including the constant.
    interaction_atoms: list[Atom] = field(default_factory=list)
    # One light-tailed atom for each number and each common level.
    main_effects: list[Atom] = field(default_factory=list)
    # For each number that is not normal, whichever of its value and normal score is not above.
    other_scales: list[Atom] = field(default_factory=list)
    axes: list[Axis] = field(default_factory=list)
    codes: list[Codes] = field(default_factory=list)
    # The categorical inputs, by their index.
    categories: dict[int, Category] = field(default_factory=dict)
    # Those whose rare levels share one term.
    pooled: set[int] = field(default_factory=set)
    # Those with too many levels for all of them to be interaction atoms.
    many_levels: dict[int, Category] = field(default_factory=dict)

    @property
    def values(self) -> Floats:
        """The features on the pilot, as (features, rows)."""
        return self._storage[: len(self.features)]

    def derive(self, derived: Feature) -> int:
        """Add a feature, and return its index."""
        feature = len(self.features)
        if feature == len(self._storage):
            self._storage = np.concatenate([self._storage, np.empty_like(self._storage)])
        derived.fill(self.values, self._storage[feature])
        self.features = self.features.plus(derived)
        return feature

    def axis_of(self, feature: int) -> Axis | None:
        return next((axis for axis in self.axes if feature in axis.scales), None)

    def with_other_scales(self, atoms: Sequence[Atom]) -> tuple[Atom, ...]:
        """Return these atoms, and the value or normal score of each covariate that lacks one."""
        used = {atom.feature for atom in atoms}
        related = {j for axis in self.axes if axis.scales & used for j in axis.scales} - used
        return (*atoms, *(self.clipped(feature) for feature in sorted(related)))

    def clipped(self, feature: int) -> Atom:
        """Return the feature, clipped to its range on the pilot."""
        return ramp(feature, self.values[feature].min(), self.values[feature].max())

    def add_axis(self, axis: Axis) -> None:
        self.axes.append(axis)
        self.interaction_atoms += axis.hinges(_INTERACTION_KNOTS)

    def add_direction(self, feature: int, interacts: bool = True) -> None:
        """Make an axis of a linear combination. If it `interacts`, its atoms enter products."""
        order = np.argsort(self.values[feature], kind="stable")
        axis = Axis.unscaled(feature, order, self.values[feature][order])
        self.axes.append(axis)
        if interacts:
            self.interaction_atoms += [*axis.hinges(_INTERACTION_KNOTS), self.clipped(feature)]


@dataclass(frozen=True, slots=True)
class Axis:
    """A feature with many values, along which steps and hinges may be placed."""

    feature: int
    order: Ints  # sorts the pilot's rows by the feature
    values: Floats  # in that order
    # Hinges lie on the feature itself, or on its normal score if it is skewed or heavy-tailed.
    hinge_feature: int
    hinge_values: Floats
    scales: frozenset[int]  # the feature, and its normal score if it has one

    @classmethod
    def unscaled(cls, feature: int, order: Ints, values: Floats) -> Axis:
        """Return an axis that has no normal score."""
        return cls(feature, order, values, feature, values, frozenset([feature]))

    def hinges(self, scores: Sequence[float]) -> list[Atom]:
        """Return hinges at the quantiles Φ(score), each nonzero towards its nearer end."""
        values = self.hinge_values
        atoms = []
        for score in scores:
            index = int(_NORMAL.cdf(score) * len(values))
            has_rows = MIN_ATOM_ROWS <= index < len(values) - MIN_ATOM_ROWS
            if has_rows and values[0] < values[index] < values[-1]:
                end = values[0 if score < 0 else -1]
                atoms.append(hinge(self.hinge_feature, values[index], end))
        return atoms

    def step_below(self, index: int) -> Atom:
        """Return the indicator of the sorted rows from `index` on."""
        return step(self.feature, self.values[index - 1], self.values[index])

    def band(self, start: int, stop: int) -> Atom:
        """Return the indicator of the sorted rows from `start` up to, but without, `stop`."""
        return box(self.feature, self.step_below(start).low, self.step_below(stop).low)


@dataclass(frozen=True, slots=True)
class Codes:
    """A number with so few distinct values that they may be labels, each with its own effect."""

    indices: Ints  # for each pilot row, which of the atoms is 1
    atoms: list[Atom]  # the indicator of each value


def step(feature: int, below: float, above: float) -> Atom:
    """Return the indicator that is 0 at the value `below` and 1 at the value `above`."""
    return box(feature, step_between(below, above), inf)


def normal_score(feature: int, values: Floats) -> Score:
    """Return Φ⁻¹(F(x)) as a linear spline, where F is the mid-rank among these sorted values.

    The knots are evenly spaced in the score, which resolves the tails.
    """
    count = len(values)
    end = _NORMAL.inv_cdf(1 - 0.5 / count)
    n_knots = _FINE_SCORE_KNOTS if count > _FINE_SCORE_ROWS else _COARSE_SCORE_KNOTS
    grid = np.linspace(-end, end, n_knots)
    knots = np.unique(values[[int(_NORMAL.cdf(score) * count) for score in grid]])
    ranks = (values.searchsorted(knots, "left") + values.searchsorted(knots, "right")) / (2 * count)
    return Score(feature, knots, np.array([_NORMAL.inv_cdf(rank) for rank in ranks]))
