"""Keeping the results of finished stages, so that a job that was killed can resume.

A stage opts in with one line:

    sieve = kept("choosing the basis", lambda: choose_basis(table, samples), comm)

Its result may be made of this package's dataclasses and named tuples, arrays and plain data. It
must not depend on the number of ranks, and the stage must change nothing else that a later stage
reads. docs/formats.md describes the folder.
"""

from __future__ import annotations

import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, is_dataclass, replace
from hashlib import sha256
from operator import add
from pathlib import Path
from typing import Any, TypeVar

import mpi_impute
from mpi_impute import progress
from mpi_impute.errors import InputError
from mpi_impute.io.writers.atomic import PathLike, atomic_path, check_output
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

T = TypeVar("T")

FORMAT = "mpi-impute checkpoint"
FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"


@dataclass(frozen=True, slots=True)
class _Store:
    folder: Path
    job: str  # This is a digest of the manifest, which each stage's file repeats.
    check_input: Callable[[], None]
    prefix: str = ""  # The files of a stage's inner stages begin with its own name.
    counts: Counter[str] = field(default_factory=Counter)


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


def kept(name: str, compute: Callable[[], T], comm: Communicator | None = None) -> T:
    """Run the stage `name`, or return its result from the checkpoint of an earlier attempt.

    With `comm`, every rank must call this, and on resuming all get the result that the root had.
    Such stages come in the same order in every attempt, so those of one name are told apart by
    their numbers. Without `comm`, the stage is the work of whichever rank or thread calls this. Its
    name must then be unique within the stage of all ranks that it is part of.
    """
    store = _store.get()
    with progress.stage(name):
        if store is None:
            return compute()
        stem = store.prefix + re.sub(r"\W+", "-", name)
        store.counts[stem] += 1
        if comm is not None:
            return _kept_by_all(store, f"{stem}-{store.counts[stem]}", compute, comm)
        if store.counts[stem] > 1:  # The second would be given the result of the first.
            raise RuntimeError(f"two stages are named {name!r}")
        if (found := _load(store, stem)) is not None:
            return found[0]
        value = compute()
        _save(store, stem, [value])
        return value


@contextmanager
def keeping_in(
    folder: PathLike,
    options: Mapping[str, Any],
    data: str,
    check_input: Callable[[], None],
    comm: Communicator,
) -> Iterator[None]:
    """Keep the stages of the block in `folder`, and resume from those that are there.

    The folder is refused if it is that of other `options`, or of data with another digest.
    `check_input` raises if the input has changed, so that no mixture of two tables is kept.
    Every rank must call it.
    """
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": mpi_impute.__version__,
        "options": json.loads(json.dumps(options, default=str)),
        "data": data,
    }
    text = json.dumps(manifest, indent=2, sort_keys=True) + "\n"
    comm.on_root(_open, Path(folder), manifest, text)
    with _using(_Store(Path(folder), sha256(text.encode()).hexdigest(), check_input)):
        yield


def check_folder(folder: PathLike) -> None:
    """Refuse a folder that cannot be written, or that holds something other than a checkpoint."""
    path = Path(folder)
    check_output(path, overwrite=True, folder=True)
    names = [own.name for own in path.iterdir()] if path.is_dir() else []
    if MANIFEST not in names and any(not name.startswith(".") for name in names):
        raise InputError(
            f"{path} holds other files, and no checkpoint; give {flag('checkpoint')} a new folder"
        )


@contextmanager
def _using(store: _Store) -> Iterator[None]:
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def _open(folder: Path, manifest: Mapping[str, Any], text: str) -> None:
    path = folder / MANIFEST
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=False) as temporary:
            temporary.write_text(text, encoding="utf-8")
    elif (difference := _difference(path, manifest)) is not None:
        raise InputError(
            f"the checkpoint in {folder} {difference}; delete it, or give {flag('checkpoint')} "
            "another folder"
        )


def _difference(path: Path, ours: Mapping[str, Any]) -> str | None:
    """Say how the job whose manifest is at `path` differs from ours, if it does."""
    try:
        theirs = json.loads(path.read_text("utf-8"))
        if theirs["format"] != FORMAT or theirs["format_version"] != FORMAT_VERSION:
            return f"has format_version {theirs['format_version']}, and not {FORMAT_VERSION}"
        if theirs["version"] != ours["version"]:
            return f"was made by mpi-impute {theirs['version']}, and this is {ours['version']}"
        for keyword, value in ours["options"].items():
            if (earlier := theirs["options"].get(keyword)) != value:
                return (
                    f"is of another command, whose {flag(keyword)} was {earlier!r}, not {value!r}"
                )
        return None if theirs["data"] == ours["data"] else "is of an input that has since changed"
    except (AttributeError, KeyError, TypeError, ValueError):
        return f"is damaged: {MANIFEST} cannot be read"


def _kept_by_all(store: _Store, stem: str, compute: Callable[[], T], comm: Communicator) -> T:
    """The stage's traffic is kept too, so that the result counts that of the whole job."""
    found = comm.on_root(_load, store, stem)
    if found is not None:
        value, rounds, bytes_sent = found
        comm.rounds.update(rounds)
        if comm.is_root:
            comm.bytes_sent.update(bytes_sent)
        return value
    rounds_before, bytes_before = Counter(comm.rounds), Counter(comm.bytes_sent)
    with _using(replace(store, prefix=f"{stem}.")):
        value = compute()
    rounds = comm.rounds - rounds_before
    store.check_input()  # A rank may have files that the root cannot see.
    bytes_sent = comm.allreduce_by(comm.bytes_sent - bytes_before, add)
    if comm.is_root:
        _save(store, stem, [value, dict(rounds), dict(bytes_sent)])
    return value


def _load(store: _Store, stem: str) -> list[Any] | None:
    """What `_save` wrote, or None. A file that is damaged costs only its stage's time."""
    from mpi_impute.io import archive

    path = store.folder / f"{stem}.h5"
    if not path.exists():
        return None
    try:
        job, *found = archive.restore(path, _layout(), _PackageRecords())
    except InputError:
        return None
    return found if job == store.job else None


def _save(store: _Store, stem: str, values: list[Any]) -> None:
    from mpi_impute.io import archive

    store.check_input()
    if store.folder.is_dir():  # A rank that cannot see the folder keeps nothing.
        archive.save(
            [store.job, *values], store.folder / f"{stem}.h5", _layout(), _PackageRecords()
        )


def _layout() -> Any:
    from mpi_impute.io.archive import Layout

    return Layout(FORMAT, FORMAT_VERSION, "checkpoint", keeps_scalar_types=True)


class _PackageRecords:
    """Tags for this package's records, which are their own names.

    A saved model has explicit tags, as later versions must read it. A checkpoint is read only by
    the version that wrote it. A tag is looked up among the modules that are loaded already, so a
    file can make nothing but plain records, and imports nothing.
    """

    def tag_of(self, kind: type) -> tuple[str, Mapping[str, str]] | None:
        names = self._fields(kind)
        return None if names is None else (f"{kind.__module__}:{kind.__name__}", names)

    def class_of(self, tag: str) -> tuple[type, Mapping[str, str]]:
        module, _, name = tag.partition(":")
        kind = vars(sys.modules[module])[name]
        if (names := self._fields(kind)) is None:
            raise KeyError(tag)
        return kind, names

    @staticmethod
    def _fields(kind: Any) -> dict[str, str] | None:
        if not isinstance(kind, type) or not kind.__module__.startswith("mpi_impute."):
            return None
        if is_dataclass(kind):
            return {own.name: own.name for own in fields(kind) if own.init}
        if issubclass(kind, tuple):
            return {name: name for name in kind._fields}  # type: ignore[attr-defined]
        return None
