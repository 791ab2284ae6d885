"""Parsing numbers with either decimal mark, grouped digits, and currency or percent signs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mpi_impute.arrays import Floats, Mask
from mpi_impute.io.readers import arrow

UNIT_SIGNS = "$€£¥₹%"
_SPACE = r"[ \x{a0}\x{202f}\x{2009}]"
_MINUS = r"[-\x{2212}\x{2013}]"


def _grammar(mark: str, separator: str) -> str:
    """Return the pattern of a number with this decimal mark and this separator of thousands."""
    separators = rf"(?:{separator}|{_SPACE}|['\x{{2019}}])"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if separator == "," else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separators}\d{{3}})+{indian})"
    digits = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e(?:\+|{_MINUS})?\d+|d[-+]\d+)?"
    unit = f"[{UNIT_SIGNS}]"
    amount = rf"(?:{unit}{_SPACE}?{digits}|{digits}(?:{_SPACE}?{unit})?|inf|infinity)"
    signed = rf"(?:\+|{_MINUS})?{amount}|{unit}{_SPACE}?{_MINUS}{digits}"
    accountants = rf"\({amount}\)|{unit}{_SPACE}?\({digits}\)|{amount}{_MINUS}"
    return rf"(?i)^(?:{signed}|{accountants})$"


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}


def matching(texts: Any, pattern: str) -> Mask:
    """Return which of the Arrow strings the regular expression is found in."""
    return arrow.raw_values(pc.match_substring_regex(texts, pattern))


def readable(texts: Any, mark: str) -> Mask:
    """Return which of the texts are numbers, if `mark` is the decimal mark."""
    return matching(_in_half_width(texts), _GRAMMARS[mark])


def parse(texts: Any, mark: str) -> Floats:
    """Return the correctly rounded values, and NaN for what is not a number."""
    values = np.full(len(texts), np.nan)
    is_plain = matching(texts, rf"^-?\d+(?:[{mark}]\d+)?$")
    plain = pc.replace_substring(arrow.take(texts, np.flatnonzero(is_plain)), ",", ".")
    values[is_plain] = arrow.numbers(plain.cast(pa.float64()))
    places = np.flatnonzero(~is_plain)
    places = places[readable(arrow.take(texts, places), mark)]
    texts = _in_half_width(arrow.take(texts, places))
    negative = matching(texts, rf"^[^\d]*(?:{_MINUS}|\()|{_MINUS}$")
    bare = pc.replace_substring_regex(texts, _MINUS, "-")
    bare = pc.replace_substring_regex(bare, rf"[^-+0-9a-zA-Z{mark}]", "")
    bare = pc.replace_substring_regex(bare, "[dD]", "e")  # Fortran's exponent
    bare = pc.replace_substring(pc.utf8_trim(bare, "-+"), ",", ".")
    sizes = arrow.numbers(bare.cast(pa.float64()))
    values[places] = np.where(negative, -sizes, sizes)
    return values


def truth_values(texts: Any) -> Floats:
    """Return 1 for "true", 0 for "false" and NaN for anything else."""
    true, false = (matching(texts, f"(?i)^{word}$") for word in ("true", "false"))
    return np.where(true | false, true, np.nan)


def cast_plain(texts: Any, mark: str | None) -> Any:
    """Return the texts as Arrow numbers if all are plainly written, and otherwise None."""
    try:
        return texts.cast(pa.int64())
    except pa.ArrowInvalid:
        if mark is None or (mark == "," and matching(texts, r"\.").any()):
            return None
    try:
        return (pc.replace_substring(texts, ",", ".") if mark == "," else texts).cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _in_half_width(texts: Any) -> Any:
    """Normalise full-width digits. Other characters are left alone, or 5² would become 52."""
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return texts
    is_wide = pc.match_substring_regex(texts, r"^[ -~\x{ff01}-\x{ff5e}]+$")
    return pc.if_else(is_wide, pc.utf8_normalize(texts, "NFKC"), texts)
