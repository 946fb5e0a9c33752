"""A capture's levels and faults, from a bounded sample of it."""

from typing import Any, NamedTuple

import numpy as np

from nfrx.captures.capture import Capture
from nfrx.captures.faults.samples import (
    ChannelFaults,
    Occupied,
    channel_faults,
    copied_channels,
    dc_share,
    occupied,
)
from nfrx.model.covariance import independent_snapshots
from nfrx.numeric import Complex, Real, peak_scaled

WHOLE_UP_TO, PIECES = 2**22, 32  # samples; a longer capture is read in pieces spread over it
DEAD_BELOW_DB = 40
LONGEST = 8192  # samples of a piece that are searched for faults
CLIPPED_SHARE = 0.001


class Survey(NamedTuple):
    looked_at: int  # samples of each channel
    level_db: Real  # of each channel, relative to 1
    dead: list[int]
    clipped: list[int]
    copies: dict[int, int]
    not_finite: int
    dc_share: float
    occupied: Occupied | None
    independent: float  # the share of the noise's samples that are
    channel_faults: ChannelFaults


def survey(capture: Capture) -> Survey:
    """Dead is 40 dB below the median channel, or constant. Clipped is 0.1% of samples at a rail."""
    pieces = _sample(capture)
    samples = np.hstack(pieces)
    finite = np.isfinite(samples)
    samples = np.where(finite, samples, 0).astype(np.complex128)
    with np.errstate(all="ignore"):
        level_db = 10 * np.log10(np.mean(np.abs(samples) ** 2, axis=1))
        dead = ~(level_db > np.median(level_db) - DEAD_BELOW_DB)
    if samples.shape[1] > 1:
        dead |= (samples == samples[:, :1]).all(axis=1)

    parts = np.stack([samples.real] if capture.real else [samples.real, samples.imag], axis=2)
    parts = parts.reshape(len(samples), -1)
    # A converter's rails may lie inside its number type: they show as an extreme that repeats.
    low, high = parts.min(axis=1, keepdims=True), parts.max(axis=1, keepdims=True)
    at_rail = ((parts == low) | (parts == high)).sum(axis=1)
    near = 0.1 * (high - low)
    nearby = ((parts < low + near) | (parts > high - near)).sum(axis=1) - at_rail
    piled = (at_rail > np.maximum(nearby / 4, 8)) & (nearby > 0)
    if capture.rails is not None:
        at_limit = np.isin(parts, capture.rails).sum(axis=1)
        piled, at_rail = piled | (at_limit > 2), np.maximum(at_rail, at_limit)
    clipped = piled & (at_rail > CLIPPED_SHARE * parts.shape[1]) & ~dead
    dead_ones, clipped_ones = np.flatnonzero(dead).tolist(), np.flatnonzero(clipped).tolist()
    clean = np.split(peak_scaled(samples), np.cumsum([p.shape[1] for p in pieces])[:-1], axis=1)
    return Survey(
        samples.shape[1],
        level_db,
        dead_ones,
        clipped_ones,
        copied_channels(samples),
        int((~finite).sum()),
        *_of_signal(capture, clean, dead),
    )


def _of_signal(
    capture: Capture, pieces: list[Complex], dead: Any
) -> tuple[float, Occupied | None, float, ChannelFaults]:
    """What can be said only of complex time samples, and of channels that are elements."""
    if capture.real or capture.offset_hz is not None or dead.all():
        return 0.0, None, 1.0, ChannelFaults({}, [], [])
    pieces = [piece[:, :LONGEST] for piece in pieces[:: len(pieces) // 8 + 1]]
    constant = float(np.median([dc_share(piece) for piece in pieces]))
    longest = max(pieces, key=lambda piece: piece.shape[1])[:64]
    longest = longest - longest.mean(axis=1, keepdims=True)
    independent = independent_snapshots(longest[None, :, :1024])[0] / longest[:, :1024].shape[1]
    alive = np.flatnonzero(~dead).tolist()
    late, mirrored, deaf = (
        channel_faults([piece[alive] for piece in pieces])
        if capture.weights is None
        else ({}, [], [])
    )
    related = ChannelFaults(
        {alive[k]: lag for k, lag in late.items()},
        [alive[k] for k in mirrored],
        [alive[k] for k in deaf],
    )
    return constant, occupied(longest), independent, related


def _sample(capture: Capture) -> list[Complex]:
    size = max(WHOLE_UP_TO // (PIECES * capture.channels), 1)
    pieces = [-(-length // size) for _, length in capture.stretches]
    ends, parts = np.cumsum(pieces), []
    for piece in np.unique(np.linspace(0, ends[-1] - 1, PIECES).round().astype(int)).tolist():
        index = int(np.searchsorted(ends, piece, side="right"))
        position, length = capture.stretches[index]
        start = (piece - int(ends[index]) + pieces[index]) * size
        parts.append(capture.read(position + start, min(size, length - start)))
    return parts
