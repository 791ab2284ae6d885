"""Output paths: checked before the work starts, and never left half written.

Each output is written in a hidden folder beside its place, and a `Publication` then gives all of a
run's outputs their names together. So a reader sees the old outputs or the new ones, and a run that
fails at any point leaves the old ones as they were.
"""

from __future__ import annotations

import errno
import os
import re
import shutil
import subprocess
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from mpi_impute.errors import InputError
from mpi_impute.phrases import flag

PathLike = str | os.PathLike[str]

_PARTITION = re.compile(r"part-\d+\.h5")
_TABLE_PART = re.compile(r"part-\d+\.parquet")
# It waits until the pipe from its parent closes, as it does however the parent ends.
_JANITOR = 'trap "" HUP INT TERM; read -r _; rm -rf -- "$1"'

_unfinished: set[Path] = set()
_undoing: list[Callable[[], None]] = []  # These steps take back a publication that is under way.
_publishing = threading.RLock()  # A thread that ends the process waits for a renaming to finish.


@dataclass(frozen=True, slots=True)
class _Staged:
    name: PathLike  # This is as the user gave it.
    target: Path
    temporary: Path
    overwrite: bool


class Publication:
    """Outputs that appear together, or not at all.

    Write each inside `writing`, and then call `publish`. If the publication's own block ends in an
    error, even after `publish`, the new outputs go and the old ones come back. With `is_guarded`, a
    small process stands by to remove the temporary files should this one be killed outright.
    """

    def __init__(self, is_guarded: bool = False) -> None:
        self._is_guarded = is_guarded
        self._staged: list[_Staged] = []
        self._undo: list[Callable[[], None]] = []
        self._scratch = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        with _publishing:
            _undoing[:] = [step for step in _undoing if step not in self._undo]
            if kind is not None:
                _take_back(self._undo)
        self._scratch.close()

    @contextmanager
    def writing(self, path: PathLike, overwrite: bool) -> Iterator[Path]:
        """Yield the path at which to make the file, or the folder, that will become `path`."""
        if _is_stream(Path(path)):  # /dev/stdout is written to, and not replaced.
            with naming(path, Path(path)):
                yield Path(path)
            return
        target = Path(path).resolve()  # A link stays a link.
        staging = self._scratch.enter_context(scratch(target.parent, self._is_guarded))
        with naming(path, staging):
            staging.mkdir()
            temporary = staging / (Path(path).name if Path(path).suffix else target.name)
            yield temporary
        self._staged.append(_Staged(path, target, temporary, overwrite))

    def publish(self) -> None:
        """Give each output its name. One that may not overwrite is refused if the name is taken."""
        with _publishing:
            # Of two jobs with the same outputs, the loser must be known before it replaces any.
            for output in sorted(self._staged, key=lambda output: output.overwrite):
                with naming(output.name, output.target.parent):
                    if output.overwrite and output.target.exists():
                        self._replace(output)
                    else:
                        self._create(output)

    def _create(self, output: _Staged) -> None:
        try:
            _rename_exclusively(output.temporary, output.target)
        except FileExistsError:
            if not output.overwrite:
                raise taken_meanwhile(output.name) from None
            self._replace(output)
        else:
            self._on_failure(partial(_remove, output.target))

    def _replace(self, output: _Staged) -> None:
        target = output.target
        old = self._scratch.enter_context(scratch(target.parent))
        shutil.copymode(target, output.temporary)
        self._on_failure(partial(_put_back, old, target))
        try:
            os.link(target, old)  # With a second link to the old file, its name is never vacant.
        except OSError:  # It is a folder, or the file system has no hard links.
            target.rename(old)
        output.temporary.replace(target)

    def _on_failure(self, step: Callable[[], None]) -> None:
        self._undo.append(step)
        _undoing.append(step)


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    with Publication() as publication:
        with publication.writing(path, overwrite) as temporary:
            yield temporary
        publication.publish()


def taken_meanwhile(path: PathLike) -> InputError:
    return InputError(
        f"{os.fspath(path)} was written by another job while this one ran, and is left as it is; "
        f"give {flag('overwrite', True)}, or another name"
    )


def check_output(
    path: PathLike,
    *,
    inputs: Iterable[Path] = (),
    overwrite: bool,
    folder: bool = False,
) -> None:
    """Refuse an output that is an input, would replace data unasked, or cannot be written."""
    path = Path(path)
    try:
        if _is_stream(path) and not folder:
            return
        if path.exists() and path.is_dir() != folder:
            found, wanted = ("file", "folder") if folder else ("folder", "file")
            raise InputError(f"{path} is a {found}, and the output is a {wanted}")
        replaced = partitions_in(path) if folder else [path] if path.exists() else []
        _refuse_inputs(path, replaced, inputs)
        if replaced and not overwrite:
            state = "already holds partitions" if folder else "already exists"
            raise InputError(f"{path} {state}; give {flag('overwrite', True)}, or another name")
        if any(not os.access(old, os.W_OK) for old in replaced):
            raise InputError(f"{path} cannot be written: it is read-only")
        _try_writing(path, folder)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None


def check_table_folder(path: PathLike, *, inputs: Iterable[Path] = (), overwrite: bool) -> None:
    """As `check_output`, for a folder of Parquet files, which is replaced whole."""
    folder, name = Path(path), os.fspath(path)
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, and the output is a folder")
        held = sorted(folder.iterdir()) if folder.exists() else []
        _refuse_inputs(folder, held, inputs)
        if others := [own.name for own in held if not _TABLE_PART.fullmatch(own.name)]:
            raise InputError(
                f"{name} holds {others[0]!r}, which is no part of a table that was written there; "
                "give a new folder"
            )
        if held and not overwrite:
            raise InputError(
                f"{name} already exists; give {flag('overwrite', True)}, or another name"
            )
        if os.path.ismount(folder.resolve()) or folder.resolve() == Path.cwd():
            raise InputError(f"{name} cannot be replaced as a whole; give a new folder inside it")
        if held and not os.access(folder, os.W_OK):
            raise InputError(f"{name} cannot be written: it is read-only")
        _try_writing(folder, folder=False)
    except OSError as error:
        raise InputError(f"{name} cannot be written: {error.strerror}") from None


def check_room(path: Path, n_bytes: int) -> None:
    """Refuse an output that the disk cannot hold."""
    free = shutil.disk_usage(_nearest_existing(path)).free
    if n_bytes > free > 0:  # Some network file systems report no size at all.
        raise InputError(
            f"{path} would take {n_bytes / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free"
        )


def partitions_in(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in found if _PARTITION.fullmatch(path.name))


@contextmanager
def scratch(folder: Path, is_guarded: bool = False) -> Iterator[Path]:
    """Yield a hidden, unused path in `folder`, and remove whatever is left there afterwards."""
    path = folder / f".mpi-impute-{os.urandom(6).hex()}"
    with ExitStack() as stack:
        if is_guarded:
            with suppress(OSError, MemoryError):  # The output matters more than its guard.
                stack.enter_context(_start_janitor(path))
        stack.enter_context(removed_on_signal(path))
        stack.callback(_remove, path)
        yield path


@contextmanager
def removed_on_signal(path: Path) -> Iterator[None]:
    """Have `remove_unfinished` remove this path, while the block runs."""
    is_new = path not in _unfinished
    _unfinished.add(path)
    try:
        yield
    finally:
        if is_new:
            _unfinished.discard(path)


@contextmanager
def naming(path: PathLike, temporary: Path) -> Iterator[None]:
    """Make a failure to write, such as a full disk, name the output and not its stand-in."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and not str(error.filename).startswith(str(temporary)):
            raise
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, os.fspath(path)) from None


def remove_unfinished() -> None:
    """Delete this process's temporary outputs. For a signal handler, which unwinds nothing."""
    with _publishing:
        _take_back(_undoing)
        for path in list(_unfinished):
            _remove(path)


def _start_janitor(path: Path) -> ExitStack:
    """Start a process that removes `path` if this one dies, as by SIGKILL for want of memory.

    It has a session of its own, since a launcher kills a rank's whole process group. It shares
    standard error, so that whoever reads that to its end also waits for the removal.
    """
    janitor = subprocess.Popen(
        ["/bin/sh", "-c", _JANITOR, "mpi-impute-janitor", path],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    dismissal = ExitStack()
    dismissal.enter_context(janitor)
    dismissal.callback(janitor.kill)
    return dismissal


def _rename_exclusively(temporary: Path, target: Path) -> None:
    """Rename, or raise FileExistsError. The test and the renaming are one step, even over NFS."""
    if temporary.is_dir():
        try:
            temporary.rename(target)  # This replaces nothing but an empty folder.
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.ENOTDIR):
                raise FileExistsError from None
            raise
        return
    try:
        os.link(temporary, target)
    except FileExistsError:
        raise
    except OSError:  # The file system has no hard links, so an empty file reserves the name.
        target.touch(exist_ok=False)
        temporary.replace(target)


def _take_back(steps: list[Callable[[], None]]) -> None:
    while steps:
        with suppress(OSError):
            steps.pop()()


def _put_back(old: Path, target: Path) -> None:
    if old.is_dir():
        _remove(target)
    old.replace(target)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo() or path == Path("/dev/stdout")


def _refuse_inputs(path: Path, replaced: list[Path], inputs: Iterable[Path]) -> None:
    def identity(file: Path) -> tuple[int, int]:
        status = file.stat()
        return status.st_dev, status.st_ino

    doomed = {identity(old) for old in replaced if old.exists()}
    for source in map(Path, inputs) if doomed else ():
        if source.exists() and identity(source) in doomed:
            raise InputError(f"{path} would replace the input {source}; give another name")


def _nearest_existing(path: Path) -> Path:
    target = path.resolve()
    return next(place for place in (target, *target.parents) if place.exists())


def _try_writing(path: Path, folder: bool) -> None:
    """Make a file where the output will go. Permissions do not show read-only mounts or quotas."""
    home = _nearest_existing(path) if folder else path.resolve().parent
    if not home.exists():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}")
    with scratch(home) as probe:
        probe.touch()
