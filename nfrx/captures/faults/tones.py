"""Faults in a stack of slots whose columns are tones: slots × channels × tones."""

from typing import Literal

import numpy as np

from nfrx.numeric import Complex, Integer, Real, peak_scaled

ToneOrder = Literal["centred", "fft"]

OVERSAMPLING = 4  # of the delays; the two orders differ only between the whole cells
CLEARLY = 1.05  # times as compact; noise moves the figure of 64 tones by a hundredth
COMPACT = 4.0  # times as compact as white columns; a path at 3 dB reaches that on 32 tones
# Those of 3GPP's sounding and reference signals. The longest comes first, since it may hold others.
COMB_PERIODS = 8, 12, 4, 6, 3, 2
# A tooth holds twice a gap's power at 0 dB. Fading alone does not follow a period in nine tones of
# ten, once each place in it has eight.
TOOTH, REGULAR, LEAST_TEETH = 2.0, 0.9, 8


def tone_numbers(count: int, order: ToneOrder) -> Integer:
    """Each column's number of spacings from the carrier."""
    centred = np.arange(count) - count // 2
    return np.fft.ifftshift(centred) if order == "fft" else centred


def idle_tones(slots: Complex) -> Integer:
    """The columns that a radio does not use: empty, stuck, or between the teeth of a comb.

    Stuck is the same in every slot, or in a lone slot, on every channel. If that is true of most
    columns, the samples are merely free of noise.
    """
    others = slots if len(slots) > 1 else slots.swapaxes(0, 1)
    stuck = (others == others[:1]).all(axis=(0, 1)) & (len(others) > 1)
    empty = ~slots.any(axis=(0, 1))
    idle = empty | stuck if (stuck & ~empty).sum() < (~stuck).sum() else empty
    if idle.all():
        return np.flatnonzero(~idle)
    return np.union1d(np.flatnonzero(idle), _comb_gaps(slots, np.flatnonzero(~idle)))


def compactness(slots: Complex, numbers: Integer) -> float:
    """How much of the power lies at a few delays. It is about 1 for noise."""
    spaced = np.zeros((*slots.shape[:2], OVERSAMPLING * (np.ptp(numbers) + 1)), complex)
    spaced[..., numbers - numbers.min()] = peak_scaled(slots)
    profile: Real = np.square(np.abs(np.fft.ifft(spaced))).sum(axis=1)
    white = 1 + 1 / slots.shape[1]
    return float(np.mean(profile**2) / (np.mean(profile.mean(axis=1) ** 2) + 1e-300) / white)


def likelier_order(slots: Complex, kept: Integer, order: ToneOrder) -> ToneOrder:
    """`order`, unless the `kept` columns make clearly fewer paths in the other."""
    other: ToneOrder = "fft" if order == "centred" else "centred"
    given, rival = (
        compactness(slots[..., kept], tone_numbers(slots.shape[2], each)[kept])
        for each in (order, other)
    )
    return other if rival > max(CLEARLY * given, COMPACT) else order


def look_like_tones(slots: Complex) -> bool:
    """Whether each slot is a few delays, and does not run on into the next as times would."""
    kept = np.setdiff1d(np.arange(slots.shape[2]), idle_tones(slots))
    slots = slots[..., kept]
    if len(slots) < 2 or len(kept) < 8 or compactness(slots, kept) < COMPACT:
        return False
    within = np.vecdot(slots[:-1, :, -2], slots[:-1, :, -1])
    across = np.vecdot(slots[:-1, :, -1], slots[1:, :, 0])
    return bool(np.linalg.norm(across - within) > np.linalg.norm(within) / 2)


def _comb_gaps(slots: Complex, columns: Integer) -> Integer:
    """Those of these columns that lie between the teeth of a comb, and so hold only noise."""
    level = np.square(np.abs(slots[..., columns] / np.abs(slots).max())).mean(axis=(0, 1))
    for period in COMB_PERIODS:
        place = columns % period
        counts = np.bincount(place, minlength=period)
        if counts.min() < LEAST_TEETH:
            continue
        means = np.bincount(place, level) / counts
        is_quiet = means < TOOTH * means.min()
        if is_quiet.all():
            continue
        middle, is_gap = np.sqrt(means[is_quiet].max() * means[~is_quiet].min()), is_quiet[place]
        as_told = min(np.mean(level[is_gap] < middle), np.mean(level[~is_gap] > middle))
        if as_told > REGULAR and compactness(slots[..., columns[is_gap]], columns[is_gap]) < TOOTH:
            return np.asarray(columns[is_gap])
    return columns[:0]


def slot_length(columns: Complex, assumed: int) -> int | None:
    """The period of a stream's empty columns, if slots of the `assumed` length cannot have it."""
    is_empty = np.count_nonzero(columns, axis=0) == 0
    edges = np.flatnonzero(np.diff(is_empty)) + 1
    if not (edges % assumed).any() or (is_empty[assumed:] == is_empty[:-assumed]).all():
        return None
    for period in edges[2::2] - edges[0]:
        if 2 * period <= len(is_empty) and (is_empty[period:] == is_empty[:-period]).all():
            return int(period)
    return None
