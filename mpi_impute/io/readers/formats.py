"""The formats that are read, and their detection from a file's first bytes."""

from __future__ import annotations

import importlib
import re
import zipfile
from enum import Enum
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from mpi_impute.errors import InputError

FORMAT_VERSION = 1  # of the files that this program writes; see docs/formats.md


class Format(Enum):
    HDF5 = "HDF5"
    PARQUET = "Parquet"
    CSV = "CSV"
    ARROW = "Arrow"
    STATA = "Stata"
    SPSS = "SPSS"
    SAS = "SAS"
    SPREADSHEET = "spreadsheet"
    DELTA = "Delta"

    def takes(self, option: str) -> bool:
        """Whether a flag such as --encoding means anything for this format."""
        return self is Format.CSV or option in _OPTIONS.get(self, ())


SUFFIXES = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".nc", ".nc4", ".mat"), Format.HDF5),
    **dict.fromkeys((".parquet", ".parq", ".pq"), Format.PARQUET),
    **dict.fromkeys((".csv", ".tsv", ".tab"), Format.CSV),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), Format.ARROW),
    ".dta": Format.STATA,
    **dict.fromkeys((".sav", ".zsav", ".por"), Format.SPSS),
    **dict.fromkeys((".sas7bdat", ".xpt", ".xport"), Format.SAS),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), Format.SPREADSHEET),
}
_SIGNATURES = {
    Format.PARQUET: rb"PAR1(\x15|.*\0)",
    Format.ARROW: rb"ARROW1\0\0|FEA1.*\0|\xff{4}...\0",
    # Before version 13: the release, the byte order, and 1.
    Format.STATA: rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01",
    Format.SPSS: rb"\$FL[23]|.{,500}SPSS PORT FILE.*SPSSPORT",
    Format.SAS: rb"HEADER RECORD\*{7}LIB|\0{12}\xc2\xea\x81\x60",
    Format.SPREADSHEET: rb"\xd0\xcf\x11\xe0",
}
_OPTIONS = {
    **dict.fromkeys((Format.STATA, Format.SPSS, Format.SAS), ("encoding",)),
    Format.SPREADSHEET: ("decimal", "dates"),
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_WORKBOOK_MEMBERS = {"workbook.xml", "workbook.bin", "content.xml"}
# How SPSS and Parquet start a file that is encrypted.
_ENCRYPTED = re.compile(rb".{8}ENCRYPTED(SAV|SPS|SPV)|PARE.*\0", re.DOTALL)

# What a format that is not read is called, how its files start, their suffixes, and the way out.
_FOREIGN: list[tuple[str, tuple[bytes, ...], tuple[str, ...], str]] = [
    (
        "JSON",
        (b'{"', b"[{", b"{\n", b"[\n"),
        (".json", ".jsonl"),
        "convert it in Python with pandas.read_json(path).to_parquet('table.parquet')",
    ),
    ("an R data file", (), (".rds", ".rda", ".rdata"), "save it from R with write.csv"),
    ("a pickle", (), (".pkl", ".pickle"), "load it in Python and save it with to_parquet"),
    ("a NumPy file", (b"\x93NUMPY",), (".npz",), "load it and call mpi_impute.estimate(X, y)"),
    ("an SQLite database", (b"SQLite format",), (), "export the table as CSV"),
    ("a web page or XML", (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"), (), "export CSV"),
    ("a MATLAB file older than v7.3", (b"MATLAB 5.0",), (), "save it again with -v7.3"),
    ("classic netCDF", (b"CDF\1", b"CDF\2", b"CDF\5"), (), "convert it with nccopy -k nc4"),
    ("an HDF4 file", (b"\x0e\x03\x13\x01",), (), "convert it with h4toh5"),
    ("a SAS CPORT file", (b"**COMPRESSED**",), (), "export it with SAS's XPORT engine"),
    ("a Git LFS pointer", (b"version https://git-lfs",), (), "fetch the data with git lfs pull"),
    ("an archive", (b"7z\xbc\xaf", b"Rar!"), (".tar", ".tgz"), "unpack it first"),
]


def suffix_of(path: Path) -> str:
    """Return the suffix that names the format, ignoring one that names a compression."""
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def detect(path: Path, name: str) -> Format:
    """Return a file's format, or say what the file is and how to convert it."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
            if found := _by_content(file, head):
                return found
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    if not head:
        raise InputError(f"{name} is empty")
    if _ENCRYPTED.match(head):
        raise InputError(f"{name} is encrypted; save a copy without a password")
    suffix = suffix_of(path)
    for what, signatures, suffixes, remedy in _FOREIGN:
        if head.startswith(signatures) or suffix in suffixes:
            raise InputError(f"{name} is {what}, which is not read; {remedy}")
    expected = SUFFIXES.get(suffix, Format.CSV)
    # Many programs export delimited text under the name .xls.
    if expected is Format.CSV or (path.suffix.lower() == ".xls" and b"\n" in head):
        return Format.CSV
    is_packed = suffix != path.suffix.lower()
    cause = "compressed as a whole; unpack it first" if is_packed else "truncated or misnamed"
    raise InputError(f"{name} does not start as {expected.value} files do: it is {cause}")


def refuse_packed(head: bytes, name: str) -> None:
    """Refuse a compressed file whose first unpacked bytes are those of a format other than text."""
    inside = Format.HDF5 if head.startswith(_HDF5_SIGNATURE) else _by_signature(head)
    if inside is not None or head.startswith(b"PK\3\4"):
        what = f"a {inside.value} file" if inside else "a workbook or another archive"
        raise InputError(f"{name} holds {what}, and only text is read packed; unpack it first")


def library(module: str, what: str) -> ModuleType:
    """Import an optional library. `what` starts the error message if it is not installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{what}, and reading it needs {module}; run pip install ".[formats]" '
            "in mpi-impute's folder"
        ) from None


def _by_content(file: BinaryIO, head: bytes) -> Format | None:
    # MATLAB and others put a block of their own, of 512 bytes times a power of 2, before HDF5.
    for offset in (0, *(512 << power for power in range(32))):
        file.seek(offset)
        if not (found := file.read(len(_HDF5_SIGNATURE))):
            break
        if found == _HDF5_SIGNATURE:
            return Format.HDF5
    if head.startswith(b"PK\3\4") and _is_workbook(file):
        return Format.SPREADSHEET
    return _by_signature(head)


def _by_signature(head: bytes) -> Format | None:
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, head, re.S)), None)


def _is_workbook(file: BinaryIO) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            members = {name.rpartition("/")[2].lower() for name in archive.namelist()}
            return not _WORKBOOK_MEMBERS.isdisjoint(members)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
