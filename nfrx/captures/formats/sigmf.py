"""SigMF recordings, collections and archives."""

import os
import re
import tarfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from nfrx.captures.capture import Capture, same_carrier, side_by_side
from nfrx.captures.formats import recorded_settings
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pieces import reader_of, retune_warning, stretches_of
from nfrx.captures.formats.sigmf_meta import RECORDING_VERSION, Collection, Recording, parse
from nfrx.captures.formats.sigmf_timeline import lay_out, moment
from nfrx.captures.tables.loading import stored_weights
from nfrx.errors import InputError, unknown
from nfrx.limits import MAX_TEXT_BYTES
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
            for member, place in sorted(self.members.items(), key=lambda item: len(item[0])):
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
    metas = [PurePosixPath(n) for n in folder.members if n.lower().endswith(".sigmf-meta")]
    stems = [meta.stem for meta in metas]  # a name that is not its own needs its folder too
    names = {m.stem if stems.count(m.stem) == 1 else str(m.with_suffix("")): str(m) for m in metas}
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
    recordings = {member: _recording(folder, member) for member in names}
    return side_by_side(recordings, "SigMF collection", members.points_m())


def _recording(folder: _Folder, base: str) -> Capture:
    name, beside = f"{base}.sigmf-meta", PurePosixPath(base).parent
    meta = parse(Recording, folder.text(name), name)
    header, datatype = meta.header, Datatype.parse(meta.header.datatype)
    if header.version > RECORDING_VERSION:
        raise InputError(f"{name} was recorded by a later nfrx; upgrade to read it")
    if header.metadata_only:
        raise InputError(f"{name} is marked core:metadata_only, so it has no samples; get its data")
    if not 0 < (header.sample_rate_hz or 0) < 1e15:
        header.sample_rate_hz = None
    data = folder.find(str(beside / header.dataset) if header.dataset else f"{base}.sigmf-data")
    warnings: dict[str, str] = {}
    pieces, first_index = lay_out(meta, name, *data, warnings)

    places = [p for part in (*meta.segments, header) if (p := part.points_m()) is not None]
    later = places[1 : len(places) - bool(header.geometry)]
    if not all(np.array_equal(place, places[0]) for place in later):
        warnings["moved_elements"] = (
            f"{name} changes its geometry; paths are right only for the first"
        )
    carriers = [s.frequency_hz for s in meta.segments if s.frequency_hz and s.frequency_hz > 0]
    if not all(same_carrier(carrier, carriers[0]) for carrier in carriers):
        warnings |= retune_warning(name)
    if unread := header.unread_extensions():
        warnings["unread_extensions"] = (
            f"{name} says that it needs the extension {', '.join(unread)[:80]}, which nfrx does "
            "not read; the samples may not mean what they seem to"
        )
    weights = None if header.weights is None else folder.find(str(beside / header.weights))
    stack, held = (None, 0) if weights is None else stored_weights(weights.path, weights.offset)
    stamp = moment(meta.segments[0].datetime) if meta.segments else None
    return Capture(
        "SigMF",
        datatype.name,
        header.channels,
        stretches_of(pieces),
        reader_of(pieces, datatype),
        real=datatype.parts == 1,
        rails=datatype.rails,
        snapshots=header.snapshots,
        carrier_hz=next(iter(carriers), None),
        sample_rate_hz=header.sample_rate_hz,
        offset_hz=None if header.offset_hz is None else np.array(header.offset_hz),
        first_index=first_index,
        began_s=None if stamp is None else stamp[0] + stamp[1],
        points_m=next(iter(places), None),
        first_element=header.channel_index,
        weights=stack,
        weights_held=held,
        settings=None
        if header.settings is None
        else recorded_settings.from_json(header.settings, name, header.version, held == 1),
        warnings=warnings,
        files=[folder.find(name).path, data.path, *([] if weights is None else [weights.path])],
    )
