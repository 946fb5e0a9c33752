"""A long series in bounded memory, thinned for drawing without losing its spikes."""

import numpy as np

from nfrx.numeric import Integer, Real
from nfrx.tools.monitor.tally import Update

MAX_HELD, BUCKETS = 2**18, 600


def extremes(values: Real, buckets: int) -> Integer:
    """The indices of the least and greatest value in each of about `buckets` runs, and the ends."""
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    # A power of two, so that the buckets keep their edges as the series grows.
    size = 1 << (len(values) // buckets).bit_length()
    rows = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(rows))
    found = [starts + rows.argmin(axis=1), starts + rows.argmax(axis=1), [0, len(values) - 1]]
    return np.unique(np.concatenate(found))


class Trace:
    """Recent slots are held one by one, and older ones by their extremes."""

    def __init__(self) -> None:
        self.slots: Integer = np.empty(0, np.int64)
        self.level_db: Real = np.empty(0, np.float32)

    def extend(self, slots: Integer, level_db: Real) -> None:
        self.slots, self.level_db = np.append(self.slots, slots), np.append(self.level_db, level_db)
        if len(self.slots) > MAX_HELD:
            old = len(self.slots) - MAX_HELD // 2
            kept = np.append(
                extremes(self.level_db[:old], MAX_HELD // 8), np.arange(old, len(self.slots))
            )
            self.slots, self.level_db = self.slots[kept], self.level_db[kept]

    def view(self, first: float, last: float) -> tuple[Integer, Real]:
        """Points to draw: the whole series coarsely, and more finely between these slots."""
        shown = extremes(self.level_db, BUCKETS)
        start, stop = np.searchsorted(self.slots, [first, last])
        if 2 * (stop - start) < len(self.slots):
            start = max(start - 1, 0)
            shown = np.union1d(shown, start + extremes(self.level_db[start : stop + 1], BUCKETS))
        return self.slots[shown], self.level_db[shown]


class Board:
    """All that a page shows: the newest update, and each estimator's trace."""

    def __init__(self) -> None:
        self.update: Update | None = None
        self.traces: list[Trace] = []

    def show(self, update: Update) -> None:
        if self.update is not None and update.began != self.update.began:
            self.traces = []
        self.update = update
        self.traces += [Trace() for _ in update.latest[len(self.traces) :]]
        for line, trace in enumerate(self.traces):
            trace.extend(update.slots[update.line == line], update.level_db[update.line == line])
