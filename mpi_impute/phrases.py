"""Pieces of wording that many messages share."""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Whether messages are for a caller in Python, who passes keywords and not flags.
speaks_python: ContextVar[bool] = ContextVar("speaks_python", default=False)


def flag(keyword: str, value: object = None, *, typed: str = "") -> str:
    """An option as the caller would write it. Every message that names an option uses this.

    A `value` of True marks a switch. `typed` is a value that is already quoted or formatted, and
    is written alike in a shell and in Python.

    >>> flag("ratio_to"), flag("paper", True), flag("method", "sdi"), flag("by", typed="COL")
    ('--ratio-to', '--paper', '--method sdi', '--by COL')
    >>> with naming_keywords():
    ...     flag("ratio_to"), flag("paper", True), flag("method", "sdi"), flag("shards", 3)
    ('ratio_to=', 'paper=True', "method='sdi'", 'shards=3')
    """
    if speaks_python.get():
        return f"{keyword}={typed if value is None else repr(value)}"
    shown = typed if value is None or value is True else for_shell(str(value))
    return f"--{keyword.replace('_', '-')} {shown}".rstrip()


def for_shell(text: str) -> str:
    """Quote a text so that a shell passes it on as it is. An unprintable one is also escaped."""
    if not text.isprintable():
        return shlex.quote(repr(text)[1:-1])
    # Double quotes read best round a condition, but a shell expands some characters in them.
    is_expanded = set(text.replace("!=", "")) & set('"$`\\!')
    if not is_expanded and (" " in text or "'" in text):
        return f'"{text}"'
    return shlex.quote(text)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Have the messages that are made inside the block name keywords in place of flags."""
    token = speaks_python.set(True)
    try:
        yield
    finally:
        speaks_python.reset(token)


def abridged(items: Iterable[str], limit: int, separator: str = ", ") -> str:
    """The first `limit` items, and a count of any others: "a, b and 3 more"."""
    every = list(items)
    shown, n_others = separator.join(every[:limit]), len(every) - limit
    return f"{shown} and {n_others:,} more" if n_others > 0 else shown
