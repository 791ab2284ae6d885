"""Pieces of wording that many messages share."""

from collections.abc import Iterable


def abridged(items: Iterable[str], limit: int, separator: str = ", ") -> str:
    """The first `limit` items, and a count of any others: "a, b and 3 more"."""
    every = list(items)
    shown, n_others = separator.join(every[:limit]), len(every) - limit
    return f"{shown} and {n_others:,} more" if n_others > 0 else shown
