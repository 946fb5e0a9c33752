"""What `nfrx inspect` finds in a capture: its facts, its faults, and their remedies."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from nfrx.blocks.capture import CaptureSource
from nfrx.captures.faults.delays import DelayGrid, channel_faults_on_tones
from nfrx.captures.faults.samples import ChannelFaults, copies_in_words, stray_channels
from nfrx.captures.faults.tones import (
    COMPACT,
    compactness,
    idle_tones,
    likelier_order,
    look_like_tones,
)
from nfrx.captures.survey import WHOLE_UP_TO, Survey
from nfrx.text import counted, listed
from nfrx.uplink.prefix import likely_framing
from nfrx.uplink.synchroniser import TRIED_CHANNELS

OFF_CARRIER = 0.002  # of the carrier; this moves a path at 45° by a tenth of a degree
OVERSAMPLED = 0.4  # the share of samples that are independent; a radio's own filter leaves more
_LISTED = 8


class Fault(NamedTuple):
    heading: str
    text: str
    remedy: dict[str, Any]  # settings


def facts(source: CaptureSource, found: Survey) -> Iterator[tuple[str, str]]:
    """Each with a heading."""
    capture = source.capture
    yield "format", capture.format + f", variable {capture.variable}" * bool(capture.variable)
    chains = ", RF chains with their weights" if capture.weights else ""
    yield "channels", f"{capture.channels:,}{chains}"
    slots = f", in slots of {capture.snapshots:,}" if capture.snapshots else ""
    yield "length", f"{counted(capture.length, 'sample')} a channel{slots}"
    yield "type", f"{capture.dtype} ({'real' if capture.real else 'complex'})"
    carrier_hz = capture.carrier_hz
    yield "carrier", "not recorded" if carrier_hz is None else f"{carrier_hz:,.0f} Hz"
    if capture.sample_rate_hz:
        yield "rate", f"{capture.sample_rate_hz:,.0f} samples/s"
    yield "geometry", _geometry(source)
    yield "level", _level(found, capture.length)
    yield "dead", listed("channel", found.dead)
    yield "clipped", listed("channel", found.clipped)
    stretches, gaps = capture.stretches, len(capture.stretches) - 1
    lost = sum(stretches[-1]) - stretches[0].position - capture.length
    yield "gaps", f"{gaps:,}, with {counted(lost, 'sample')} lost" if gaps else "none"
    if found.not_finite:
        yield "NaN", f"{counted(found.not_finite, 'sample')}; slots that hold one are skipped"
    for text in capture.warnings.values():
        yield "warning", text


def _geometry(source: CaptureSource) -> str:
    if (points_m := source.capture.points_m) is not None:
        return counted(len(points_m), "position")
    if source.array.is_placed:
        return "as set"
    return "not recorded; half a wavelength is a guess, so set array.spacing_m or array.positions_m"


def _level(found: Survey, length: int) -> str:
    level = "silent"
    if len(alive := np.delete(found.level_db, found.dead)):
        low, middle, high = np.percentile(alive, [0, 50, 100])
        level = f"{middle:.1f} dB re 1 in the median channel ({low:.1f} to {high:.1f})"
    if found.looked_at < length:
        level += f", from {found.looked_at:,} samples spread over it"
    return level


def needed_settings(source: CaptureSource) -> dict[str, Any]:
    """Those without which a replay would be refused."""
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


def faults(source: CaptureSource, found: Survey) -> Iterator[Fault]:
    """Those that a capture of its kind can have: of tones, of sound, or of I/Q samples in time."""
    capture, has_elements = source.capture, source.stack is None
    if found.copies:
        text = f"{copies_in_words(found.copies)}; a gain of 0 leaves a copy out"
        yield Fault("copies", text, _gains_without(source, found.copies) if has_elements else {})
    is_in_time = capture.real or capture.sample_rate_hz or source.sample_rate_hz
    may_be_tones = capture.snapshots and not is_in_time
    if _has_offsets(source) or (may_be_tones and look_like_tones(source.first_slots)):
        yield from _of_tones(source) if capture.length >= source.snapshots else ()
    elif capture.is_sound:
        yield from _of_sound(source, found)
    elif ofdm := _of_ofdm(source):
        yield ofdm
    else:
        yield from _of_the_spectrum(source, found)
        yield from _of_channels(source, found.channel_faults, found.dead) if has_elements else ()


def faults_of_a_replay(source: CaptureSource, found: Survey) -> Iterator[Fault]:
    """Those that show only once the settings are whole, and the other faults are mended."""
    if source.offsets is not None and source.has_elements and not source.is_of_users:
        yield from _of_channels(source, tone_channel_faults(source), found.dead)
    yield from (Fault("doubt", text, remedy) for _, text, remedy in source.findings)


def _of_ofdm(source: CaptureSource) -> Fault | None:
    capture = source.capture
    if source.period_samples or (capture.settings or {}).get("ofdm"):
        return Fault("ofdm", "its soundings are demodulated, as [ofdm] says", {})
    position, length = max(capture.stretches, key=lambda stretch: stretch.length)
    samples = capture.read(position, min(length, WHOLE_UP_TO // capture.channels))[:TRIED_CHANNELS]
    if capture.real or not (framing := likely_framing(np.nan_to_num(samples, posinf=0, neginf=0))):
        return None
    size, prefix, period = framing
    text = (
        f"the samples repeat {size:,} later, as a cyclic prefix of about {prefix} does; "
        "add each user's settings under [users]"
    )
    remedy = {"ofdm.fft_size": size, "ofdm.prefix_samples": prefix}
    period = period or capture.snapshots
    rate = {} if capture.sample_rate_hz else {"source.sample_rate_hz": "SAMPLE_RATE_HZ"}
    return Fault("ofdm", text, remedy | {"ofdm.period_samples": period or "PERIOD_SAMPLES"} | rate)


def _of_the_spectrum(source: CaptureSource, found: Survey) -> Iterator[Fault]:
    capture = source.capture
    if found.dc_share:
        cause = "a DC offset, unless it is a tone at the carrier"
        text = f"{found.dc_share:.0%} of the power is constant: {cause}"
        yield Fault("offset", text, {"source.remove_dc": True})
    rate_hz = source.sample_rate_hz or capture.sample_rate_hz
    carrier_hz = source.array.carrier_hz or capture.carrier_hz
    if (band := found.occupied) and band.low * band.high > 0 and rate_hz and carrier_hz:
        low_hz, high_hz = (round(carrier_hz + rate_hz * min(max(x, -0.5), 0.5)) for x in band[:2])
        share = abs((low_hz + high_hz) / 2 / carrier_hz - 1)
        text = f"the power lies {share:.2%} off the carrier, from {low_hz:,} to {high_hz:,} Hz"
        remedy = {"source.band_hz": [low_hz, high_hz]} if share > OFF_CARRIER else {}
        yield Fault("band", text, remedy)
    elif band and band.low * band.high > 0:
        text = (
            f"the power lies {(band.low + band.high) / 2:+.2f} of the sample rate off the carrier; "
            "if that is 0.5% of the carrier, set source.sample_rate_hz"
        )
        yield Fault("band", text, {})
    if found.independent < OVERSAMPLED:
        wanted = 2 ** round(math.log2(source.snapshots / found.independent))
        fits = not capture.snapshots and source.stack is None and 4 * wanted <= capture.length
        text = (
            f"oversampled about {1 / found.independent:.0f} times: neighbouring samples repeat "
            "their noise, so a slot holds less than it seems"
        )
        yield Fault("sampling", text, {"source.snapshots": wanted} if fits else {})


def _of_channels(source: CaptureSource, found: ChannelFaults, dead: list[int]) -> Iterator[Fault]:
    capture, (late, mirrored, deaf) = source.capture, found
    if late:
        words = (
            f"channel {k} is {abs(n):g} sample{'s' * (abs(n) != 1)} {'late' if n > 0 else 'early'}"
            for k, n in list(late.items())[:_LISTED]
        )
        skews = [late.get(k, 0) for k in range(capture.channels)]
        yield Fault("timing", ", ".join(words), {"source.skew_samples": skews})
    if mirrored:
        text = "I and Q are swapped, or one is inverted; calibrate once that is mended"
        which = listed("channel", mirrored)
        yield Fault("mirrored", f"{which}: {text}", {"source.swap_iq": mirrored})
    if deaf:
        text = f"{listed('channel', deaf)}: there is power, but not the others' signal"
        yield Fault("deaf", text, {})
    can_mend = len(dead) < capture.channels / 2 and capture.weights is None
    if can_mend and (silent := {*deaf, *dead}):
        yield _left_out(source, silent)


def _of_tones(source: CaptureSource) -> Iterator[Fault]:
    slots, kept = source.first_slots, source.kept_tones(source.first_slots)
    pilots: dict[str, Any] = {} if source.capture.settings else {"estimator.method": "pilot-ml"}
    if not _has_offsets(source):
        text = "the columns look like tones, as in a log of CSI"
        yield Fault("tones", text, pilots | {"source.tone_spacing_hz": "TONE_SPACING_HZ"})
    elif pilots and compactness(slots[..., kept], kept) > COMPACT:
        yield Fault("tones", "they hold a few delays, so their symbols are known", pilots)
    if source.tones is None and len(idle := idle_tones(slots)):
        yield Fault(
            "idle", f"{listed('tone', idle.tolist())}: they hold no signal, and are left out", {}
        )
    if source.tone_spacing_hz is not None or not _has_offsets(source):
        order = likelier_order(slots, kept, source.tone_order)
        if order != source.tone_order:
            text = f"the tones seem to be in {order} order"
            yield Fault("order", text, {"source.tone_order": order})


def tone_channel_faults(source: CaptureSource) -> ChannelFaults:
    """Of a capture whose tones are known, as its settings mend it."""
    slots, offset_hz, _ = source.first_tones()
    assert source.offsets is not None
    array, grid = source.array.built, DelayGrid(offset_hz)
    late, mirrored, deaf = channel_faults_on_tones(slots, grid, array.aperture_m / array.speed_m_s)
    scale = grid.sample_s / DelayGrid(source.offsets).sample_s
    return ChannelFaults({k: round(lag * scale, 2) for k, lag in late.items()}, mirrored, deaf)


def _of_sound(source: CaptureSource, found: Survey) -> Iterator[Fault]:
    """A USB array adds channels that are no microphones, before and after those that are."""
    capture = source.capture
    alive = [channel for channel in range(capture.channels) if channel not in found.dead]
    if source.channels or len(alive) < 2:
        return
    position, length = max(capture.stretches, key=lambda stretch: stretch.length)
    samples = capture.read(position, min(length, 2**16))[alive]
    if strays := [alive[k] for k in stray_channels(samples, source.crossing_samples())]:
        text = f"{listed('channel', strays)}: far later or earlier than sound could be"
        yield Fault("stray", text, {})
    mics = [channel for channel in alive if channel not in strays]
    if len(mics) == capture.channels:
        return
    is_one_run = len(mics) > 1 and mics == list(range(mics[0], mics[-1] + 1))
    if is_one_run and source.array.known_elements in (None, len(mics)):
        text = "the others are taken as processed or playback channels"
        yield Fault("mics", text, {"source.channels": mics})
    elif len(mics) > capture.channels / 2:
        yield _left_out(source, {*strays, *found.dead})


def _has_offsets(source: CaptureSource) -> bool:
    return source.offsets is not None or source.capture.offset_hz is not None


def _left_out(source: CaptureSource, channels: Collection[int]) -> Fault:
    text = "a gain of 0 leaves such a channel out of the model"
    return Fault("gains", text, _gains_without(source, channels))


def _gains_without(source: CaptureSource, channels: Collection[int]) -> dict[str, Any]:
    return {"array.calibration": [int(k not in channels) for k in range(source.capture.channels)]}
