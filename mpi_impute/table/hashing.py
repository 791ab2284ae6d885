"""Random numbers that do not depend on which rank draws them."""

import numpy as np

from impute_kernels.scans import fill_uniform
from mpi_impute.arrays import Floats, Ints


def uniform(keys: Ints, seed: int) -> Floats:
    """Hash each key, such as a row's number, to a uniform number in [0, 1)."""
    out = np.empty(len(keys))
    fill_uniform(np.ascontiguousarray(keys, dtype=np.int64), seed % 2**63, out)
    return out
