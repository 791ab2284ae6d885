"""The flags that say how a CSV file is written, for the commands that read one."""

from __future__ import annotations

import argparse


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("CSV input", "Needed only where a file is ambiguous.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    group.add_argument("--delimiter", metavar="CHAR", help="between the fields; or tab, or space")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    group.add_argument("--dates", choices=("dmy", "mdy"), help="the order in 01/02/2024")
