"""A fitted model, kept from saying what the data cannot: wild, unsupported or impossible values."""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import inf

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.trees import Forest


def fence_around(low: float, high: float) -> tuple[float, float]:
    """A fit is wild if it is beyond the observed responses by more than their range."""
    return 2 * low - high, 2 * high - low


@dataclass(frozen=True, slots=True)
class ThinRegion:
    """Where next to no response is observed: by the trees, or because the sieve's ŵ runs off."""

    chance: Forest  # of being observed
    cutoff: float
    sieve: Model
    usual_weights: tuple[float, float]

    def holds(self, x: Floats) -> Mask:
        weights, (low, high) = self.sieve.evaluate(x)[1], self.usual_weights
        return (self.chance.predict(x) <= self.cutoff) | (weights <= low) | (weights >= high)


@dataclass(frozen=True, slots=True)
class Fallback:
    """What takes over from the sieve in a thin region: trees, a straight trend, or some of each."""

    region: ThinRegion
    flat: Forest  # of y − offset
    trend: Model
    trend_share: float  # of the fallback
    share: float  # of m̂ in the region; the sieve keeps the rest

    def blended(self, sieve: Floats, x: Floats) -> Floats:
        """m̂ − offset for rows of the region, given the sieve's."""
        flat, trend = self.flat.predict(x), self.trend.evaluate(x)[0]
        return sieve + self.share * (flat + self.trend_share * (trend - flat) - sieve)


@dataclass(frozen=True, slots=True)
class MeanPreservingClip:
    """Clips values to the bounds, then draws them toward `anchor` to restore their mean."""

    bounds: tuple[float, float] = (-inf, inf)
    anchor: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Floats) -> Floats:
        clipped = np.clip(values, *self.bounds)
        if self.scale == 1.0:
            return clipped
        return np.clip(self.anchor + self.scale * (clipped - self.anchor), *self.bounds)


@dataclass(frozen=True, slots=True, kw_only=True)
class GuardedModel(Model):
    """The bounds apply to `predict` alone, so the scores from `evaluate` keep their balance."""

    fence: tuple[float, float]  # on m̂ − offset
    fallback: Fallback | None = None
    shift: float = 0.0  # that makes the scores average to the imputed mean again
    squeeze: MeanPreservingClip = MeanPreservingClip()

    @classmethod
    def around(cls, model: Model, low: float, high: float) -> GuardedModel:
        """The model, fenced in around observed responses that run from `low` to `high`."""
        parts = {part.name: getattr(model, part.name) for part in fields(Model) if part.init}
        return cls(**parts, fence=fence_around(low - model.offset, high - model.offset))

    def evaluate(self, x: Floats) -> Floats:
        values = Model.evaluate(self, x)
        values[0] = self.tamed(values[0], x)
        return values

    def extrapolated(self, x: Floats) -> Floats:
        """An outlying prediction is replaced in full, and one without overlap in part."""
        sieve = Model.predict(self, x) - self.offset
        share = (sieve != np.clip(sieve, *self.fence)).astype(np.float64)
        if self.fallback is None:
            return share
        return np.maximum(share, self.fallback.share * self.fallback.region.holds(x))

    def predict(self, x: Floats) -> Floats:
        return self.squeeze(self.unbounded(x))

    def unbounded(self, x: Floats) -> Floats:
        return self.offset + self.tamed(Model.predict(self, x) - self.offset, x)

    def tamed(self, sieve: Floats, x: Floats) -> Floats:
        """m̂ − offset, given the bare sieve's."""
        fitted = np.clip(sieve, *self.fence)
        if self.fallback is not None:
            thin = self.fallback.region.holds(x)
            blend = self.fallback.blended(fitted[thin], x.compress(thin, axis=1))
            fitted[thin] = np.clip(blend, *self.fence)
        return fitted + self.shift
