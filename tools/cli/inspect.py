"""`nfrx inspect`."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nfrx.errors import InputError
from nfrx.text import printable
from nfrx.tools.cli.options import Files, Set, parse_settings

if TYPE_CHECKING:
    from nfrx.blocks.capture import CaptureSource

_GUESSED = ("source.layout", "source.dtype", "source.variable", "source.index", "array.elements")
_TO_FILL_IN = {
    "array.carrier_hz": "carrier in Hz",
    "source.tone_spacing_hz": "tones' spacing in Hz",
    "source.sample_rate_hz": "sample rate in Hz",
    "ofdm.period_samples": "period in samples",
    "array.radius_m": "circle's radius in metres",
    "array.spacing_m": "spacing in metres",
}


def inspect(files: Files, settings: Set = None) -> None:
    """Say what is in a capture, and how to replay it."""
    from nfrx.captures.guesses import OpenQuestionError
    from nfrx.captures.survey import survey
    from nfrx.tools.inspection import facts, faults, faults_of_a_replay, needed_settings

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
            _show("guessed", f"{question.setting}={question.likely}: {question.cause}")
    if not capture.length:
        raise InputError(f"{files[0]} holds no whole sample of every channel; is it cut short?")
    if length := source.likelier_snapshots():
        guessed["source.snapshots"] = length
        _show("guessed", f"source.snapshots={length}: its empty tones repeat in that many columns")
        source = _source(files, given | guessed)
    elif capture.snapshots and "source.snapshots" not in given:
        source = _source(files, given | guessed | {"source.snapshots": capture.snapshots})
    elif source.tone_spacing_hz is None and source.offsets is not None:
        source = _source(files, {"source.snapshots": len(source.offsets)} | given | guessed)
    found, needs = survey(capture), needed_settings(source)
    for heading, text in facts(source, found):
        _show(heading, text)
    for heading, text, remedy in faults(source, found):
        _show(heading, text)
        needs |= remedy
    try:
        replayed = _replayed(files, needs | guessed | given)
    except InputError as error:
        _show("refused", f"the replay below needs more: {error}")
    else:
        for heading, text, remedy in faults_of_a_replay(replayed, found) if replayed else ():
            _show(heading, text)
            needs |= remedy

    extra = guessed | {key: value for key, value in needs.items() if key not in given}
    names = [f"./{file}" if str(file).startswith("-") else str(file) for file in files]
    assignments = [*(settings or []), *(f"{key}={_typed(value)}" for key, value in extra.items())]
    words = ["nfrx", "replay", *names, *(word for text in assignments for word in ("--set", text))]
    fill = "".join(
        f", with your {what}" for key, what in _TO_FILL_IN.items() if str(extra.get(key)).isupper()
    )
    print(f"\nTo replay it{fill}:\n\n    {printable(shlex.join(words))}")


def _source(files: list[Path], settings: dict[str, Any]) -> "CaptureSource":
    from nfrx.blocks.capture import CaptureSource
    from nfrx.stream.graphs.checking import build
    from nfrx.stream.graphs.config import Config

    config = Config()
    config.override({"source.path": files} | settings)
    return build(CaptureSource, "source", config.tables)


def _replayed(files: list[Path], settings: dict[str, Any]) -> "CaptureSource | None":
    """The source as a replay would check it, unless the user has yet to fill something in."""
    from nfrx.blocks.capture import CaptureSource
    from nfrx.stream.running.flowgraph import Flowgraph

    if any(str(settings.get(key)).isupper() for key in _TO_FILL_IN):
        return None
    source = Flowgraph.load("capture", {"source.path": files} | settings).check().blocks["source"]
    assert isinstance(source, CaptureSource)
    return source


def _show(heading: str, text: str) -> None:
    print(printable(f"{heading:<9} {text}"))


def _typed(value: Any) -> str:
    """As a user would type it after --set."""
    is_json = isinstance(value, list | bool)
    return json.dumps(value, separators=(",", ":")) if is_json else str(value)
