"""Features: the rescaled inputs, followed by quantities derived from earlier features."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from math import sqrt
from typing import TYPE_CHECKING, Protocol

import numpy as np

from impute_kernels.terms import fill_broken_line, fill_combination
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom, atom_values, singly, wire

if TYPE_CHECKING:
    from mpi_impute.basis.wording import Wording

_NAMED_IN_DIRECTION = 5  # A direction is described by this many of its largest weights.


class Feature(Protocol):
    """A quantity derived from earlier features.

    Each kind is a frozen dataclass, whose fields are what a saved model holds of it.
    """

    def reads(self) -> set[int]:
        """Return the indices of the features that it is made from."""

    def fill(self, features: Floats, out: Floats) -> None:
        """Write its values into `out`, given those of the earlier features."""

    def words(self, wording: Wording) -> str:
        """Describe it for the user."""

    def threshold(self, value: float, wording: Wording) -> tuple[str, float]:
        """Express one of its values as a name and a number that the user would recognise."""
        return self.words(wording), value


class _OfOne(Feature):
    source: int

    def reads(self) -> set[int]:
        return {self.source}


class _OfAtoms(Feature):
    atoms: tuple[Atom, ...]

    def reads(self) -> set[int]:
        return {atom.feature for atom in self.atoms}


@dataclass(frozen=True, slots=True)
class Score(_OfOne):
    """The normal score of a feature: the normal quantile of its rank in the pilot."""

    source: int
    knots: Floats
    heights: Floats

    def fill(self, features: Floats, out: Floats) -> None:
        fill_broken_line(features[self.source], self.knots, self.heights, out)

    def words(self, wording: Wording) -> str:
        return f"normal score of {wording.name(self.source)}"

    def threshold(self, value: float, wording: Wording) -> tuple[str, float]:
        return wording.threshold(self.source, float(np.interp(value, self.heights, self.knots)))


@dataclass(frozen=True, slots=True)
class Lookup(_OfOne):
    """A number for each level of a category."""

    source: int
    table: Floats
    name: str

    def fill(self, features: Floats, out: Floats) -> None:
        self.table.take(features[self.source].astype(np.intp), out=out, mode="clip")

    def words(self, wording: Wording) -> str:
        return self.name


@dataclass(frozen=True, slots=True)
class Direction(_OfAtoms):
    """A linear combination of atoms."""

    atoms: tuple[Atom, ...]
    weights: Floats
    intercept: float
    _instructions: tuple[Ints, Floats] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_instructions", wire(singly(self.atoms)))

    def fill(self, features: Floats, out: Floats) -> None:
        out[:] = self.intercept
        fill_combination(features, *self._instructions, self.weights, out)

    def words(self, wording: Wording) -> str:
        leading = np.argsort(-np.abs(self.weights).round(9), kind="stable")[:_NAMED_IN_DIRECTION]
        parts = [f"{self.weights[k]:+.2f} {wording.atom(self.atoms[k])}" for k in leading]
        return f"direction({' '.join(parts)}{' …' if len(self.atoms) > len(leading) else ''})"


@dataclass(frozen=True, slots=True)
class Product(_OfAtoms):
    """The product of two centred atoms, which lets a direction include an interaction."""

    atoms: tuple[Atom, Atom]
    centres: tuple[float, float]

    def fill(self, features: Floats, out: Floats) -> None:
        first, second = atom_values(self.atoms, features)
        np.multiply(first - self.centres[0], second - self.centres[1], out=out)

    def words(self, wording: Wording) -> str:
        first, second = map(wording.atom, self.atoms)
        return f"{first}^2" if first == second else f"{first} × {second}"


@dataclass(frozen=True, slots=True)
class Odds(_OfOne):
    """The function exp(min(slope · x, cap)), which is the shape of 1/π − 1 if π is logistic."""

    source: int
    slope: float
    cap: float

    def fill(self, features: Floats, out: Floats) -> None:
        np.exp(np.minimum(self.slope * features[self.source], self.cap), out=out)

    def words(self, wording: Wording) -> str:
        return f"odds along {wording.name(self.source)}"


@dataclass(frozen=True, slots=True)
class Phase(_OfOne):
    """The position within a cycle, scaled to mean 0 and variance 1 if it is uniform."""

    source: int
    origin: float
    period: float
    name: str
    length: float  # This is the cycle's length in the units that `name` speaks of.

    def fill(self, features: Floats, out: Floats) -> None:
        cycles = (features[self.source] - self.origin) / self.period
        # The phase is rounded to a fine grid, so that all Mondays get exactly the same value.
        out[:] = (np.rint((cycles - np.floor(cycles)) * 2**24) / 2**24 - 0.5) * sqrt(12)

    def words(self, wording: Wording) -> str:
        return f"{wording.name(self.source)}: {self.name}"

    def threshold(self, value: float, wording: Wording) -> tuple[str, float]:
        return self.words(wording), (value / sqrt(12) + 0.5) * self.length


@dataclass(frozen=True, slots=True)
class Features:
    """Feature j is (x_j − centre_j) / scale_j for each input j; the derived ones come after."""

    centre: Floats
    scale: Floats
    derived: tuple[Feature, ...] = ()

    @property
    def n_inputs(self) -> int:
        return len(self.centre)

    def __len__(self) -> int:
        return self.n_inputs + len(self.derived)

    def plus(self, *derived: Feature) -> Features:
        return replace(self, derived=(*self.derived, *derived))

    def derivation(self, feature: int) -> Feature | None:
        """Return how a feature is derived, or None if it is an input."""
        return self.derived[feature - self.n_inputs] if feature >= self.n_inputs else None

    def needed_for(self, used: Iterable[int]) -> list[int]:
        """Return the features in `used` and all that they derive from, in order."""
        needed = set(used)
        for feature in reversed(range(self.n_inputs, len(self))):
            if feature in needed:
                needed |= self.derived[feature - self.n_inputs].reads()
        return sorted(needed)

    def values(self, x: Floats, needed: Iterable[int] | None = None) -> Floats:
        """Return a (features, rows) array. Derived rows that are not `needed` are left unset."""
        features = np.empty((len(self), x.shape[1]))
        n_inputs = self.n_inputs
        inputs = features[:n_inputs]
        np.subtract(x, self.centre[:, None], out=inputs)
        inputs *= 1.0 / self.scale[:, None]
        for feature in range(len(self)) if needed is None else needed:
            if feature >= n_inputs:
                self.derived[feature - n_inputs].fill(features, features[feature])
        return features
