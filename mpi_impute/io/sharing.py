"""Dividing the first pass among the ranks: by file, and by byte range within a large CSV file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from itertools import accumulate, chain, pairwise
from typing import Any

from mpi_impute import progress
from mpi_impute.errors import InputError, Notice
from mpi_impute.io import paths
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.readers.formats import Format, detect, suffix_of
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.prose import LONG_CELL, find_prose
from mpi_impute.io.readers.schema import Part
from mpi_impute.io.readers.sources import OpenSources
from mpi_impute.io.readers.text_parsing.string_columns import with_parsed_strings
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

SPLIT_BYTES = 4 << 20  # a smaller file is left to one rank

ByteRanges = list[tuple[InputFile, range]]


def describe_shared(
    texts: list[str], readers: range, sources: OpenSources, options: ReadOptions, comm: Communicator
) -> tuple[list[Part], list[Notice]]:
    """Scan this rank's share of files that all the ranks can see. Every rank must call it.

    The `readers` divide the files' bytes evenly, so each mostly scans the rows that it will keep.
    """
    files, sizes, notices = comm.on_root(_sized, texts)
    edges = list(accumulate(sizes, initial=0))
    place = readers.index(comm.rank) if comm.rank in readers else -1
    cuts = [edges[-1] * edge // len(readers) for edge in range(len(readers) + 1)]
    low, high = (cuts[place], cuts[place + 1]) if place >= 0 else (0, 0)
    mine = []
    byte_ranges = ByteRanges()
    is_any_split = False
    for file, (start, stop) in zip(files, pairwise(edges), strict=True):
        if low <= (start + stop) // 2 < high:
            mine.append(file)
        if stop - start >= SPLIT_BYTES and any(start < cut < stop for cut in cuts):
            is_any_split = True
            if byte_range := range(max(low, start) - start, min(high, stop) - start):
                byte_ranges.append((file, byte_range))
    if not mine and place >= 0 and suffix_of(files[0].path) == ".parquet":
        # This rank would otherwise wait while another loads Arrow, and then load it too.
        import_module("mpi_impute.io.readers.parquet")
    work = sum(file.path.stat().st_size for file in mine) if not byte_ranges else high - low
    with progress.task("reading", work) as advance:
        report = _polling(advance, comm)
        scans = (
            _scan_byte_ranges(byte_ranges, mine, sources, options, report, comm)
            if is_any_split
            else {}
        )
        return [
            _describe(file, scans.get(file.name), sources, options, report) for file in mine
        ], notices


def describe_own(
    texts: list[str], readers: range, sources: OpenSources, options: ReadOptions, comm: Communicator
) -> tuple[list[Part], list[Notice]]:
    """Scan the files whose names hold this rank's number. Every rank must call it."""
    if shared := [text for text in texts if paths.RANK not in text]:
        raise InputError(f"{shared[0]} has no {paths.RANK} in it; give all inputs one, or none")
    if (beyond := paths.first_existing(paths.for_rank(texts, comm.size))) is not None:
        raise InputError(
            f"{beyond} would be left out, since there is no rank {comm.size}; "
            f"start more ranks, or name the files with * in place of {paths.RANK}"
        )
    own = paths.for_rank(texts, comm.rank)
    if comm.rank not in readers and (unread := paths.first_existing(own)) is not None:
        raise InputError(
            f"{unread} would be left out: with {flag('dedicated_root', True)} rank 0 reads no data"
        )
    files, sizes, notices = _sized(own) if comm.rank in readers else ([], [], [])
    identities = comm.allgather([paths.identity(file) for file in files])
    paths.refuse_repeats(chain.from_iterable(identities))
    with progress.task("reading", sum(sizes)) as advance:
        report = _polling(advance, comm)
        return [_describe(file, None, sources, options, report) for file in files], notices


def _sized(texts: list[str]) -> tuple[list[InputFile], list[int], list[Notice]]:
    files, notices = paths.expand(texts)
    return files, [max(1, file.path.stat().st_size) for file in files], notices


def _polling(advance: progress.Advance, comm: Communicator) -> progress.Advance:
    """Wrap a progress callback so that it also notices a failure on another rank."""

    def report(n_bytes: float) -> None:
        advance(n_bytes)
        comm.poll()

    return report


def _describe(
    file: InputFile, scan: Any, sources: OpenSources, options: ReadOptions, report: progress.Advance
) -> Part:
    with paths.blaming_changes([file]):
        part = sources.describe(file, report, scan)
    if (scan := part.scan) is not None:
        if part.n_rows and scan.chunks[-1].end > LONG_CELL * part.n_rows:
            part = replace(part, prose=find_prose(sources.source(part)))
        return replace(part, notations=scan.notations, faults=scan.faults, left_out=scan.left_out)
    return with_parsed_strings(part, sources.source(part), options)


def _scan_byte_ranges(
    byte_ranges: ByteRanges,
    mine: Sequence[InputFile],
    sources: OpenSources,
    options: ReadOptions,
    report: progress.Advance,
    comm: Communicator,
) -> dict[str, Any]:
    """Scan byte ranges of shared CSV files, and return the whole scans of the files in `mine`."""
    partials = {}
    for file, byte_range in byte_ranges:
        if not (file.group or file.delta) and detect(file.path, file.name) is Format.CSV:
            from mpi_impute.io.readers.delimited.scan import scan_byte_range

            partial = scan_byte_range(
                file.path, file.name, options, byte_range, sources.spool, report
            )
            partials[file.name] = partial
    partials = comm.allreduce_by(partials, _joined)
    scans = {}
    for file in mine:
        if (partial := partials.get(file.name)) is not None:
            from mpi_impute.io.readers.delimited.scan import assemble

            scans[file.name] = assemble(file.path, file.name, options, partial)
    return scans


def _joined(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Add up the partial scans of each file. A file's entry is None if any rank failed on it."""
    joined = earlier | later
    for name in earlier.keys() & later.keys():
        joined[name] = None if later[name] is None else earlier[name]
        if joined[name] is not None:
            joined[name].absorb(later[name])
    return joined
