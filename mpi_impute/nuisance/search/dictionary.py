"""The dictionary of atoms that the search may use, and the axes along which they lie."""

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

_NORMAL = NormalDist()
TAIL_ROWS = 20  # beyond the outermost knot


@dataclass(frozen=True, slots=True)
class Axis:
    """A feature with many values, along which steps and hinges may be placed."""

    feature: int
    order: Ints  # of the pilot's rows
    values: Floats  # sorted
    smooth: int  # where hinges go: the feature itself, or its score if it is skewed or wild
    smooth_values: Floats
    family: frozenset[int]  # the feature and its score

    def hinges(self, scores: Sequence[float]) -> list[Atom]:
        """Hinges at these normal scores, each pointing to its nearer end."""
        values, atoms = self.smooth_values, []
        for score in scores:
            place = int(_NORMAL.cdf(score) * len(values))
            if (
                TAIL_ROWS <= place < len(values) - TAIL_ROWS
                and values[0] < values[place] < values[-1]
            ):
                atoms.append(hinge(self.smooth, values[place], values[0 if score < 0 else -1]))
        return atoms

    def step_below(self, place: int) -> Atom:
        return step(self.feature, self.values[place - 1], self.values[place])

    def band(self, start: int, stop: int) -> Atom:
        return box(self.feature, self.step_below(start).low, self.step_below(stop).low)


def step(feature: int, below: float, above: float) -> Atom:
    return box(feature, step_between(below, above), inf)


def normal_score(feature: int, values: Floats) -> Score:
    """From sorted values. Knots are evenly spaced in the score, which resolves the tails."""
    count = len(values)
    end = _NORMAL.inv_cdf(1 - 0.5 / count)
    grid = np.linspace(-end, end, 33 if count > 4_000 else 17)
    knots = np.unique(values[[int(_NORMAL.cdf(score) * count) for score in grid]])
    ranks = (values.searchsorted(knots, "left") + values.searchsorted(knots, "right")) / (2 * count)
    return Score(feature, knots, np.array([_NORMAL.inv_cdf(rank) for rank in ranks]))


_CROSSED_KNOTS = -1.0, 0.0, 1.0


@dataclass(frozen=True, slots=True)
class Codes:
    """A number with so few values that they may be labels, each with an effect of its own."""

    places: Ints  # of each pilot row's value among the atoms
    atoms: list[Atom]


@dataclass(slots=True)
class Dictionary:
    features: Features
    _storage: Floats
    linear: list[Atom] = field(default_factory=list)  # in the basis from the start
    interaction_atoms: list[Atom] = field(default_factory=list)
    main_effects: list[Atom] = field(default_factory=list)
    other_scales: list[Atom] = field(default_factory=list)
    axes: list[Axis] = field(default_factory=list)
    codes: list[Codes] = field(default_factory=list)
    categories: dict[int, Category] = field(default_factory=dict)
    pooled: set[int] = field(default_factory=set)  # the categories with levels that share a term
    many_levels: dict[int, Category] = field(default_factory=dict)  # too many to cross them all

    def derive(self, derived: Feature) -> int:
        """Add a feature, and return its number."""
        feature = len(self.features)
        if feature == len(self._storage):
            self._storage = np.concatenate([self._storage, np.empty_like(self._storage)])
        derived.fill(self.values, self._storage[feature])
        self.features = self.features.plus(derived)
        return feature

    @property
    def values(self) -> Floats:
        """Each feature on the pilot."""
        return self._storage[: len(self.features)]

    def axis_of(self, feature: int) -> Axis | None:
        return next((axis for axis in self.axes if feature in axis.family), None)

    def with_other_scales(self, atoms: Sequence[Atom]) -> tuple[Atom, ...]:
        """These atoms, followed by the same covariates' values or scores where they lack them."""
        used = {atom.feature for atom in atoms}
        related = {j for axis in self.axes if axis.family & used for j in axis.family} - used
        return (*atoms, *(self.bounded(feature) for feature in sorted(related)))

    def bounded(self, feature: int) -> Atom:
        """The feature, flat beyond the pilot's range."""
        return ramp(feature, self.values[feature].min(), self.values[feature].max())

    def add_direction(self, feature: int, crossed: bool = True) -> None:
        order = np.argsort(self.values[feature], kind="stable")
        values = self.values[feature][order]
        self.axes.append(Axis(feature, order, values, feature, values, frozenset([feature])))
        if crossed:
            self.interaction_atoms += [*self.axes[-1].hinges(_CROSSED_KNOTS), self.bounded(feature)]

    def add_axis(self, axis: Axis) -> None:
        self.axes.append(axis)
        self.interaction_atoms += axis.hinges(_CROSSED_KNOTS)
