"""What the table says of each option: who takes it, what it needs and what it goes with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, Flag, auto

from mpi_impute.options.values import Arity, Value
from mpi_impute.phrases import flag


class Command(Flag):
    """The commands, each of which is the module of that name in `mpi_impute.cli`."""

    DESCRIBE = auto()
    ESTIMATE = auto()
    PREDICT = auto()
    SIMULATE = auto()
    PARTITION = auto()
    STUDY = auto()
    DOCTOR = auto()


class Section(Enum):
    """The headings of `--help`, in order."""

    GENERAL = "options"
    COLUMNS = "rows and columns"
    ESTIMANDS = "what else to estimate"
    DESIGN = "survey design"
    METHOD = "method"
    OUTPUT = "output"
    COMPLETED = "completed data"
    TEXT = "text input"


class Methods(Enum):
    """The estimators that can honour an option. Any other refuses it."""

    ALL = auto()
    SIEVES = auto()  # sdi and sieve
    OWN_SIEVES = auto()  # sdi and sieve, but not by the paper's rules
    ADAPTIVE = auto()  # any method that has the adaptive basis


class ReadAs(Enum):
    """How to read a column that a file declares as codes with labels."""

    LEVELS = auto()
    NUMBERS = auto()


@dataclass(frozen=True, slots=True)
class Option:
    """One row of the table of options."""

    keyword: str
    section: Section
    value: Value
    help: str
    commands: Command = Command.ESTIMATE

    # What the option goes with. `parse_options` enforces these before any data is read.
    methods: Methods = Methods.ALL
    needs: tuple[str, ...] = ()  # options that must be given with it
    adds_to: str | None = None  # the option whose output file it extends
    clashes: Mapping[str, str] = field(default_factory=dict)  # other options, each with the reason
    needs_fixed_c: bool = False  # DWCV, which `c="auto"` asks for, cannot allow for it
    needs_numbers: bool = False  # it means nothing for a response of levels

    # For an option that names columns of the input.
    read_as: ReadAs | None = None
    may_be_response: bool = True

    is_echoed: bool = False  # the result holds its value under the same key

    @property
    def name(self) -> str:
        """The option as a message should name it to the present caller."""
        return flag(self.keyword, True if self.value.arity is Arity.SWITCH else None)

    @property
    def decides_result(self) -> bool:
        """Whether it can change an estimate, and not just what is written or how fast."""
        return self.section not in (Section.GENERAL, Section.OUTPUT, Section.COMPLETED)
