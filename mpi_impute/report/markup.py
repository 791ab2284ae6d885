"""HTML in which text is escaped unless it came from `tag`."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from mpi_impute.results.summary import printable


class Markup(str):
    """Text that is HTML already."""

    __slots__ = ()


Content = str | None | Iterable["Content"]


def joined(content: Content) -> Markup:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return Markup(escape(printable(content)))
    return Markup("".join(map(joined, content or ())))


def tag(selector: str, *children: Content, **attributes: str | float) -> Markup:
    """Make an element. The selector is its name, and then its classes: `p.note.wide`."""
    name, *classes = selector.split(".")
    pairs = {"class": " ".join(classes), **attributes} if classes else attributes
    spelled = "".join(f' {key.replace("_", "-")}="{joined(str(v))}"' for key, v in pairs.items())
    return Markup(f"<{name}{spelled}>{joined(children)}</{name}>")


def section(title: str, *children: Content) -> Markup:
    return tag("section", tag("h2", title), children)


def facts(pairs: Iterable[tuple[str, Content]], selector: str = "dl.facts") -> Markup:
    return tag(selector, (tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs))


def folded(summary: str, *children: Content) -> Markup:
    return tag("details", tag("summary", summary), children)
