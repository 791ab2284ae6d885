"""The atoms that the search may use, and their features on the pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.data.encoding import Category
from mpi_impute.model.atoms import Atom, ramp
from mpi_impute.model.features import Feature, Features
from mpi_impute.search.axes import Axis

_CROSSED_KNOTS = -1.0, 0.0, 1.0


@dataclass(frozen=True, slots=True)
class Codes:
    """A number with so few values that they may be labels, each with an effect of its own."""

    places: Ints  # of each pilot row's value among the atoms
    atoms: list[Atom]


@dataclass(slots=True)
class Pool:
    features: Features
    _storage: Floats
    linear: list[Atom] = field(default_factory=list)  # in the basis from the start
    crossed: list[Atom] = field(default_factory=list)  # tried times every term
    plain: list[Atom] = field(default_factory=list)  # one tame atom a covariate or common level
    alternative: list[Atom] = field(default_factory=list)  # the same covariates on another scale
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
            self.crossed += [*self.axes[-1].hinges(_CROSSED_KNOTS), self.bounded(feature)]

    def add_axis(self, axis: Axis) -> None:
        self.axes.append(axis)
        self.crossed += axis.hinges(_CROSSED_KNOTS)
