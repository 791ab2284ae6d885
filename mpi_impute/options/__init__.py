"""One table of options, from which the flags, the checks and the lists of columns follow.

To add an option, add a field to `Options` in table.py. If Python offers it too, add it to the
signatures and the docstring in api.py; a test holds those to the table. This package loads no
NumPy, since `--help` needs it.
"""

from mpi_impute.options.checks import parse_options
from mpi_impute.options.option import Command, Option, ReadAs, Section
from mpi_impute.options.table import MAX_DRAWS, OPTIONS, SIEVE_METHODS, Options, keywords_of

__all__ = [
    "MAX_DRAWS",
    "OPTIONS",
    "SIEVE_METHODS",
    "Command",
    "Option",
    "Options",
    "ReadAs",
    "Section",
    "keywords_of",
    "parse_options",
]
