"""`nfrx inspect`."""

import json
import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nfrx.errors import InputError
from nfrx.text import counted, listed, printable
from nfrx.tools.cli.options import Files, Set, parse_settings

if TYPE_CHECKING:
    from nfrx.blocks.capture import CaptureSource
    from nfrx.captures.capture import Capture
    from nfrx.captures.survey import Survey

_LISTED = 8
OFF_CARRIER, OVERSAMPLED = 0.002, 0.4
_GUESSED = ("source.layout", "source.dtype", "source.variable", "source.index", "array.elements")


def inspect(files: Files, settings: Set = None) -> None:
    """Say what is in a capture, and how to replay it."""
    from nfrx.captures.guesses import OpenQuestionError
    from nfrx.captures.survey import survey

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
    if capture.snapshots and "source.snapshots" not in given:
        source = _source(files, given | guessed | {"source.snapshots": capture.snapshots})
    elif source.tone_spacing_hz is None and source.offsets is not None:
        source = _source(files, {"source.snapshots": len(source.offsets)} | given | guessed)
    found, needs = survey(capture), _needs(source)
    for heading, text in _facts(capture, found, source):
        print(printable(f"{heading:<9} {text}"))
    for heading, text, remedy in _faults(capture, found, source):
        print(printable(f"{heading:<9} {text}"))
        needs |= remedy

    extra = guessed | {key: value for key, value in needs.items() if key not in given}
    names = [f"./{file}" if str(file).startswith("-") else str(file) for file in files]
    assignments = [*(settings or []), *(f"{key}={_typed(value)}" for key, value in extra.items())]
    words = ["nfrx", "replay", *names, *(word for text in assignments for word in ("--set", text))]
    fill = ", with your carrier in Hz" * ("array.carrier_hz" in extra)
    fill += ", with your tones' spacing in Hz" * ("source.tone_spacing_hz" in extra)
    fill += ", with your circle's radius in metres" * ("array.radius_m" in extra)
    fill += ", with your spacing in metres" * ("array.spacing_m" in extra)
    print(f"\nTo replay it{fill}:\n\n    {printable(shlex.join(words))}")


def _source(files: list[Path], settings: dict[str, Any]) -> "CaptureSource":
    from nfrx.blocks.capture import CaptureSource
    from nfrx.stream.graphs.checking import build
    from nfrx.stream.graphs.config import Config

    config = Config()
    config.override({"source.path": files} | settings)
    return build(CaptureSource, "source", config.tables)


def _facts(
    capture: "Capture", found: "Survey", source: "CaptureSource"
) -> Iterator[tuple[str, str]]:
    import numpy as np

    yield "format", capture.format + f", variable {capture.variable}" * bool(capture.variable)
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
    if capture.sample_rate_hz:
        yield "rate", f"{capture.sample_rate_hz:,.0f} samples/s"
    if source.array.is_placed or capture.points_m is not None:
        yield (
            "geometry",
            "as set" if capture.points_m is None else counted(len(capture.points_m), "position"),
        )
    else:
        yield (
            "geometry",
            "not recorded; half a wavelength is a guess, so set array.spacing_m or "
            "array.positions_m",
        )
    alive = np.delete(found.level_db, found.dead)
    level = "silent"
    if len(alive):
        low, middle, high = np.percentile(alive, [0, 50, 100])
        level = f"{middle:.1f} dB re 1 in the median channel ({low:.1f} to {high:.1f})"
    if found.looked_at < capture.length:
        level += f", from {found.looked_at:,} samples spread over it"
    yield "level", level
    yield "dead", listed("channel", found.dead)
    yield "clipped", listed("channel", found.clipped)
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


def _faults(
    capture: "Capture", found: "Survey", source: "CaptureSource"
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each with a heading, and the settings that mend it."""
    from nfrx.captures.faults.samples import copies_in_words
    from nfrx.captures.faults.tones import look_like_tones

    if found.copies:
        text = f"{copies_in_words(found.copies)}; a gain of 0 leaves a copy out"
        gains = [int(channel not in found.copies) for channel in range(capture.channels)]
        yield "copies", text, {"array.calibration": gains} if source.stack is None else {}
    has_slots = capture.length >= source.snapshots
    may_be_tones = capture.snapshots and not (
        capture.real or capture.sample_rate_hz or source.sample_rate_hz
    )
    if (
        source.offsets is not None
        or capture.offset_hz is not None
        or (may_be_tones and look_like_tones(source.first_slots))
    ):
        yield from _of_tones(capture, source) if has_slots else ()
        return
    if capture.is_sound:
        yield from _of_sound(capture, found, source)
        return
    if found.dc_share:
        text = (
            f"{found.dc_share:.0%} of the power is constant: a DC offset, unless it is a tone at "
            "the carrier"
        )
        yield "offset", text, {"source.remove_dc": True}
    rate_hz = source.sample_rate_hz or capture.sample_rate_hz
    carrier_hz = source.array.carrier_hz or capture.carrier_hz
    if (band := found.occupied) and band.low * band.high > 0 and rate_hz and carrier_hz:
        edges_hz = [round(carrier_hz + rate_hz * min(max(edge, -0.5), 0.5)) for edge in band[:2]]
        share = abs(sum(edges_hz) / 2 / carrier_hz - 1)
        text = (
            f"the power lies {share:.2%} off the carrier, from {edges_hz[0]:,} to {edges_hz[1]:,} "
            "Hz"
        )
        yield "band", text, {"source.band_hz": edges_hz} if share > OFF_CARRIER else {}
    elif band and band.low * band.high > 0:
        text = (
            f"the power lies {(band.low + band.high) / 2:+.2f} of the sample rate off the carrier"
        )
        yield "band", f"{text}; if that is 0.5% of the carrier, set source.sample_rate_hz", {}
    if found.independent < OVERSAMPLED:
        wanted = 2 ** round(math.log2(source.snapshots / found.independent))
        fits = not capture.snapshots and source.stack is None and 4 * wanted <= capture.length
        longer = {"source.snapshots": wanted} if fits else {}
        text = (
            f"about {1 / found.independent:.0f} times: neighbouring samples repeat their noise, so "
            "a slot holds less than it seems"
        )
        yield "sampling", f"oversampled {text}", longer
    if source.stack is not None:
        return
    late, mirrored, deaf = found.channel_faults
    if late:
        words = (
            f"channel {k} is {counted(abs(n), 'sample')} {'late' if n > 0 else 'early'}"
            for k, n in list(late.items())[:_LISTED]
        )
        yield (
            "timing",
            ", ".join(words),
            {"source.skew_samples": [late.get(k, 0) for k in range(capture.channels)]},
        )
    if mirrored:
        yield (
            "mirrored",
            f"{listed('channel', mirrored)}: I and Q are swapped, or one is inverted; "
            "calibrate once that is mended",
            {"source.swap_iq": mirrored},
        )
    if deaf:
        yield "deaf", f"{listed('channel', deaf)}: there is power, but not the others' signal", {}
    can_mend = len(found.dead) < capture.channels / 2 and capture.weights is None
    if can_mend and (silent := {*deaf, *found.dead}):
        gains = [int(channel not in silent) for channel in range(capture.channels)]
        text = "a gain of 0 leaves such a channel out of the model"
        yield "gains", text, {"array.calibration": gains}


def _of_tones(
    capture: "Capture", source: "CaptureSource"
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    from nfrx.captures.faults.tones import COMPACT, compactness, idle_tones, likelier_order

    slots, is_told = source.first_slots, source.offsets is not None or capture.offset_hz is not None
    pilots: dict[str, Any] = {} if capture.settings else {"estimator.method": "pilot-ml"}
    if not is_told:
        text = "the columns look like tones, as in a log of CSI"
        yield "tones", text, pilots | {"source.tone_spacing_hz": "TONE_SPACING_HZ"}
    elif (
        pilots
        and compactness(slots[..., source.kept_tones(slots)], source.kept_tones(slots)) > COMPACT
    ):
        yield "tones", "they hold a few delays, so their symbols are known", pilots
    if source.tones is None and len(idle := idle_tones(slots)):
        yield "idle", f"{listed('tone', idle.tolist())}: empty or stuck, and so left out", {}
    if source.tone_spacing_hz is not None or not is_told:
        order = likelier_order(slots, source.kept_tones(slots), source.tone_order)
        if order != source.tone_order:
            yield "order", f"the tones seem to be in {order} order", {"source.tone_order": order}


def _of_sound(
    capture: "Capture", found: "Survey", source: "CaptureSource"
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """A USB array adds channels that are no microphones, before and after those that are."""
    from nfrx.captures.faults.samples import stray_channels

    alive = [channel for channel in range(capture.channels) if channel not in found.dead]
    if source.channels or len(alive) < 2:
        return
    position, length = max(capture.stretches, key=lambda stretch: stretch.length)
    samples = capture.read(position, min(length, 2**16))[alive]
    strays = [alive[k] for k in stray_channels(samples, source.crossing_samples())]
    inner = [channel for channel in alive if channel not in strays]
    if strays:
        yield "stray", f"{listed('channel', strays)}: far later or earlier than sound could be", {}
    if (
        1 < len(inner) < capture.channels
        and inner == list(range(inner[0], inner[-1] + 1))
        and source.array.known_elements in (None, len(inner))
    ):
        yield (
            "mics",
            "the others are taken as processed or playback channels",
            {"source.channels": inner},
        )
    elif len(inner) > capture.channels / 2 and len(inner) < capture.channels:
        gains = [int(channel in inner) for channel in range(capture.channels)]
        yield (
            "gains",
            "a gain of 0 leaves such a channel out of the model",
            {"array.calibration": gains},
        )


def _typed(value: Any) -> str:
    return (
        json.dumps(value, separators=(",", ":")) if isinstance(value, list | bool) else str(value)
    )


def _needs(source: "CaptureSource") -> dict[str, Any]:
    """The settings without which a replay would be refused."""
    capture, needs = source.capture, dict[str, Any]()
    longest = max(stretch.length for stretch in capture.stretches)
    if not capture.snapshots and longest < source.snapshots:
        needs["source.snapshots"] = longest
    if capture.is_clockwise and not source.array.is_placed:
        needs["array.radius_m"] = "RADIUS_M"  # its standard array is a circle
    if capture.is_sound:
        needs |= {} if source.array.is_placed else {"array.spacing_m": "SPACING_M"}
    elif capture.carrier_hz is None:
        needs["array.carrier_hz"] = "CARRIER_HZ"
    return needs
