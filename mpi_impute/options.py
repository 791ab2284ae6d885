"""The options of an estimate, checked against each other before any data is read."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Integral, Real

from mpi_impute.errors import InputError
from mpi_impute.phrases import flag

METHODS = "sdi", "kdi", "sieve", "kernel"
BASES = "adaptive", "polynomial", "linear"
SIEVE_METHODS = "sdi", "sieve"
LONELY_RULES = "adjust", "average", "certainty", "fail"
REPLICATE_TYPES = "jk1", "brr", "fay", "sdr", "bootstrap"

_FOR_SIEVES = "weights cluster strata fpc replicate_weights target by regress quantiles"
_NEEDS = (
    ("lonely", "strata"),
    ("replicate_weights", "replicate_type"),
    ("replicate_weights", "weights"),
    ("replicate_type", "replicate_weights"),
    ("target_weights", "target"),
    ("differences", "by"),
)
_CLASHES = (
    *(
        ("replicate_weights", other, "they hold the design")
        for other in ("cluster", "strata", "fpc")
    ),
    ("target", "quantiles", "the target has no responses to rank"),
)


@dataclass(frozen=True, slots=True)
class Options:
    method: str = "sdi"
    paper: bool = False
    basis: str | None = None
    c: float | str | None = None
    shards: int | None = None
    dedicated_root: bool = False
    seed: int = 0
    level: float = 0.95
    threads: int | None = None
    quantiles: tuple[float, ...] = ()
    bounds: tuple[float, float] | None = None
    total: bool = False
    differences: bool | str = False  # or the group to compare with
    lonely: str | None = None
    replicate_type: str | None = None
    fay: float | None = None

    @property
    def uses_shards(self) -> bool:
        """Whether the answer depends on them. Our SDI only adds up over rows."""
        return self.method == "kdi" or (self.method == "sdi" and self.paper) or self.c == "auto"

    @property
    def is_adaptive(self) -> bool:
        """Whether a basis is chosen from the responses; our kernel methods start from one too."""
        return not self.paper and self.basis in (None, "adaptive")

    def checked(self, asked_for: Collection[str] = ()) -> Options:
        """These options with the basis settled. `asked_for` has the keywords that give columns."""
        _one_of("method", self.method, METHODS)
        for keyword in "paper", "dedicated_root", "total":
            if (value := getattr(self, keyword)) not in (True, False):
                raise InputError(f"{keyword} must be True or False, not {value!r}")
        if self.c not in (None, "auto") and not _between(self.c, 0, float("inf")):
            raise InputError(f"{flag('c')} must be a positive number or 'auto', not {self.c!r}")
        for keyword, least in ("shards", 1), ("threads", 1), ("seed", 0):
            value = getattr(self, keyword)
            if (value is not None or keyword == "seed") and not _whole(value, least):
                raise InputError(
                    f"{flag(keyword)} must be a whole number from {least}, not {value!r}"
                )
        for keyword, share in [("level", self.level), *(("quantiles", q) for q in self.quantiles)]:
            if not _between(share, 0, 1):
                raise InputError(f"{flag(keyword)} must lie between 0 and 1, not {share!r}")
        self._check_design(asked_for)
        settled = replace(self, basis=self._settled_basis(), seed=int(self.seed))
        return replace(settled, bounds=settled._checked_bounds())

    def _check_design(self, asked_for: Collection[str]) -> None:
        settings = "quantiles", "lonely", "replicate_type"
        given = {*asked_for, *(name for name in settings if getattr(self, name))}
        given |= set() if self.differences is False else {"differences"}
        for name, choices in ("lonely", LONELY_RULES), ("replicate_type", REPLICATE_TYPES):
            if name in given:
                _one_of(name, getattr(self, name), choices)
        for name in (name for name in _FOR_SIEVES.split() if name in given):
            if self.method not in SIEVE_METHODS or self.paper:
                culprit = flag("paper", True) if self.paper else flag("method", self.method)
                raise InputError(
                    f"{culprit} cannot honour {flag(name)}; use {flag('method', 'sdi')}, without "
                    f"{flag('paper', True)}"
                )
            if self.c == "auto" and name in ("weights", "fpc", "target"):
                raise InputError(
                    f"{flag('c', 'auto')} cannot honour {flag(name)}; give {flag('c')} a value, "
                    "or leave it out"
                )
        for name, other in (pair for pair in _NEEDS if pair[0] in given and pair[1] not in given):
            raise InputError(f"{flag(name)} needs {flag(other)} too")
        for name, other, why in (clash for clash in _CLASHES if given >= set(clash[:2])):
            raise InputError(f"{flag(name)} cannot go with {flag(other)}, since {why}")
        if (self.replicate_type == "fay") != (self.fay is not None):
            raise InputError(
                f"{flag('replicate_type', 'fay')} and {flag('fay', typed='RHO')} go together"
            )
        if self.fay is not None and self.fay != 0 and not _between(self.fay, 0, 1):
            raise InputError(f"{flag('fay')} must be at least 0 and under 1, not {self.fay!r}")

    def _checked_bounds(self) -> tuple[float, float] | None:
        if self.bounds is None:
            return None
        ends = list(self.bounds) if isinstance(self.bounds, Iterable) else []
        if (
            len(ends) != 2
            or not all(isinstance(end, Real) for end in ends)
            or not ends[0] < ends[1]
        ):
            raise InputError(
                f"{flag('bounds')} must be two numbers, the lower first, not {self.bounds!r}"
            )
        if not self.is_adaptive:
            culprit = flag("paper", True) if self.paper else flag("basis", self.basis)
            raise InputError(f"{culprit} cannot honour {flag('bounds')}; use the adaptive basis")
        return float(ends[0]), float(ends[1])

    def _settled_basis(self) -> str | None:
        if self.basis is not None:
            _one_of("basis", self.basis, BASES)
        if self.method not in SIEVE_METHODS:
            if self.basis is not None:
                raise InputError(
                    f"{flag('basis')} is for {flag('method', 'sdi')} and sieve, not {self.method}"
                )
            return None
        if not self.paper and self.c is None:
            return self.basis or "adaptive"
        if self.basis not in (None, "polynomial"):
            keyword = flag("paper", True) if self.paper else flag("c")
            raise InputError(
                f"{keyword} goes with the polynomial basis, not {flag('basis', self.basis)}"
            )
        return "polynomial"


def _one_of(keyword: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{flag(keyword)} must be one of {', '.join(choices)}, not {value!r}")


def _between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and isfinite(value) and low < float(value) < high


def _whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
