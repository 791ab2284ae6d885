"""Expanding what the user typed (folders, globs, HDF5 groups, `{rank}`) into a list of files.

It also keeps the list honest: no file may change during a run, and no output may pass for input.
"""

from __future__ import annotations

import fnmatch
import glob
import os
import platform
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.readers.formats import SUFFIXES, Format, suffix_of
from mpi_impute.io.readers.input_file import InputFile, folder_keys, unify_keys
from mpi_impute.io.readers.names import listed, natural_key
from mpi_impute.phrases import flag, for_shell

RANK = "{rank}"
# This file lies in a folder only while its old partitions are being exchanged for new ones.
UNFINISHED = ".unfinished"
_DELTA_LOG = "_delta_log"
# These table formats keep superseded files beside the current ones. The values identify them.
_UNREAD_LOGS = {"a Hudi": ".hoodie", "an Iceberg": "metadata/snap-*.avro"}
# Beside files of these formats, a workbook or the like is taken for a codebook, and is not read.
_BULK_FORMATS = (Format.HDF5, Format.PARQUET, Format.CSV)
_OUTPUT_ATTRIBUTE = "user.mpi_impute.output"  # This extended attribute marks a file that we wrote.
_PROCESS = os.urandom(8)


@dataclass(frozen=True, slots=True)
class _Stamp:
    """A file's state when it was found. Replacing the file changes its inode, if nothing else."""

    inode: int
    size: int
    modified: int
    taken_by: bytes = _PROCESS

    @classmethod
    def of(cls, path: Path) -> _Stamp:
        status = path.stat()
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


def expand(inputs: Sequence[str]) -> tuple[list[InputFile], list[Notice]]:
    """Return all the files that the inputs name, in natural order, and any warnings."""
    files: list[InputFile] = []
    notices: list[Notice] = []
    named: list[Path] = []
    unnamed: set[Path] = set()  # These came from a folder or a glob.
    for text in inputs:
        paths, group, folder = _matches(text)
        if not paths:
            raise InputError(_not_found(text))
        named.append(folder)
        for path in paths:
            if path.is_dir() and (in_table := _delta_files(path)) is not None:
                files += in_table
                continue
            found = _folder(path, notices) if path.is_dir() else [path]
            files += [InputFile(file, group) for file in found]
            if path.is_dir() or glob.has_magic(text):
                unnamed.update(found)
    if not files:
        raise InputError(f"{inputs[0]} is in a Delta table, and holds none of its current rows")
    for file in files:
        if not file.path.is_file():
            raise InputError(
                f"{file.path} is a pipe, a device or a broken link, and the input is read more "
                "than once; save it to a file first"
            )
    files = _without_outputs(files, unnamed, notices)
    files = [replace(file, stamp=_Stamp.of(file.path)) for file in files]
    refuse_repeats([identity(file) for file in files])
    files = _with_keys(files, Path(os.path.commonpath([*map(_absolute, named)])))
    if len(files) > 1 or files[0].path != Path(inputs[0]):  # a file named alone is read as is
        files = _current(files)
    settled = unify_keys([file.keys for file in files])
    files = [replace(file, keys=own) for file, own in zip(files, settled, strict=True)]
    return sorted(files, key=lambda file: natural_key(file.name)), notices


def check_unchanged(files: Iterable[InputFile]) -> None:
    """Refuse to go on if a file that this rank found has since been changed, replaced or removed.

    Each file is checked by one rank, since hosts may see a shared file's state differently.
    """
    for file in files:
        if file.stamp.taken_by == _PROCESS:
            stamp = None
            with suppress(FileNotFoundError, NotADirectoryError):
                stamp = _Stamp.of(file.path)
            if stamp != file.stamp:
                raise _changed(file)


@contextmanager
def blaming_changes(files: Sequence[InputFile]) -> Iterator[None]:
    """If the block fails and a file has changed, report that: the failure is only its symptom."""
    try:
        yield
    except Exception:
        check_unchanged(files)
        for file in files:
            with suppress(OSError):  # Another rank's file may be out of this one's sight.
                now = _Stamp.of(file.path)
                if (now.size, now.modified) != (file.stamp.size, file.stamp.modified):
                    raise _changed(file) from None
        raise


def mark_as_output(path: Path) -> None:
    """Mark a file that we have just written, where its file system has extended attributes."""
    with suppress(AttributeError, OSError):
        os.setxattr(path, _OUTPUT_ATTRIBUTE, _mark_of(path))


def refuse_as_later_input(name: str | os.PathLike[str], file: Path, inputs: Sequence[str]) -> None:
    """Refuse the output `name` if the same inputs would take in its `file` in the next run."""
    if file.exists() and not _is_output(file):
        return  # If it matches, it is an input already, and `check_output` will say that.
    numbers = re.findall(r"\d+", str(file))  # Any of these may be some rank's.
    for text in inputs:
        forms = [text.replace(RANK, number) for number in numbers] if RANK in text else [text]
        if any(_would_match(form, file) for form in forms):
            raise InputError(
                f"{os.fspath(name)} would be read as part of the input {text} in the next run; "
                "write it somewhere else"
            )


def for_rank(inputs: Sequence[str], rank: int) -> list[str]:
    return [text.replace(RANK, str(rank)) for text in inputs]


def first_existing(inputs: Sequence[str]) -> Path | None:
    return next((path for text in inputs for path in _matches(text)[0]), None)


def identity(file: InputFile) -> tuple[Hashable, str]:
    """Return a key that is the same under any of a file's names, and the name that it has here."""
    status = file.path.stat()
    return (platform.node(), status.st_dev, status.st_ino, file.group or "/"), file.name


def refuse_repeats(identities: Iterable[tuple[Hashable, str]]) -> None:
    seen: dict[Hashable, str] = {}
    for key, name in identities:
        if key in seen:
            alias = "" if seen[key] == name else f", once as {seen[key]}"
            raise InputError(f"{name} is given twice{alias}, so its rows would count twice")
        seen[key] = name


def _changed(file: InputFile) -> InputError:
    return InputError(
        f"{file.path} has changed while it was being read, so nothing was written; run again "
        "when the input is complete"
    )


def _mark_of(path: Path) -> bytes:
    """A mark holds only for as long as the file is as we wrote it."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def _is_output(path: Path) -> bool:
    with suppress(AttributeError, OSError):
        return os.getxattr(path, _OUTPUT_ATTRIBUTE) == _mark_of(path)
    return False


def _without_outputs(
    files: list[InputFile], unnamed: set[Path], notices: list[Notice]
) -> list[InputFile]:
    """Pass over our own outputs among other files, or only warn of those that were named."""
    outputs = [file.path for file in files if _is_output(file.path)]
    if len(outputs) == len(files):
        return files
    skipped = unnamed.intersection(outputs)
    for paths, outcome in (
        (skipped, "output that mpi-impute wrote, which was not read; to read it, name it"),
        (
            set(outputs) - skipped,
            "output that mpi-impute wrote, which was read along with the other files",
        ),
    ):
        if paths:
            names = listed(sorted(map(str, paths)), 5)
            notices.append(Notice("output_among_inputs", f"{names}: {outcome}."))
    return [file for file in files if file.path not in skipped]


def _would_match(text: str, file: Path) -> bool:
    """Whether a file that does not exist yet would be among those that an input stands for."""
    pattern = Path(os.path.expanduser(text))  # noqa: PTH111
    is_table = suffix_of(file) in SUFFIXES
    if pattern.exists() and not pattern.is_dir():
        return False
    if pattern.is_dir():
        wanted = [*map(glob.escape, pattern.resolve().parts)]
    else:
        fixed = [*takewhile(lambda part: not glob.has_magic(part), pattern.parts)]
        wanted = [*map(glob.escape, Path(*fixed).resolve().parts), *pattern.parts[len(fixed) :]]
    place = file.parent.resolve() / file.name
    if _fits(place.parts, wanted):
        return True
    # Or the input stands for a folder, which `_walk` would follow down to the file.
    for folder in place.parents if is_table and not _is_hidden(file.name) else ():
        if _fits(folder.parts, wanted):
            return True
        if _is_hidden(folder.name) or not _is_walked(folder):
            break
    return False


def _fits(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a path matches a glob, both given as their parts."""
    if not parts or not pattern:
        return not parts and not pattern
    is_shown = not _is_hidden(parts[0]) or _is_hidden(pattern[0])
    if pattern[0] == "**":
        rest = parts[1:]
        return _fits(parts, pattern[1:]) or (
            is_shown and (_fits(rest, pattern) or _fits(rest, pattern[1:]))
        )
    return is_shown and fnmatch.fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:])


def _is_walked(folder: Path) -> bool:
    """Whether a subfolder is part of its parent's table, as year=2020 and part.parquet are."""
    return "=" in folder.name or suffix_of(folder) in SUFFIXES


def _matches(text: str) -> tuple[list[Path], str | None, Path]:
    """Return the paths and the group in `path:/group`, and the deepest folder that it spells out.

    A path that exists as it is typed is never split at a colon or taken as a glob.
    """
    readings: list[tuple[str, str | None]] = [(text, None)]
    readings += [
        (text[: colon.start()], "/" + text[colon.end() :].strip("/"))
        for colon in re.finditer(":", text)
    ]
    for pattern, group in readings if text else ():
        path = Path(os.path.expanduser(pattern))  # noqa: PTH111  (Path's fails on ~$book.xlsx)
        if pattern and os.path.exists(path):  # noqa: PTH110  (and this one on a long name)
            return [path], group, path if path.is_dir() else path.parent
        if pattern and (paths := _globbed(path)):
            return paths, group, Path(*takewhile(lambda part: not glob.has_magic(part), path.parts))
    return [], None, Path()


def _globbed(pattern: Path) -> list[Path]:
    """Return a glob's matches, without hidden ones and without folders that hold other matches."""
    asked = [part for part in pattern.parts if _is_hidden(part)]

    def is_shown(name: str) -> bool:
        return (
            not _is_hidden(name)
            or any(fnmatch.fnmatchcase(name, part) for part in asked)
            or name in pattern.parts
        )

    found = map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207
    shown = {path for path in found if all(map(is_shown, path.parts))}
    if pattern.name == "**":  # every file, however deep
        return sorted(path for path in shown if path.is_file())
    return sorted(shown - {folder for path in shown for folder in path.parents})


def _is_hidden(name: str) -> bool:
    """Whether a name is one under which writers keep notes, locks or unfinished work."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _not_found(text: str) -> str:
    if "://" in text:
        return f"{text} is an address, and only local files are read; download it first"
    return f"no file matches {text}" if glob.has_magic(text) else f"{text}: no such file or folder"


def _delta_files(folder: Path) -> list[InputFile] | None:
    """Return the files in a folder that a Delta table's log lists, whatever their names."""
    if (table := _log_keeper(_absolute(folder), {})) is None:
        return None
    from mpi_impute.io.readers.delta import live_files

    home = folder.resolve()
    files = []
    for path, view in live_files(table).items():
        if path.is_relative_to(home):
            files.append(InputFile(folder / path.relative_to(home), delta=view))
        elif home == table.resolve():  # A shallow clone has files in the table that it copies.
            files.append(InputFile(path, delta=view))
    return files


def _folder(folder: Path, notices: list[Notice]) -> list[Path]:
    """Return the data files in a folder, and warn of the files that are passed over."""
    if (folder / UNFINISHED).exists():
        raise InputError(
            f"{folder} was left half written; write it again, with {flag('overwrite', True)}"
        )
    found = list(_walk(folder))
    formats = {path: SUFFIXES[suffix_of(path)] for path in found if suffix_of(path) in SUFFIXES}
    tables = [path for path in formats if formats[path] in _BULK_FORMATS] or list(formats)
    if not tables:
        raise InputError(
            f"{folder} holds no .h5, .parquet or .csv file, nor another known kind; name its files "
            f"with a glob, as in {for_shell(f'{folder}/*.txt')}"
        )
    if len(kinds := dict.fromkeys(formats[path].value for path in tables)) > 1:
        raise InputError(
            f"{folder} holds both {' and '.join(kinds)} files, which may be the same rows twice; "
            f"choose with a glob, as in {for_shell(f'{folder}/*{tables[0].suffix}')}"
        )
    if others := sorted(path.name for path in set(found).difference(tables)):
        notices.append(Notice("skipped_files", f"Not read in {folder}: {listed(others, 5)}."))
    return tables


def _walk(folder: Path) -> Iterator[Path]:
    try:
        entries = sorted(path for path in folder.iterdir() if not _is_hidden(path.name))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None
    for path in entries:
        if path.is_dir() and _is_walked(path):
            yield from _walk(path)
        else:
            yield path


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100  (links keep their own names)


def _with_keys(files: list[InputFile], top: Path) -> list[InputFile]:
    """Give each file the partition keys (year=2020) of its folders below `top`."""
    below = (_absolute(file.path).parent.parts[len(top.parts) :] for file in files)
    return [
        f if f.delta else replace(f, keys=folder_keys(parts))
        for f, parts in zip(files, below, strict=True)
    ]


def _log_keeper(folder: Path, known: dict[Path, Path | None]) -> Path | None:
    """Return the root of the Delta table that a folder belongs to, or None."""
    if folder not in known:
        for what, sign in _UNREAD_LOGS.items():
            if glob.glob(sign, root_dir=folder):  # noqa: PTH207
                raise InputError(
                    f"{folder} is {what} table, whose files hold old rows as well as current "
                    "ones; export it as Parquet"
                )
        if os.path.isdir(folder / _DELTA_LOG):  # noqa: PTH112  (false where it may not be seen)
            known[folder] = folder
        else:
            known[folder] = _log_keeper(folder.parent, known) if folder.name else None
    return known[folder]


def _current(files: list[InputFile]) -> list[InputFile]:
    """Drop the Parquet files that are no part of their Delta table's latest version."""
    known: dict[Path, Path | None] = {}
    by_table: dict[Path | None, list[InputFile]] = {}
    for file in files:
        may_be_parquet = SUFFIXES.get(suffix_of(file.path), Format.PARQUET) is Format.PARQUET
        table = (
            _log_keeper(_absolute(file.path).parent, known)
            if may_be_parquet and not file.delta
            else None
        )
        by_table.setdefault(table, []).append(file)
    current = by_table.pop(None, [])
    for table, candidates in by_table.items():
        assert table is not None
        from mpi_impute.io.readers.delta import live_files

        views = live_files(table)
        found = ((file, views.get(file.path.resolve())) for file in candidates)
        live = [replace(file, keys=(), delta=view) for file, view in found if view]
        if not live and not current:
            raise InputError(f"{table} is a Delta table, and has no current rows in those files")
        current += live
    return current
