"""Every simulated table by name: the seven designs, the random families, and the hard cases."""

import numpy as np

from benchmarks.tables.awkward import AWKWARD, awkward
from benchmarks.tables.families import EVERY_FAMILY, family
from benchmarks.tables.unsupported import UNSUPPORTED
from mpi_impute.simulation import DESIGNS

FIXED = [*DESIGNS, *AWKWARD]  # the designs whose functions do not change with the seed


def known(name: str, rows: int, seed: int = 0, **changes: float) -> tuple:
    """Return X, y, the oracle AIPW estimate, its standard error, and keywords for `estimate`."""
    if name in EVERY_FAMILY:
        return family(name, rows, seed, **changes)
    if name in AWKWARD:
        return awkward(name, rows, seed)
    if name in UNSUPPORTED:
        return UNSUPPORTED[name](np.random.default_rng(seed), rows)
    draw = DESIGNS[name].draw(rows, seed)
    scores = draw.efficient_scores
    return draw.x.T, draw.y, scores.mean(), scores.std() / np.sqrt(rows), {"categorical": []}
