"""Checking options, each alone and then against each other, before any data is read."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from mpi_impute.errors import InputError
from mpi_impute.options.option import Methods, Option
from mpi_impute.options.table import OPTIONS, SIEVE_METHODS, Options
from mpi_impute.phrases import flag


def parse_options(keywords: Mapping[str, Any], as_arrays: Collection[str] = ()) -> Options:
    """The options that these keywords ask for, with the basis settled. None means the default.

    A command passes all the keywords that it takes, and a rule that involves any other option does
    not apply to it. The keywords in `as_arrays` were given data in place of names. They count as
    given, but their fields stay empty until the data has become columns.
    """
    parsed = {
        keyword: OPTIONS[keyword].value.parse(keyword, value)
        for keyword, value in keywords.items()
        if value is not None and keyword not in as_arrays
    }
    options = Options(**parsed)
    given = [keyword for keyword in OPTIONS if keyword in as_arrays or options.is_given(keyword)]
    for keyword in given:
        _check_method(OPTIONS[keyword], options)
    for keyword in given:
        _check_companions(OPTIONS[keyword], given, offered=keywords)
    _check_special_pairs(options)
    return replace(options, basis=_settled_basis(options))


def _check_method(option: Option, options: Options) -> None:
    """Refuse an option that the chosen estimator cannot honour."""
    paper, method, sdi = flag("paper", True), flag("method", options.method), flag("method", "sdi")
    is_sieve = options.method in SIEVE_METHODS
    if option.methods is Methods.SIEVES and not is_sieve:
        raise InputError(f"{method} cannot honour {option.name}; use {sdi} or sieve")
    if option.methods is Methods.OWN_SIEVES and (options.paper or not is_sieve):
        culprit = paper if options.paper else method
        raise InputError(f"{culprit} cannot honour {option.name}; use {sdi}, without {paper}")
    if option.methods is Methods.ADAPTIVE:
        settled = replace(options, basis=_settled_basis(options))
        if not settled.is_adaptive:
            culprit = paper if options.paper else flag("basis", settled.basis)
            raise InputError(f"{culprit} cannot honour {option.name}; use the adaptive basis")
    if option.needs_fixed_c and options.c == "auto":
        raise InputError(
            f"{flag('c', 'auto')} cannot honour {option.name}; give {flag('c')} a value, or leave "
            "it out"
        )


def _check_companions(option: Option, given: Collection[str], offered: Collection[str]) -> None:
    """Refuse an option that lacks another which it needs, or meets one which it excludes."""
    for other in option.needs:
        if other in offered and other not in given:
            raise InputError(f"{option.name} needs {OPTIONS[other].name} too")
    if option.adds_to in offered and option.adds_to not in given:
        output = OPTIONS[str(option.adds_to)]
        example = flag(output.keyword, typed=str(output.value.metavar))
        raise InputError(f"{option.name} adds to the file of {output.name}; give {example} too")
    for other, reason in option.clashes.items():
        if other in given:
            raise InputError(f"{option.name} cannot go with {OPTIONS[other].name}, since {reason}")


def _check_special_pairs(options: Options) -> None:
    """The rules that depend on a value, or have advice of their own."""
    if (options.replicate_type == "fay") != (options.fay is not None):
        raise InputError(
            f"{flag('replicate_type', 'fay')} and {flag('fay', typed='RHO')} go together"
        )
    if (options.replicate_type == "other") != bool(options.replicate_scale):
        raise InputError(
            f"{flag('replicate_type', 'other')} and {flag('replicate_scale', typed='S')} go "
            "together"
        )
    # With a target, the completed table is of use only for the sample's weights.
    for output in ("draws", "save_model") + (() if options.with_weights else ("imputed",)):
        if options.is_given("target") and options.is_given(output):
            weights = f", except with {flag('with_weights', True)}" * (output == "imputed")
            raise InputError(
                f"{flag('target')} cannot honour {flag(output)}{weights}; to fill in the target, "
                "save the model in a run without it, and predict from that"
            )


def _settled_basis(options: Options) -> str | None:
    """The basis of a sieve method, by default or by implication. A kernel method has none."""
    if options.method not in SIEVE_METHODS:
        if options.basis is not None:
            raise InputError(
                f"{flag('basis')} is for {flag('method', 'sdi')} and sieve, not {options.method}"
            )
        return None
    if not options.paper and options.c is None:
        return options.basis or "adaptive"
    if options.basis not in (None, "polynomial"):
        culprit = flag("paper", True) if options.paper else flag("c")
        raise InputError(
            f"{culprit} goes with the polynomial basis, not {flag('basis', options.basis)}"
        )
    return "polynomial"
