"""Cutting samples into slots. No slot spans a gap, and none is padded."""

from bisect import bisect_left, bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

from nfrx.captures.capture import Capture
from nfrx.numeric import Complex, Real

READ_AHEAD_SAMPLES = 2**18


def restart(position: int, snapshots: int, aligned: bool) -> tuple[int, int]:
    """After a gap: the number of the next slot, and how many samples to pass over before it.

    Slots stay `aligned` to multiples of their length where weights cycle by slot number.
    """
    slot = -(-position // snapshots)
    return slot, slot * snapshots - position if aligned else 0


class _Span(NamedTuple):
    """Consecutive slots."""

    first: int  # the index of its first slot, among those that the file holds
    slot: int
    position: int
    slots: int


class FileSlots:
    """A capture's whole slots, by index. Their numbers jump at gaps."""

    def __init__(self, capture: Capture, snapshots: int, aligned: bool = False) -> None:
        self._capture, self._snapshots = capture, snapshots
        self._spans: list[_Span] = []
        self.count = self.partial = 0
        next_slot = 0
        for position, length in capture.stretches:
            slot, skip = restart(position, snapshots, aligned)
            slots = max(length - skip, 0) // snapshots
            self.partial += slots * snapshots < length
            if slots:
                self._spans.append(_Span(self.count, max(slot, next_slot), position + skip, slots))
                self.count, next_slot = self.count + slots, max(slot, next_slot) + slots
        self._starts = [span.first for span in self._spans]
        self._held, self._held_from = np.empty((0, 0, 0), np.complex64), 0

    def number(self, index: int) -> int:
        span = self._spans[bisect_right(self._starts, index) - 1]
        return span.slot + index - span.first

    def index_from(self, slot: int) -> int:
        """Of the first slot with this number or a later one."""
        return bisect_left(range(self.count), slot, key=self.number)

    def read(self, index: int, most: int) -> tuple[range, Complex]:
        """Up to `most` consecutive slots from this index: their numbers, and their samples."""
        span = self._spans[bisect_right(self._starts, index) - 1]
        within, channels, snapshots = index - span.first, self._capture.channels, self._snapshots
        if not 0 <= index - self._held_from < len(self._held):
            slots = min(span.slots - within, max(READ_AHEAD_SAMPLES // (channels * snapshots), 1))
            samples = self._capture.read(span.position + within * snapshots, slots * snapshots)
            self._held = samples.reshape(channels, slots, snapshots).swapaxes(0, 1).copy()
            self._held_from = index
        held = self._held[index - self._held_from :][:most]
        return range(span.slot + within, span.slot + within + len(held)), held


class Chunk(NamedTuple):
    """Samples as they arrive."""

    samples: Complex  # channels × any length
    position: int  # of the first, counting lost samples too
    broken: bool = False  # the stream broke just before, even if the position runs on
    weights: Complex | None = None
    time: float | None = None
    offset_hz: Real | None = None  # if it is one slot of tones
    sample_rate_hz: float | None = None


class StreamSlots:
    """Slots from chunks of any length."""

    def __init__(self, snapshots: int, aligned: bool, from_zero: bool) -> None:
        self.snapshots, self._aligned, self._from_zero = snapshots, aligned, from_zero
        self._pending: deque[Complex] = deque()
        self._expected: int | None = None
        self._skip = self._slot = self.held = 0
        self.shift = 0  # our slot numbers less the sender's, which may go back
        self.latest = Chunk(np.zeros((0, 0), np.complex64), 0)

    def push(self, chunk: Chunk, earliest_slot: int = 0) -> bool:
        """Add a chunk once `pop` has run dry. Returns whether there was a gap before it."""
        first = self._expected is None
        if first and chunk.offset_hz is not None:
            self.snapshots = len(chunk.offset_hz)
        gap = not first and (
            chunk.broken or chunk.position != self._expected or self._reweighted(chunk)
        )
        if first or gap:
            slot, self._skip = restart(chunk.position, self.snapshots, self._aligned)
            floor = max(self._slot + bool(self.held), earliest_slot)
            self._slot = floor if first and self._from_zero else max(slot + self.shift, floor)
            self.shift, self.held = self._slot - slot, 0
            self._pending.clear()
        self._expected = chunk.position + chunk.samples.shape[1]
        self.latest = chunk
        kept = chunk.samples[:, self._skip :]
        self._skip -= chunk.samples.shape[1] - kept.shape[1]
        if kept.size:
            self._pending.append(kept)
            self.held += kept.shape[1]
        return gap

    def pop(self) -> tuple[int, Complex] | None:
        """The next whole slot and its number, if there is one."""
        if self.held < self.snapshots:
            return None
        parts, wanted = [], self.snapshots
        while wanted:
            part = self._pending.popleft()
            if part.shape[1] > wanted:
                self._pending.appendleft(part[:, wanted:])
                part = part[:, :wanted]
            parts.append(part)
            wanted -= part.shape[1]
        self.held, self._slot = self.held - self.snapshots, self._slot + 1
        return self._slot - 1, parts[0] if len(parts) == 1 else np.hstack(parts)

    def _reweighted(self, chunk: Chunk) -> bool:
        """Whether the weights change in mid-slot."""
        old, new = self.latest.weights, chunk.weights
        if not self.held or old is new:
            return False
        return old is None or new is None or not np.array_equal(old, new)
