"""A long series in bounded memory, thinned for drawing without losing its spikes."""

import secrets
import time
from bisect import bisect_left
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from nfrx.envelope import END
from nfrx.numeric import Integer, Real
from nfrx.tools.monitor import wording
from nfrx.tools.monitor.archive import Archive
from nfrx.tools.monitor.floor import Floor
from nfrx.tools.monitor.tally import SERIES, Update
from nfrx.tools.monitor.tracks import Tracks

MAX_HELD, BUCKETS = 2**18, 600
MAX_GLIMPSE_BYTES = 2**27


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
    """All that a page shows: the newest update, the traces and the tracks, and recent glimpses."""

    def __init__(self, archive: Archive | None = None) -> None:
        self.update: Update | None = None
        self.heard_at, self._archive = time.monotonic(), archive
        self._traces: list[dict[str, Trace]] = []
        self.glimpses: dict[int, dict[str, Any]] = {}
        self.tracks, self.floor = Tracks(), Floor()

    def show(self, update: Update) -> None:
        if self.update is not None and update.began != self.update.began:
            self._traces, self.glimpses, self.tracks, self.floor = [], {}, Tracks(), Floor()
        self.update, self.heard_at = update, time.monotonic()
        self._traces += [{x: Trace() for x in SERIES} for _ in update.latest[len(self._traces) :]]
        for line, traces in enumerate(self._traces):
            for series, trace in traces.items():
                trace.extend(*update.points(line, series))
        if update.tracks is not None and update.doubted is not None:
            self.tracks.extend(update.tracks, update.doubted, update.changes or [])
        if update.places is not None:
            self.floor.extend(update.places)
        for glimpse in update.glimpses or ():
            self.glimpses[glimpse["slot"]] = self.glimpses.get(glimpse["slot"], {}) | glimpse
        held = sum(map(_size, self.glimpses.values()))
        while held > MAX_GLIMPSE_BYTES and len(self.glimpses) > 1:
            held -= _size(self.glimpses.pop(next(iter(self.glimpses))))

    def traces(self) -> list[Trace]:
        """Of the figure that `wording.measure` names."""
        if self.update is None:
            return []
        return [traces[wording.measure(self.update.summary).series] for traces in self._traces]

    def neighbours(self, slot: int, in_doubt: bool) -> list[int]:
        """The last before this slot and the first from it on, of those in doubt or those kept."""
        if self._archive is not None:
            return self._archive.neighbours(min(slot, END), in_doubt)
        slots = self.tracks.doubted.tolist() if in_doubt else sorted(self.glimpses)
        index = bisect_left(slots, slot)
        return slots[max(index - 1, 0) : index + 1]

    def glimpse(self, slot: int | None) -> dict[str, Any]:
        """Of a slot that was kept; or else of the newest, with its samples if any were sent."""
        if slot is not None:
            return self._archive.glimpse(slot) if self._archive else self.glimpses[slot]
        assert self.update is not None
        newest = {"slot": self.update.latest[0]["slot"], "reports": self.update.latest}
        with_samples = (glimpse for glimpse in self.glimpses.values() if "arrays" in glimpse)
        return max(with_samples, key=itemgetter("slot"), default=newest)

    def frozen(self) -> "Board":
        """A copy that later updates leave alone."""
        still = Board(self._archive)
        still.update, still.glimpses = self.update, dict(self.glimpses)
        still.tracks, still.floor = copy(self.tracks), copy(self.floor)
        still._traces = [{x: copy(traces[x]) for x in SERIES} for traces in self._traces]
        return still


def _size(glimpse: dict[str, Any]) -> int:
    return 2**14 + sum(len(array["data"]) for array in glimpse.get("arrays", {}).values())


@dataclass
class Desk:
    """Where a page asks its own run for a change. A viewer of --publish has none."""

    send: Callable[[str], None]
    secret: str = field(default_factory=lambda: secrets.token_urlsafe(16))  # that a page must know
    answers: list[str] = field(default_factory=list)  # why each was refused; empty if it was not
    _asked: int = 0

    def ask(self, assignment: str) -> int:
        """For BLOCK.KEY=VALUE. Returns the place that its answer will have."""
        self.send(assignment)
        self._asked += 1
        return self._asked - 1
