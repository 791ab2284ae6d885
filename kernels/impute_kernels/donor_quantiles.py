"""Looking rows up in the binned quantile functions of donors, for predictive mean matching."""

from typing import Any

from impute_kernels.compiling import inline, jit


@inline
def _first_above(ordered: Any, value: float, first: int, last: int) -> int:
    """Return the first index from `first` whose entry exceeds the value, or else `last`."""
    count = last - first + 1
    while count > 1:  # This binary search has no branch, since its outcome cannot be predicted.
        half = count >> 1
        first += half * (ordered[first + half - 1] <= value)
        count -= half
    return first


@jit
def find_slices(
    bin_means: Any,
    band_starts: Any,
    bin_slices: Any,
    cumulative: Any,
    means: Any,
    bands: Any,
    quantiles: Any,
    slices: Any,
    fractions: Any,
) -> None:
    """Find the slice that holds each row's quantile, in the bins below and above its mean.

    A slice is one step of a bin's quantile function. A band's bins are in the order of their means,
    and `bin_slices` has each one's first and last slice. `fractions` gets how far the row's mean
    lies from the lower bin's towards the upper bin's.
    """
    for i in range(means.size):
        band = bands[i]
        upper = _first_above(bin_means, means[i], band_starts[band] + 1, band_starts[band + 1] - 1)
        rise = bin_means[upper] - bin_means[upper - 1]
        fractions[i] = (means[i] - bin_means[upper - 1]) / rise if rise > 0 else 1.0
        for side in range(2):
            first, last = bin_slices[upper - 1 + side, 0], bin_slices[upper - 1 + side, 1]
            slices[side, i] = _first_above(cumulative, quantiles[i], first, last)
