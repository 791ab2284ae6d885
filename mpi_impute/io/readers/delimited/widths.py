"""Columns that are lined up with spaces, where a value may have spaces in it or be blank."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

_MAX_LINES = 2000
_LONGEST_LINE = 4000


def find_gaps(data: bytes) -> tuple[int, ...]:
    """One blank place between each two columns, the first line being their headings."""
    texts = data.decode("utf-8", "surrogateescape").splitlines()[:_MAX_LINES]
    lines = [line for line in texts if line.strip() and not line.startswith("#")]
    width = max(map(len, lines), default=0)
    if len(lines) < 3 or width > _LONGEST_LINE:
        return ()
    inked = np.array([line.ljust(width) for line in lines]).view("U1").reshape(-1, width) != " "
    edges = np.flatnonzero(np.diff(inked.any(axis=0), prepend=False, append=False))
    columns = edges.reshape(-1, 2).tolist()
    # Text under no heading belongs to the nearer neighbour, unless it is the row names.
    for place in range(len(columns) - 1, 0, -1):
        start, end = columns[place]
        if not inked[0, start:end].any():
            after = columns[place + 1][0] - end if place + 1 < len(columns) else width
            if after <= start - columns[place - 1][1]:
                columns[place + 1][0] = start
            else:
                columns[place - 1][1] = end
            del columns[place]
    return tuple(before[1] for before, _ in pairwise(columns))
