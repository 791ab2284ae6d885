"""From an estimate and its standard error to an interval and a p-value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import erfc, inf, sqrt
from statistics import NormalDist

from mpi_impute.results.records import Interval

_FEW_ONES = 10  # An outcome is rare if fewer ones, or zeros, than this are in effect observed.

# The constants of `skewed`, which were chosen on simulated log-normal and gamma responses.
_HARMLESS_SKEW = 0.02  # Below this skewness of the estimate, a symmetric interval covers well.
_MAX_SKEW = 0.2  # Beyond this, one row decides the skewness, and it says no more.
# A sample that lacks the far tail gives both a low estimate and a low skewness. So the first-order
# term is far too small in just the samples that need it, and is multiplied by this.
_SKEW_FACTOR = 8.0


def multiplier(level: float, degrees_of_freedom: float) -> float:
    """Return half an interval, in standard errors."""
    if degrees_of_freedom == inf:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, (1 + level) / 2))


def wald(estimate: float, std_error: float, level: float, degrees_of_freedom: float) -> Interval:
    half_width = multiplier(level, degrees_of_freedom) * std_error
    return estimate - half_width, estimate + half_width


def p_value(estimate: float, std_error: float, degrees_of_freedom: float) -> float | None:
    """Return the two-sided p-value for a true value of 0, or None if the error is 0."""
    if not std_error > 0:
        return None
    statistic = abs(estimate) / std_error
    if degrees_of_freedom == inf:
        return erfc(statistic / sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(degrees_of_freedom, -statistic))


def welch(std_errors: Sequence[float], degrees: Sequence[float]) -> float:
    """Return Welch and Satterthwaite's degrees of freedom for a sum of variances."""
    whole = sum(error**2 for error in std_errors) or 1.0
    inverse = sum((e**2 / whole) ** 2 / own for e, own in zip(std_errors, degrees, strict=True))
    return 1 / inverse if inverse else inf


def skewed(interval: Interval, std_error: float, skew_scale: float, level: float) -> Interval:
    """Lengthen a symmetric interval on the side of the estimate's long tail.

    `skew_scale` is the signed cube root of the estimate's third cumulant, so that its skewness is
    γ = (skew_scale / std_error)³. The Cornish–Fisher expansion of a studentised mean moves each end
    by γ (2z² + 1) / 6 standard errors (Johnson, 1978). Only the end that moves outward is moved.
    """
    if not std_error > 0:
        return interval
    skewness = min(abs(skew_scale) / std_error, 1.0) ** 3
    excess = max(min(skewness, _MAX_SKEW) - _HARMLESS_SKEW, 0.0)
    extra = _SKEW_FACTOR * excess * (2 * multiplier(level, inf) ** 2 + 1) / 6 * std_error
    low, high = interval
    return (low, high + extra) if skew_scale > 0 else (low - extra, high)


def clopper_pearson(share: float, count: float, level: float) -> Interval:
    """Return the exact interval for a share of `count` independent rows, whole or not."""
    from scipy.special import betaincinv

    ones, zeros = count * share, count * (1 - share)
    tail = (1 - level) / 2
    low = float(betaincinv(ones, zeros + 1, tail)) if ones > 0 else 0.0
    high = float(betaincinv(ones + 1, zeros, 1 - tail)) if zeros > 0 else 1.0
    return min(low, share), max(high, share)


@dataclass(frozen=True, slots=True)
class MeanSample:
    """What a mean rests on."""

    degrees_of_freedom: float  # of the design
    n_rows: int
    effective_responses: float  # Kish's count of the observed rows
    is_complete: bool
    is_constant: bool  # whether all its observed responses are the same
    skew_scale: float  # see `skewed`


@dataclass(frozen=True, slots=True)
class Intervals:
    """The rule for the intervals of a response's means."""

    level: float
    bounds: Interval = (-inf, inf)
    is_share: bool = False  # whether the response is 0 or 1

    def possible(self, value: float) -> float:
        return min(max(value, self.bounds[0]), self.bounds[1])

    def of_mean(
        self, mean: float, std_error: float, sample: MeanSample, degrees_of_freedom: float
    ) -> Interval:
        if self.is_share:
            share = min(max(mean, 0.0), 1.0)
            low, high = clopper_pearson(share, self._count(share, std_error, sample), self.level)
        else:
            symmetric = wald(mean, std_error, self.level, degrees_of_freedom)
            low, high = skewed(symmetric, std_error, sample.skew_scale, self.level)
        return self.possible(low), self.possible(high)

    def _count(self, share: float, std_error: float, sample: MeanSample) -> float:
        """Return Korn and Graubard's effective sample size, with their correction for few clusters.

        With responses missing, a few ones can leave the error far too small by chance. So a rare
        outcome is credited with no more than its effective responses.
        """
        count = sample.effective_responses
        variance = share * (1 - share)
        if variance > 0 and std_error > 0 and not sample.is_constant:
            is_rare = not sample.is_complete and count * variance < _FEW_ONES
            count = min(variance / std_error**2, count if is_rare else inf)
        if sample.degrees_of_freedom == inf:
            return count
        plain = multiplier(self.level, max(sample.n_rows - 1, 1))
        return count * (plain / multiplier(self.level, sample.degrees_of_freedom)) ** 2
