"""The source that replays samples in memory."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.blocks.capture import CaptureSource
from nfrx.captures.capture import Capture
from nfrx.captures.formats.layout import array_capture
from nfrx.captures.storage.stored import indexed
from nfrx.errors import InputError


class MemorySource(CaptureSource):
    """Slots from an array in memory, as `nfrx.receive` gives it."""

    path: list[Path] = []  # noqa: RUF012
    samples: Any = Field(description="channels × time, or a stack of slots")

    def stays_with_caller(self) -> bool:
        return True

    def _open(self, channels: int | None) -> Capture:
        try:
            samples = np.asarray(self.samples)
        except ValueError:
            samples = np.asarray("ragged")
        if samples.dtype.kind not in "iufc":
            raise InputError("samples must be an array of numbers, channels × time")
        return array_capture(
            self._name,
            "NumPy",
            indexed(samples, self.index),
            self.layout or "channel-time",
            channels,
            self.array.shape,
        )

    @property
    def _name(self) -> str:
        return "the array of samples"
