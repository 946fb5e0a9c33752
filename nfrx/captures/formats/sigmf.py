"""SigMF recordings, collections and archives."""

import os
import re
import tarfile
from bisect import bisect_right
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from nfrx.captures.capture import Capture, Stretch, side_by_side
from nfrx.captures.formats import recorded_settings
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.sigmf_meta import (
    RECORDING_VERSION,
    Collection,
    Recording,
    Segment,
    parse,
)
from nfrx.captures.formats.stored import DiskArray
from nfrx.captures.tables.loading import stored_weights
from nfrx.errors import InputError, unknown
from nfrx.limits import MAX_TEXT_BYTES
from nfrx.numeric import Complex
from nfrx.text import decode_text, existing_file

SUFFIX = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.IGNORECASE)


class _Bytes(NamedTuple):
    """A file, or a member of an archive."""

    path: Path
    offset: int
    size: int


class _Folder:
    """The files beside a recording, on disk or in its archive, whatever their letter case."""

    def __init__(self, path: Path, archive: bool) -> None:
        self.path = path
        self.members = _list_archive(path) if archive else None

    def find(self, name: str) -> _Bytes:
        if "\0" in name or PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
            raise InputError(f"{self.path} names {name!r:.80}, which is outside its folder")
        if self.members is not None:
            for member, place in self.members.items():
                if f"/{member}".lower().endswith(f"/{name}".lower()):
                    return place
            raise InputError(f"{self.path} lacks {name}; pack the archive again with all its files")
        path = self.path.parent / name
        if not os.path.exists(path):
            path = next(
                (p for p in self.path.parent.iterdir() if p.name.lower() == name.lower()), path
            )
        return _Bytes(existing_file(path), 0, path.stat().st_size)

    def text(self, name: str) -> str:
        path, offset, size = self.find(name)
        with path.open("rb") as file:
            file.seek(offset)
            return decode_text(file.read(min(size, MAX_TEXT_BYTES + 1)), name)


def open_sigmf(path: Path, member: str | None = None) -> Capture:
    """Any of a recording's files, a collection, or an archive, or one `member` of an archive."""
    base, kind = SUFFIX.sub("", path.name), path.name.lower().rpartition(".sigmf")[2]
    if kind.startswith("."):
        raise InputError(f"{path} is compressed, so it cannot be streamed; unpack it first")
    if member is not None and kind:
        raise InputError(f"{path} is not an archive, so it has no variables; unset source.variable")
    folder = _Folder(path, archive=not kind)
    if folder.members is None:
        return _collection(folder, path.name) if kind == "-collection" else _recording(folder, base)
    collections = [name for name in folder.members if name.lower().endswith(".sigmf-collection")]
    if collections and member is None:
        return _collection(folder, collections[0])
    names = {PurePosixPath(n).stem: n for n in folder.members if n.lower().endswith(".sigmf-meta")}
    if member is None and len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} recordings and no collection ({', '.join(names)}); choose "
            "one with --set source.variable=NAME, or unpack it and list one file a channel"
        )
    if member is not None and member not in names:
        raise unknown(f"recording in {path}:", member, names)
    return _recording(folder, SUFFIX.sub("", names[member or next(iter(names))]))


def _list_archive(path: Path) -> dict[str, _Bytes]:
    try:
        with tarfile.open(path, "r:") as archive:
            files = [
                m for m in archive if m.isfile() and not PurePosixPath(m.name).name.startswith("._")
            ]
    except (tarfile.TarError, ValueError) as error:
        raise InputError(f"{path} is cut short, or is not an uncompressed tar: {error}") from None
    return {member.name: _Bytes(path, member.offset_data, member.size) for member in files}


def _collection(folder: _Folder, name: str) -> Capture:
    members = parse(Collection, folder.text(name), name).members
    names = [SUFFIX.sub("", member) for member in members.names()]
    if len(set(names)) < len(names):
        raise InputError(f"{name} lists a recording twice; each channel needs its own")
    capture = side_by_side({n: _recording(folder, n) for n in names}, "SigMF collection")
    return capture if members.points_m() is None else replace(capture, points_m=members.points_m())


class _Piece(NamedTuple):
    """One segment's samples."""

    position: int
    length: int
    offset: int  # in bytes, within the data


def _recording(folder: _Folder, base: str) -> Capture:
    name = f"{base}.sigmf-meta"
    meta = parse(Recording, folder.text(name), name)
    header, datatype = meta.header, Datatype.parse(meta.header.datatype)
    if header.version > RECORDING_VERSION:
        raise InputError(f"{name} was recorded by a later nfrx; upgrade to read it")
    data = folder.find(header.dataset or f"{base}.sigmf-data")
    pieces, stretches, warnings = _lay_out(meta, name, data.size, header.channels * datatype.size)
    starts = [piece.position for piece in pieces]

    def read(position: int, count: int) -> Complex:
        parts, index = [], bisect_right(starts, position) - 1
        while count > 0:
            piece, index = pieces[index], index + 1
            shape, skip = (piece.length, header.channels, datatype.parts), position - piece.position
            stored = DiskArray(data.path, data.offset + piece.offset, datatype.part, shape)
            parts.append(datatype.decode(stored[skip : skip + count]))
            position, count = position + len(parts[-1]), count - len(parts[-1])
        return np.concatenate(parts).T

    places = [part.points_m() for part in (*meta.segments[:1], header)]
    carriers = [s.frequency_hz for s in meta.segments if s.frequency_hz and s.frequency_hz > 0]
    if len(set(carriers)) > 1:
        warnings["retunes"] = f"{name} changes carrier; paths are right only at array.carrier_hz"
    weights = None if header.weights is None else folder.find(header.weights)
    return Capture(
        "SigMF",
        datatype.name,
        header.channels,
        stretches,
        read,
        real=datatype.parts == 1,
        rails=datatype.rails,
        snapshots=header.snapshots,
        carrier_hz=next(iter(carriers), None),
        points_m=next((points for points in places if points is not None), None),
        weights=None if weights is None else stored_weights(weights.path, weights.offset),
        settings=None
        if header.settings is None
        else recorded_settings.from_json(header.settings, name),
        warnings=warnings,
        files=[folder.find(name).path, data.path, *([] if weights is None else [weights.path])],
    )


def _lay_out(
    meta: Recording, name: str, size: int, snapshot_bytes: int
) -> tuple[list[_Piece], list[Stretch], dict[str, str]]:
    """Where each segment lies in the data, which of them join up, and what is amiss."""
    header, segments = meta.header, meta.segments or [Segment.model_validate({})]
    origin = header.offset if segments[0].sample_start >= header.offset else 0
    lead = 0  # of the global index over the sample count
    if segments[0].global_index is not None:
        lead = segments[0].global_index - (segments[0].sample_start - origin)
    if segments[0].sample_start > origin:  # samples that no segment describes
        segments = [Segment.model_validate({"core:sample_start": origin}), *segments]
    starts = [segment.sample_start - origin for segment in segments]
    if starts != sorted(starts):
        raise InputError(f"{name} is not valid SigMF: its captures must rise in core:sample_start")

    pieces: list[_Piece] = []
    stretches: list[Stretch] = []
    warnings, end = {}, size - header.trailing_bytes
    position, offset, tuned = header.first_slot * (header.snapshots or 0), 0, None
    for segment, start, stop in zip(segments, starts, [*starts[1:], None], strict=True):
        offset += segment.header_bytes
        held, spare = divmod(end - offset, snapshot_bytes)
        length = held if stop is None else min(held, stop - start)
        if held < 0 or (spare if stop is None else length < stop - start):
            warnings["cut_files"] = f"the data of {name} are cut short; whole snapshots are used"
        # A global index that runs ahead of the sample count means that samples were lost.
        lost = 0 if segment.global_index is None else segment.global_index - start - lead
        retuned = None not in (tuned, segment.frequency_hz) and segment.frequency_hz != tuned
        lead, tuned = lead + lost, segment.frequency_hz or tuned
        position += max(lost, 0)
        if length > 0:
            if not stretches or lost or retuned or position != sum(stretches[-1]):
                stretches.append(Stretch(position, 0))
            stretches[-1] = Stretch(stretches[-1].position, stretches[-1].length + length)
            pieces.append(_Piece(position, length, offset))
            position, offset = position + length, offset + length * snapshot_bytes
        if "cut_files" in warnings:
            break
    if position >= 2**62:
        raise InputError(f"{name} is not valid SigMF: its sample indices are too large")
    return pieces, stretches, warnings
