"""The source that replays files."""

from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from nfrx.blocks.sampled import MeasuredSource
from nfrx.captures.capture import Capture
from nfrx.captures.formats.files import open_capture
from nfrx.captures.formats.layout import Layout
from nfrx.captures.slots import FileSlots
from nfrx.captures.tables.loading import along_axis
from nfrx.errors import InputError
from nfrx.messages import Reference, Snapshots
from nfrx.stream.block import Facts, Tables
from nfrx.stream.envelope import Skip
from nfrx.text import counted


class CaptureSource(MeasuredSource):
    """Slots from SigMF, NumPy, MATLAB, HDF5 or headerless files."""

    path: list[Path] = Field(description="one file, or one file for each channel")
    layout: Layout | None = Field(None, description="the axis order, if the file leaves it open")
    dtype: str | None = Field(None, description="a headerless file's SigMF datatype")
    variable: str | None = Field(None, description="which array of the file, as in struct.field")

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @cached_property
    def capture(self) -> Capture:
        channels = self.array.known_elements if self.stack is None else self.stack.shape[2]
        return open_capture(self.path, self.layout, self.dtype, self.variable, channels)

    def hints(self) -> Tables:
        capture, tables = self.capture, super().hints()
        array: dict[str, Any] = {"elements": capture.channels} if capture.weights is None else {}
        array |= tables.get("array", {})
        if capture.carrier_hz is not None:
            array["carrier_hz"] = capture.carrier_hz
        if capture.points_m is not None and self.array.positions_m is self.array.spacing_m is None:
            array["positions_m"] = along_axis(capture.points_m)
        if capture.channels < 2:
            raise InputError(
                f"{self.path[0]} has one channel, fewer than any number of RF chains; give one "
                "file for each channel, or check source.layout"
            )
        tables |= capture.settings or {}
        tables["array"] = tables.get("array", {}) | array
        if capture.weights is not None:
            tables["array"].setdefault("elements", len(capture.weights(0)))
        return tables | ({"capture": {"snapshots": capture.snapshots}} if capture.snapshots else {})

    def check(self, upstream: Facts) -> Facts:
        facts, capture, name = super().check(upstream), self.capture, self.path[0]
        if capture.weights is not None and self.stack is None:
            facts |= self._chains(capture.weights(0))
        if "chains" in facts and facts["chains"] != capture.channels:
            raise InputError(
                f"{name} has {capture.channels} channels, but the weights have shape "
                f"({facts['elements']}, {facts['chains']}); they need one column for each channel"
            )
        if "chains" not in facts and facts["elements"] != capture.channels:
            raise InputError(
                f"{name} has {capture.channels} channels, but the array has {facts['elements']} "
                "elements; check source.layout and array.elements, or give source.weights if the "
                "channels are RF chains"
            )
        if capture.snapshots and capture.snapshots % self.snapshots:
            raise InputError(
                f"{name} holds slots of {capture.snapshots} snapshots, which source.snapshots "
                "must divide; use accumulator.window to average over several"
            )
        if not self._slots.count:
            longest = max((stretch.length for stretch in capture.stretches), default=0)
            raise InputError(
                f"{name} holds no whole slot: it runs for {counted(longest, 'sample')} at most, "
                f"and a slot has {self.snapshots}; lower source.snapshots, or check source.layout"
            )
        return facts | {"files": [str(file) for file in capture.files]}

    def start(self) -> None:
        capture, warn = self.capture, self.context.warn
        for cause, text in capture.warnings.items():
            warn(cause, text)
        if capture.real:
            warn("real_samples", "the samples are real, not I/Q, so each path has a mirror image")
        if gaps := len(capture.stretches) - 1:
            warn("gaps", f"the capture has {counted(gaps, 'gap')}; no slot spans one", gaps)
        if partial := self._slots.partial:
            left = counted(capture.length - self._slots.count * self.snapshots, "sample")
            warn("partial_slots", f"{counted(partial, 'partial slot')} left out: {left}", partial)

    def length(self) -> int:
        return self._slots.count

    def process(self, index: int) -> tuple[Snapshots, Reference] | Skip:
        slot, samples = self._slots[index]
        weights = None
        if self.stack is not None:
            weights = self.stack[slot % len(self.stack)]
        elif self.capture.weights is not None:
            weights = self.capture.weights(
                index * self.snapshots // (self.capture.snapshots or self.snapshots)
            )
        return self._messages(slot, samples, weights)

    @cached_property
    def _slots(self) -> FileSlots:
        return FileSlots(self.capture, self.snapshots, aligned=self.cycles)
