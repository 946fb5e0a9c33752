"""A capture's levels and faults, from a bounded sample of it."""

from typing import NamedTuple

import numpy as np

from nfrx.captures.capture import Capture
from nfrx.numeric import Complex, Real

WHOLE_UP_TO, PIECES = 2**22, 32  # samples; a longer capture is read in pieces spread over it
DEAD_BELOW_DB = 40
CLIPPED_SHARE = 0.001


class Survey(NamedTuple):
    looked_at: int  # samples of each channel
    level_db: Real  # of each channel, relative to 1
    dead: list[int]
    clipped: list[int]
    not_finite: int


def survey(capture: Capture) -> Survey:
    """Dead is 40 dB below the median channel, or constant. Clipped is 0.1% of samples at a rail."""
    samples = _sample(capture)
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
    return Survey(samples.shape[1], level_db, dead_ones, clipped_ones, int((~finite).sum()))


def _sample(capture: Capture) -> Complex:
    size = max(WHOLE_UP_TO // (PIECES * capture.channels), 1)
    pieces = [-(-length // size) for _, length in capture.stretches]
    ends, parts = np.cumsum(pieces), []
    for piece in np.unique(np.linspace(0, ends[-1] - 1, PIECES).round().astype(int)).tolist():
        index = int(np.searchsorted(ends, piece, side="right"))
        position, length = capture.stretches[index]
        start = (piece - int(ends[index]) + pieces[index]) * size
        parts.append(capture.read(position + start, min(size, length - start)))
    return np.hstack(parts)
