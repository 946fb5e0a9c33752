"""The sink that shows a viewer what the chains saw."""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import NamedTuple

import numpy as np
from pydantic import Field

from nfrx.batch import Batch
from nfrx.limits import MAX_BATCH_SLOTS
from nfrx.messages import Combined, Paths, Report, Snapshots
from nfrx.model.covariance import sample_covariance
from nfrx.numeric import Complex, energies
from nfrx.stream.block import Block
from nfrx.stream.sockets.wire import pack_array

SHOW_EVERY_S, BYTES_A_SECOND = 0.025, 2e6
MAX_ROWS, LAST_SLOTS = 64, 24  # chains of all the looks in one glimpse; glimpses at a run's end


class _Held(NamedTuple):
    level_db: float
    looks: list[Combined]  # the slot's own comes last


@dataclass
class _State:
    recent: deque[tuple[Batch[Combined], int]] = field(
        default_factory=lambda: deque(maxlen=MAX_ROWS + MAX_BATCH_SLOTS)
    )
    looks: int = 1
    worst: _Held | None = None
    due: float = 0.0
    samples: Complex | None = None  # of every element, in the newest slot
    gains: Complex | None = None  # as they were learnt by then


class Probe(Block):
    """While a page is open, hands it the worst slot of every 25 ms. --web and --publish add it."""

    elements: bool = Field(False, description="take the snapshots too, to show each one's level")
    gains: bool = Field(False, description="take the paths too, to show the gains that are learnt")

    def unused_inputs(self) -> set[str]:
        wanted = {"snapshots": self.elements, "paths": self.gains}
        return {port for port, is_wanted in wanted.items() if not is_wanted}

    def process(
        self,
        combined: Batch[Combined],
        report: Batch[Report],
        snapshots: Batch[Snapshots] | None,
        paths: Batch[Paths] | None = None,
    ) -> None:
        state = self._state
        state.samples = snapshots.samples[-1] if snapshots and snapshots.weights is None else None
        state.gains = (
            None if paths is None or paths.element_gains is None else paths.element_gains[-1]
        )
        state.recent.extend((combined, index) for index in range(len(combined)))
        state.looks = report.looks[-1]
        if not self.context.audience.present:
            return
        levels_db = report.nmse_db if report.nmse_db and all(report.nmse_db) else report.residual_db
        worst = levels_db.index(level_db := max(levels_db))
        if state.worst is None or level_db > state.worst.level_db:
            looks = self._window(len(combined) - 1 - worst, report.looks[worst])
            state.worst = _Held(level_db, looks)
        if (now := monotonic()) >= state.due:
            state.due = now + max(SHOW_EVERY_S, self._show(state.worst.looks) / BYTES_A_SECOND)
            state.worst = None

    def stop(self) -> None:
        """A page that is opened after the run has these to show."""
        state = self._state
        for back in reversed(range(min(LAST_SLOTS, len(state.recent)))):
            if self._show(self._window(back, state.looks)) > BYTES_A_SECOND / 8 and back:
                self._show(self._window(0, state.looks))
                return

    def _window(self, back: int, looks: int) -> list[Combined]:
        """The looks behind the slot so far back from the newest."""
        recent = list(self._state.recent)[: len(self._state.recent) - back]
        shape = recent[-1][0].samples.shape[1:]
        held = recent[-min(looks, max(MAX_ROWS // shape[0], 1)) :]
        alike = (batch[n : n + 1] for batch, n in held if batch.samples.shape[1:] == shape)
        return [look for batch in alike for look in batch]

    def _show(self, looks: list[Combined]) -> int:
        """Returns how many bytes that was."""
        offset_hz, rate_hz = looks[-1].offset_hz, looks[-1].sample_rate_hz
        arrays, columns = {"weights": [look.weights for look in looks]}, [x.samples for x in looks]
        narrow_below_hz = self.context.facts.get("narrow_below_hz", math.inf)
        if offset_hz is None and (rate_hz or 0) > narrow_below_hz:
            offset_hz = np.fft.fftfreq(columns[-1].shape[1], 1 / (rate_hz or 1))
            columns = list(np.fft.fft(columns, norm="ortho"))
        if offset_hz is None:
            arrays["covariance"] = list(map(sample_covariance, columns))
        else:
            arrays["tones"] = columns
        packed = {key: pack_array(np.array(stack, np.complex64)) for key, stack in arrays.items()}
        size = sum(len(array["data"]) for array in packed.values())
        if offset_hz is not None:
            packed["offset_hz"] = pack_array(offset_hz)
        if (x := self._state.samples) is not None:
            packed["element_power"] = pack_array(energies(x.astype(complex)) / x.shape[1])
        if self._state.gains is not None:
            packed["gains"] = pack_array(self._state.gains.astype(np.complex64))
        self.context.audience.show({"slot": looks[-1].slot, "arrays": packed})
        return size

    @cached_property
    def _state(self) -> _State:
        return _State()
