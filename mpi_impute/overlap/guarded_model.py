"""A fitted model whose predictions are kept from being outlying, unsupported or impossible."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from math import inf
from typing import Protocol

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.trees import Forest


def fence_around(low: float, high: float) -> tuple[float, float]:
    """A prediction is an outlier if it lies beyond the observed responses by over their range."""
    return 2 * low - high, 2 * high - low


class RowSet(Protocol):
    def holds(self, x: Floats) -> Mask: ...


@dataclass(frozen=True, slots=True)
class Fallback:
    """What takes over from the sieve outside the support: trees, a linear trend, or a blend."""

    region: RowSet
    flat: Forest  # Trees are flat beyond the data. These fit y − offset.
    trend: Model
    trend_share: float  # The trend has this share of the fallback, and the trees the rest.
    share: float  # The fallback has this share of m̂ in the region, and the sieve the rest.

    def blended(self, sieve: Floats, x: Floats) -> Floats:
        """Return m̂ − offset for rows of the region, given the sieve's."""
        flat, trend = self.flat.predict(x), self.trend.evaluate(x)[0]
        return sieve + self.share * (flat + self.trend_share * (trend - flat) - sieve)


@dataclass(frozen=True, slots=True)
class MeanPreservingClip:
    """Clips values to the bounds, then shrinks them toward `anchor` to restore their mean."""

    bounds: tuple[float, float] = (-inf, inf)
    anchor: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Floats) -> Floats:
        clipped = np.clip(values, *self.bounds)
        if self.scale == 1.0:
            return clipped
        return np.clip(self.anchor + self.scale * (clipped - self.anchor), *self.bounds)


@dataclass(frozen=True, slots=True)
class RandomIntercepts:
    """The predicted effect of each cluster, whose posterior variance is leverage · noise²."""

    source: int  # This input holds the clusters.
    effects: Floats
    leverages: Floats  # This is the share of each observed row's residual in its cluster's effect.
    noise: float  # This is the standard deviation of the response within clusters.

    def clusters(self, x: Floats) -> Ints:
        clusters: Ints = x[self.source].astype(np.int64)
        return clusters


@dataclass(frozen=True, slots=True, kw_only=True)
class GuardedModel(Model):
    """The bounds and the clusters' effects apply to `predict` alone, and leave its mean unchanged.

    The scores from `evaluate` thus keep their balance.
    """

    fence: tuple[float, float]  # These are limits on m̂ − offset.
    fallback: Fallback | None = None
    shift: float = 0.0  # Adding it makes the scores average to the imputed mean again.
    clip: MeanPreservingClip = MeanPreservingClip()
    intercepts: RandomIntercepts | None = field(default=None, metadata={"optional": True})

    @classmethod
    def around(cls, model: Model, low: float, high: float) -> GuardedModel:
        """Fence a model in around observed responses that run from `low` to `high`."""
        parts = {part.name: getattr(model, part.name) for part in fields(Model) if part.init}
        return cls(**parts, fence=fence_around(low - model.offset, high - model.offset))

    def evaluate(self, x: Floats) -> Floats:
        values = Model.evaluate(self, x)
        values[0] = self.guard(values[0], x)
        return values

    def extrapolated(self, x: Floats) -> Floats:
        """An outlying prediction is replaced in full, and one without overlap in part."""
        sieve = Model.predict(self, x) - self.offset
        share = (sieve != np.clip(sieve, *self.fence)).astype(np.float64)
        if self.fallback is None:
            return share
        return np.maximum(share, self.fallback.share * self.fallback.region.holds(x))

    def predict(self, x: Floats) -> Floats:
        return self.clip(self.unbounded(x))

    def unbounded(self, x: Floats) -> Floats:
        fitted = self.offset + self.guard(Model.predict(self, x) - self.offset, x)
        if self.intercepts is not None:
            fitted += self.intercepts.effects[self.intercepts.clusters(x)]
        return fitted

    def guard(self, sieve: Floats, x: Floats) -> Floats:
        """Return m̂ − offset, given that of the sieve alone."""
        fitted = np.clip(sieve, *self.fence)
        if self.fallback is not None:
            outside = self.fallback.region.holds(x)
            blend = self.fallback.blended(fitted[outside], x.compress(outside, axis=1))
            fitted[outside] = np.clip(blend, *self.fence)
        return fitted + self.shift
