"""Opening a capture: which reader, for which files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nfrx.captures.capture import Capture, side_by_side
from nfrx.captures.formats import audio, file_meta, kraken, sigmf
from nfrx.captures.formats.headerless import open_headerless
from nfrx.captures.formats.layout import Layout, array_capture
from nfrx.captures.storage.containers import choose, container_format, variables
from nfrx.captures.storage.stored import Panel, indexed
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.text import existing_file


def open_capture(
    paths: Sequence[Path],
    layout: Layout | None = None,
    dtype: str | None = None,
    variable: str | None = None,
    channels: int | None = None,
    index: str | int | None = None,
    panel: Panel | None = None,
) -> Capture:
    """One file, or one file a channel. `channels` is the count to expect, if it is known."""
    files = _in_order(paths)
    if index is not None and not all(map(container_format, files)):
        raise InputError("source.index is for NumPy, MATLAB and HDF5 files; use source.channels")
    if all(_start_of(file).startswith(kraken.SYNC) for file in files):
        capture = _described(kraken.open_kraken(files), layout, dtype, variable)
    elif len(files) == 1:
        capture = _open(files[0], layout, dtype, variable, channels, index, panel)
    else:
        members = {str(file): _open(file, None, dtype, variable, 1, index) for file in files}
        for name, member in members.items():
            if member.channels > 1:
                raise InputError(
                    f"{name} has {member.channels} channels, but several files are taken as one "
                    "channel each; replay them one at a time"
                )
        capture = side_by_side(members, f"{members[str(files[0])].format}, one file a channel")
    if capture.channels > MAX_ELEMENTS:
        raise InputError(
            f"{files[0]} would have {capture.channels:,} channels, past the limit of "
            f"{MAX_ELEMENTS:,} elements; is source.layout the wrong way round?"
        )
    return capture


def _open(
    path: Path,
    layout: Layout | None,
    dtype: str | None,
    variable: str | None,
    channels: int | None,
    index: str | int | None,
    panel: Panel | None = None,
) -> Capture:
    if sigmf.SUFFIX.search(path.name):
        return _described(sigmf.open_sigmf(path, variable), layout, dtype, None)
    if audio.is_audio(_start_of(path)):
        return _described(audio.open_audio(path), layout, dtype, variable)
    if format := container_format(path):
        name, array = choose(path, variables(path, format), variable, "source.variable")
        capture = array_capture(str(path), format, indexed(array, index), layout, channels, panel)
        if dtype is not None:
            text = f"{path} records its own sample type, which wins over source.dtype"
            capture.warnings["unused_settings"] = text
        return replace(capture, files=[path], variable=None if format == "NumPy" else name)
    if headers := file_meta.header_file(path):
        return _described(file_meta.open_file_meta(path, headers), layout, dtype, variable)
    if variable is not None:
        raise InputError(f"{path} has no header, so it has no variables; unset source.variable")
    return replace(open_headerless(path, dtype, layout, channels), files=[path])


def _described(
    capture: Capture, layout: Layout | None, dtype: str | None, variable: str | None
) -> Capture:
    """A capture whose format settles what these settings would."""
    name = capture.files[0]
    if variable is not None:
        raise InputError(f"{name} has no variables; unset source.variable")
    if (dtype or capture.dtype).lower() != capture.dtype or layout not in (None, "time-channel"):
        text = f"{name} describes itself, and that wins over source.dtype and source.layout"
        capture.warnings["unused_settings"] = text
    return capture


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(12)


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """The files meant. Names that differ only in their numbers are sorted by those numbers."""
    found: dict[object, Path] = {}
    for given in paths:
        for path in _expand(given):
            pair = path.suffix.lower() in (".sigmf-meta", ".sigmf-data")
            if not pair and path in found:
                raise InputError(f"{path} is listed twice; each channel needs its own file")
            found.setdefault((path.with_suffix(""), "sigmf") if pair else path, existing_file(path))
    if not found:
        raise InputError("source.path names no file; give one, or one for each channel")
    files = [
        file
        for file in found.values()
        if file.suffix != ".hdr" or file.with_suffix("") not in found
    ]
    if len({re.sub(r"\d+", "", str(file).lower()) for file in files}) == 1:
        files.sort(key=lambda file: [int(number) for number in re.findall(r"\d+", str(file))])
    return files


def _expand(path: Path) -> list[Path]:
    """A file, a SigMF recording by its bare name, or the matches of a pattern."""
    name = os.path.expanduser(path)
    if not os.path.exists(name):
        for meta in (f"{name}.sigmf-meta", f"{name}-meta"):
            if os.path.exists(meta):
                return [Path(meta)]
        if matches := sorted(glob.glob(name)):
            return [Path(match) for match in matches]
    return [path]
