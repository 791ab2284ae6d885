"""The flags of a command, made from the table of options."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import Any

from mpi_impute.options import (
    OPTIONS,
    Command,
    Option,
    Options,
    Section,
    keywords_of,
    parse_options,
)
from mpi_impute.options.values import Arity
from mpi_impute.phrases import flag

INPUT_HELP = "a file, folder or glob: HDF5, Parquet, CSV, Arrow, Delta, Stata, SPSS, SAS or Excel"
_NOTES = {Section.TEXT: "Needed only where a file is ambiguous."}


class _Once(argparse.Action):
    """Refuses a second value, which would silently take the place of the first."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        first = getattr(namespace, self.dest)
        if first not in (None, value):
            what = "column" if self.metavar == "COL" else "value"
            parser.error(f"{flag} takes one {what}, but was given {first!r} and {value!r}")
        setattr(namespace, self.dest, value)


_BY_ARITY: dict[Arity, dict[str, Any]] = {
    Arity.SWITCH: {"action": "store_true"},
    Arity.ONE: {},
    Arity.ONCE: {"action": _Once},
    Arity.OPTIONAL: {"nargs": "?", "const": True},
    Arity.PAIR: {"nargs": 2},
    Arity.REPEATED: {"action": "append"},
    Arity.SEVERAL: {"nargs": "+", "action": "extend"},
}


def add_sections(parser: argparse.ArgumentParser) -> dict[Section, Any]:
    """Give `--help` its headings. One that gets no flag is not shown."""
    return {
        section: parser.add_argument_group(section.value, _NOTES.get(section))
        for section in Section
        if section is not Section.GENERAL
    }


def add_flags(
    parser: argparse.ArgumentParser,
    command: Command,
    sections: Mapping[Section, Any] | None = None,
    **reworded: Mapping[str, str],
) -> None:
    """Add a flag for each option of `command`, under its heading if that is among `sections`.

    `reworded` gives the `help` or `metavar` of options that read differently for this command.
    """
    for keyword in keywords_of(command):
        option = OPTIONS[keyword]
        holder = (sections or {}).get(option.section, parser)
        holder.add_argument(flag(keyword), **{**_settings(option), **reworded.get(keyword, {})})


def text_section(parser: argparse.ArgumentParser) -> dict[Section, Any]:
    """The one heading that a command with few flags needs."""
    return {Section.TEXT: parser.add_argument_group(Section.TEXT.value, _NOTES[Section.TEXT])}


def options_of(arguments: argparse.Namespace, command: Command) -> Options:
    """The checked options among a command's parsed arguments."""
    return parse_options({name: getattr(arguments, name) for name in keywords_of(command)})


def _settings(option: Option) -> dict[str, Any]:
    value = option.value
    # The count of threads is used before the options are checked, to set up the libraries.
    from_text = _thread_count if option.keyword == "threads" else value.from_text
    given = {"metavar": value.metavar, "type": from_text, "choices": value.choices}
    settings = {name: own for name, own in given.items() if own is not None}
    return {"help": option.help, **_BY_ARITY[value.arity], **settings}


def _thread_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, not {text}")
    return int(text)
