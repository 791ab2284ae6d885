"""`mpi-impute doctor`: what this installation is, and what to do about anything wrong."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from mpi_impute.cli.display import write_out
from mpi_impute.cli.flags import add_flags
from mpi_impute.errors import EstimationError
from mpi_impute.options import Command

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "check the installation; start it as you would start a job"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, Command.DOCTOR)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.cli.checkups import Level, examine

    findings = examine(comm, arguments.threads)
    if not comm.is_root:
        return
    width = max(len(finding.topic) for finding in findings)
    lines = []
    for finding in findings:
        lines.append(f"{finding.level.value:<8}{finding.topic:<{width}}  {finding.text}")
        if finding.remedy:
            lines.append(f"{'':<{8 + width}}  -> {finding.remedy}")
    write_out("\n".join(lines) + "\n")
    if broken := dict.fromkeys(f.topic for f in findings if f.level is Level.PROBLEM):
        raise EstimationError(f"jobs will fail until this is put right: {', '.join(broken)}.")
