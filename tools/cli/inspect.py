"""`nfrx inspect`."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nfrx.errors import InputError
from nfrx.text import counted, printable
from nfrx.tools.cli.options import Files, Set, parse_settings

if TYPE_CHECKING:
    from nfrx.blocks.capture import CaptureSource
    from nfrx.captures.capture import Capture

_LISTED = 8
_GUESSED = ("source.layout", "source.dtype", "source.variable", "array.elements")


def inspect(files: Files, settings: Set = None) -> None:
    """Say what is in a capture, and how to replay it."""
    from nfrx.captures.guesses import OpenQuestionError

    given = parse_settings(settings)
    guessed: dict[str, Any] = {}
    while True:
        source = _source(files, given | guessed)
        try:
            capture = source.capture
            break
        except OpenQuestionError as question:
            if question.setting not in _GUESSED:
                raise
            guessed[question.setting] = question.likely
            print(
                printable(f"{'guessed':<9} {question.setting}={question.likely}: {question.cause}")
            )
    if not capture.length:
        raise InputError(f"{files[0]} holds no whole sample of every channel; is it cut short?")
    for heading, text in _facts(capture):
        print(printable(f"{heading:<9} {text}"))

    extra = guessed | {key: value for key, value in _needs(source).items() if key not in given}
    names = [f"./{file}" if str(file).startswith("-") else str(file) for file in files]
    assignments = [*(settings or []), *(f"{key}={value}" for key, value in extra.items())]
    words = ["nfrx", "replay", *names, *(word for text in assignments for word in ("--set", text))]
    fill = ", with your carrier in Hz" if "array.carrier_hz" in extra else ""
    print(f"\nTo replay it{fill}:\n\n    {printable(shlex.join(words))}")


def _source(files: list[Path], settings: dict[str, Any]) -> "CaptureSource":
    from nfrx.blocks.capture import CaptureSource
    from nfrx.stream.graphs.checking import build
    from nfrx.stream.graphs.config import Config

    config = Config()
    config.override({"source.path": files} | settings)
    return build(CaptureSource, "source", config.tables)


def _facts(capture: "Capture") -> Iterator[tuple[str, str]]:
    import numpy as np

    from nfrx.captures.survey import survey

    found = survey(capture)
    yield "format", capture.format
    yield (
        "channels",
        f"{capture.channels:,}" + (", RF chains with their weights" if capture.weights else ""),
    )
    slots = f", in slots of {capture.snapshots:,}" if capture.snapshots else ""
    yield "length", f"{counted(capture.length, 'sample')} a channel{slots}"
    yield "type", f"{capture.dtype} ({'real' if capture.real else 'complex'})"
    yield (
        "carrier",
        "not recorded" if capture.carrier_hz is None else f"{capture.carrier_hz:,.0f} Hz",
    )
    yield (
        "geometry",
        "not recorded" if capture.points_m is None else counted(len(capture.points_m), "position"),
    )
    alive = np.delete(found.level_db, found.dead)
    level = "silent"
    if len(alive):
        low, middle, high = np.percentile(alive, [0, 50, 100])
        level = f"{middle:.1f} dB re 1 in the median channel ({low:.1f} to {high:.1f})"
    if found.looked_at < capture.length:
        level += f", from {found.looked_at:,} samples spread over it"
    yield "level", level
    yield "dead", _channels(found.dead)
    yield "clipped", _channels(found.clipped)
    stretches = capture.stretches
    lost = sum(stretches[-1]) - stretches[0].position - capture.length
    yield (
        "gaps",
        f"{len(stretches) - 1:,}, with {counted(lost, 'sample')} lost" if stretches[1:] else "none",
    )
    if found.not_finite:
        yield "NaN", f"{counted(found.not_finite, 'sample')}; slots that hold one are skipped"
    for text in capture.warnings.values():
        yield "warning", text


def _channels(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    listed = ", ".join(map(str, numbers[:_LISTED]))
    return (
        f"channel{'s' * (len(numbers) > 1)} {listed}{more} (counted from 0)" if numbers else "none"
    )


def _needs(source: "CaptureSource") -> dict[str, Any]:
    """The settings without which a replay would be refused."""
    capture, needs = source.capture, dict[str, Any]()
    longest = max(stretch.length for stretch in capture.stretches)
    if not capture.snapshots and longest < source.snapshots:
        needs["source.snapshots"] = longest
    explained = source.stack is not None or capture.weights or capture.settings
    if 2 <= capture.channels < 8 and not explained:
        needs["combiner.rf_chains"] = capture.channels
    if capture.carrier_hz is None:
        needs["array.carrier_hz"] = "CARRIER_HZ"
    return needs
