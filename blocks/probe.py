"""The sink that shows a viewer what the chains saw."""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import NamedTuple

import numpy as np

from nfrx.messages import Combined, Report
from nfrx.model.covariance import sample_covariance
from nfrx.stream.block import Block
from nfrx.stream.sockets.wire import pack_array

SHOW_EVERY_S, BYTES_A_SECOND = 0.025, 2e6
MAX_ROWS, LAST_SLOTS = 64, 24  # chains of all the looks in one glimpse; glimpses at a run's end


class _Held(NamedTuple):
    level_db: float
    looks: list[Combined]  # the slot's own comes last


@dataclass
class _State:
    recent: deque[Combined] = field(default_factory=lambda: deque(maxlen=MAX_ROWS + LAST_SLOTS))
    looks: int = 1
    worst: _Held | None = None
    due: float = 0.0


class Probe(Block):
    """While a page is open, hands it the worst slot of every 25 ms. --web and --publish add it."""

    def process(self, combined: Combined, report: Report) -> None:
        state = self._state
        state.recent.append(combined)
        state.looks = report.looks
        if not self.context.audience.present:
            return
        level_db = report.residual_db if report.nmse_db is None else report.nmse_db
        if state.worst is None or level_db > state.worst.level_db:
            state.worst = _Held(level_db, self._window(0))
        if (now := monotonic()) >= state.due:
            state.due = now + max(SHOW_EVERY_S, self._show(state.worst.looks) / BYTES_A_SECOND)
            state.worst = None

    def stop(self) -> None:
        """A page that is opened after the run has these to show."""
        for back in reversed(range(min(LAST_SLOTS, len(self._state.recent)))):
            if self._show(self._window(back)) > BYTES_A_SECOND / 8 and back:
                self._show(self._window(0))
                return

    def _window(self, back: int) -> list[Combined]:
        state = self._state
        recent = list(state.recent)[: len(state.recent) - back]
        count = min(state.looks, max(MAX_ROWS // len(recent[-1].samples), 1))
        return [look for look in recent[-count:] if look.samples.shape == recent[-1].samples.shape]

    def _show(self, looks: list[Combined]) -> int:
        """Returns how many bytes that was."""
        offset_hz = looks[-1].offset_hz
        arrays = {"weights": [look.weights for look in looks]}
        if offset_hz is None:
            arrays["covariance"] = [sample_covariance(look.samples) for look in looks]
        else:
            arrays["tones"] = [look.samples for look in looks]
        packed = {key: pack_array(np.array(stack, np.complex64)) for key, stack in arrays.items()}
        size = sum(len(array["data"]) for array in packed.values())
        if offset_hz is not None:
            packed["offset_hz"] = pack_array(offset_hz)
        self.context.audience.show({"slot": looks[-1].slot, "arrays": packed})
        return size

    @cached_property
    def _state(self) -> _State:
        return _State()
