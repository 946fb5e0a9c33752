"""Faults that show in the samples, whatever the array: offsets, bands and bad channels."""

import math
from typing import Any, NamedTuple

import numpy as np

from nfrx.numeric import Complex, Real, energy
from nfrx.text import listed

DC_SHARE = 0.1
CHECK_EVERY = 16  # slots
COHERENT = 0.25  # as the square of a correlation between channels


def dc_share(samples: Complex) -> float:
    """The share of the power (channels × time) that is constant, if it is a line of its own.

    A response that changes slowly along the columns has a large mean too, but no such line.
    """
    count, total = samples.shape[1], energy(samples)
    if count < 16 or not total:
        return 0.0
    share = energy(samples.sum(axis=1)) / count / total
    if share < max(DC_SHARE, 8 / count):
        return 0.0
    spectrum = np.square(np.abs(np.fft.fft(samples))).sum(axis=0)
    beside = spectrum[[-2, -1, 1, 2]].sum()
    return share if beside < 0.25 * min(spectrum[1:].sum(), spectrum[0]) else 0.0


class DcWatch:
    """Looks at some slots, and speaks of an offset once it has seen the same one in two."""

    key = "dc_offset"

    def __init__(self) -> None:
        self._slots, self._text = 0, ""
        self._mean: Complex | None = None

    def doubt(self, samples: Complex) -> str:
        self._slots += 1
        if self._slots % CHECK_EVERY == 1 or (self._mean is not None and not self._text):
            share, mean, before = dc_share(samples), samples.mean(axis=1), self._mean
            steady = share > 0.5 or (
                before is not None
                and before.shape == mean.shape
                and energy(mean - before) < energy(mean) / 4
            )
            self._mean = mean if share else None
            self._text = ""
            if share and steady:
                self._text = (
                    f"a constant holds {share:.0%} of the power. If it is the receiver's DC "
                    "offset, and not a tone at the carrier, it passes for a path; add --set "
                    "source.remove_dc=true"
                )
        return self._text


class DropoutWatch:
    """Speaks of elements that give only zeros, for as long as they have lately been heard."""

    key = "silent_elements"

    def __init__(self) -> None:
        self._slots = 0
        self._heard_at: Any = -math.inf  # the last slot in which each element gave anything

    def doubt(self, samples: Complex) -> str:
        self._slots += 1
        if samples[:, 0].all():
            self._heard_at = self._slots
            return ""
        is_heard = samples.any(axis=1)
        self._heard_at = np.where(is_heard, self._slots, self._heard_at)
        silent = np.flatnonzero(~is_heard & (self._slots - self._heard_at <= CHECK_EVERY))
        if not (len(silent) and is_heard.any()):
            return ""
        return (
            f"some slots hold only zeros on {listed('element', silent.tolist())}, and their paths "
            "may be wrong. Leave those slots out, or keep the other elements with source.channels"
        )


class Occupied(NamedTuple):
    """Where the power lies, in cycles a sample."""

    low: float
    high: float
    share: float  # of the whole band, that holds any power to speak of


def occupied(samples: Complex) -> Occupied | None:
    """The narrowest run of frequency with nine tenths of what stands above the floor."""
    size = min(256, 2 ** int(np.log2(max(samples.shape[1] / 4, 1))))
    if size < 32:
        return None
    pieces = samples[:, : samples.shape[1] // size * size].reshape(-1, size) * np.hanning(size)
    spectrum = np.fft.fftshift(np.square(np.abs(np.fft.fft(pieces))).mean(axis=0))
    above = np.maximum(spectrum - 2 * np.percentile(spectrum, 25), 0)
    if above.sum() < 0.5 * spectrum.sum() or not above.any():
        return None
    first, last = np.searchsorted(above.cumsum(), np.array([0.05, 0.95]) * above.sum())
    return Occupied(
        (first - 1.5) / size - 0.5, (last + 1.5) / size - 0.5, (last - first + 1) / size
    )


class ChannelFaults(NamedTuple):
    """Channels that do not share what the others do."""

    late: dict[int, float]  # by how many samples
    mirrored: list[int]
    deaf: list[int]


def channel_faults(pieces: list[Complex], slot: int = 64) -> ChannelFaults:
    """Compare each channel with the others, slot by slot, in pieces that have no gap."""
    pieces = [
        piece - piece.mean(axis=1, keepdims=True) for piece in pieces if piece.shape[1] >= slot
    ]
    if not pieces or len(pieces[0]) < 2:
        return ChannelFaults({}, [], [])
    blocks = np.concatenate([_blocks(piece, slot) for piece in pieces])[:64]
    waveform = _common_waveforms(blocks)
    own = _likeness(blocks, waveform)
    best = int(own.argmax())
    if len(own) <= 4:  # a channel with a waveform of its own would be its own proof
        waveform = blocks[:, [_best_connected(blocks)]]
        own, best = _likeness(blocks, waveform), _best_connected(blocks)
    typical = max(float(np.median(own)), COHERENT) if len(own) > 2 else 1.0
    found = ChannelFaults({}, [], [])
    for channel in np.flatnonzero(own < typical / 4).tolist():
        lag, likeness = _best_lag(pieces, channel, best)
        if lag and likeness > max(COHERENT / 2, 3 * own[channel]):
            found.late[channel] = lag
        elif _likeness(blocks[:, [channel]].conj(), waveform)[0] > max(COHERENT, 3 * own[channel]):
            found.mirrored.append(channel)
        elif len(own) > 2 and np.median(own) > COHERENT:
            found.deaf.append(channel)
    return found


def _blocks(piece: Complex, slot: int) -> Complex:
    """Slots × channels × time, each row of unit energy."""
    cut = piece[:, : piece.shape[1] // slot * slot].reshape(len(piece), -1, slot).swapaxes(0, 1)
    return np.asarray(cut / (np.linalg.norm(cut, axis=2, keepdims=True) + 1e-300))


def _common_waveforms(blocks: Complex) -> Complex:
    """Each slot's strongest few. Those that most channels lack are a faulty one's, and zeroed."""
    channels = blocks.shape[1]
    count = max(min(channels // 4, 4), 1)
    heard, _, waveforms = np.linalg.svd(blocks, full_matrices=False)
    common = np.median(np.abs(heard[..., :count]) ** 2, axis=1) > 0.25 / channels
    common[:, 0] = True
    return np.asarray(waveforms[:, :count] * common[..., None])


def _likeness(blocks: Complex, waveform: Complex) -> Real:
    """The mean share of each channel that lies in its slot's waveforms."""
    return np.asarray(np.square(np.abs(blocks @ waveform.conj().mT)).sum(axis=2).mean(axis=0))


def _best_connected(blocks: Complex) -> int:
    return int(np.square(np.abs(blocks @ blocks.conj().mT)).sum(axis=(0, 2)).argmax())


def _best_lag(pieces: list[Complex], channel: int, other: int) -> tuple[int, float]:
    """By how many samples a channel lags another, and the square of their correlation there."""
    reach = min(piece.shape[1] for piece in pieces[:8]) // 2
    total = np.zeros(2 * reach + 1)
    for piece in pieces[:8]:
        a, b = np.fft.fft(piece[[channel, other]], 2 * piece.shape[1])
        lagged = np.fft.ifft(a * b.conj())[np.arange(-reach, reach + 1)]
        total += np.square(np.abs(lagged)) / (
            energy(piece[channel]) * energy(piece[other]) + 1e-300
        )
    return int(total.argmax()) - reach, float(total.max()) / len(pieces[:8])


def copied_channels(samples: Complex) -> dict[int, int]:
    """Those that repeat an earlier one bit for bit, with that one. Noise never does that.

    If all are alike, the samples are of one wave from broadside, and free of noise.
    """
    first: dict[bytes, int] = {}
    copies = {
        channel: original
        for channel, row in enumerate(samples)
        if row.any() and (original := first.setdefault(row.tobytes(), channel)) != channel
    }
    return copies if len(first) > 1 else {}


def copies_in_words(copies: dict[int, int], most: int = 8) -> str:
    pairs = list(copies.items())[:most]
    return ", ".join(f"channel {copy} is a copy of channel {first}" for copy, first in pairs)


def stray_channels(samples: Complex, crossing: float) -> list[int]:
    """Of sound: those that lag the others by far more than a wave takes to cross the array."""
    lags = np.array([_best_lag([samples], k, len(samples) // 2)[0] for k in range(len(samples))])
    return [int(k) for k in np.flatnonzero(np.abs(lags - np.median(lags)) > 2 * crossing + 2)]
