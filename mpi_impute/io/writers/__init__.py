"""Writing tables. Every output is made under a temporary name, and renamed when whole."""

from mpi_impute.io.writers.atomic import (
    Publication,
    atomic_path,
    check_output,
    check_room,
    remove_unfinished,
)
from mpi_impute.io.writers.partitions import block_ranges, write_partitions
from mpi_impute.io.writers.tables import check_table_format, write_table

__all__ = [
    "Publication",
    "atomic_path",
    "block_ranges",
    "check_output",
    "check_room",
    "check_table_format",
    "remove_unfinished",
    "write_partitions",
    "write_table",
]
