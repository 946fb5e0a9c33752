"""Opening a stored capture, and reading it slot by slot."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator

from nfrx.batch import Batch
from nfrx.blocks.measured import MeasuredSource
from nfrx.blocks.picking import FIRST_SLOTS
from nfrx.blocks.sampled import Made
from nfrx.captures.capture import Capture, picked, skewed
from nfrx.captures.faults.delays import DelayGrid
from nfrx.captures.faults.tones import slot_length
from nfrx.captures.formats.files import open_capture
from nfrx.captures.formats.layout import Layout
from nfrx.captures.guesses import OpenQuestionError
from nfrx.captures.slots import FileSlots
from nfrx.envelope import Skip
from nfrx.errors import InputError
from nfrx.messages import Snapshots
from nfrx.model.combiner import cycled
from nfrx.numeric import Complex, Integer, Real
from nfrx.text import counted

FIRST_SAMPLES = 2**20  # the most in those first slots


class StoredSource(MeasuredSource):
    """A source whose slots can be read in any order, and so be looked at before the run."""

    path: list[Path] = Field(description="one file, or one file for each channel")
    layout: Layout | None = Field(None, description="the axis order, if the file leaves it open")
    dtype: str | None = Field(None, description="a headerless file's SigMF datatype")
    variable: str | None = Field(None, description="which array of the file, as in struct.field")
    index: str | int | None = Field(None, description='picks from more axes, as in ":,:,:,0"')
    skew_samples: list[int | float] | None = Field(None, description="how late each channel runs")
    start_slot: NonNegativeInt = Field(0, description="the number of the first slot to replay")
    loop: bool = Field(False, description="at the end, begin again; slot numbers go on rising")

    def process(self, indices: range) -> Iterator[Made | Skip]:
        lap, index = divmod(indices.start, self.slots_held)
        index += self._first
        slots, samples = self._slots.read(index, len(indices))
        capture, weights = self.capture, None
        if self.stack is not None:
            weights = cycled(self.stack, slots)
        elif capture.weights is not None:
            held = range(index, index + (len(slots) if capture.weights_held > 1 else 1))
            length = capture.snapshots or self.snapshots
            weights = np.array([capture.weights(n * self.snapshots // length) for n in held])
        later = lap * self._lap_slots
        numbers = range(slots.start + later, slots.stop + later)
        return self._prepared(Batch(Snapshots, numbers, samples=samples, weights=weights))

    def every_slot(self) -> Iterator[Snapshots]:
        """Once through, outside a run. Those that cannot be used are left out."""
        for index in range(self.slots_held):
            for made in self.process(range(index, index + 1)):
                yield from () if isinstance(made, Skip) else made[0]

    def begins_late(self) -> bool:
        return bool(self.start_slot)

    def length(self) -> int | None:
        return None if self.loop else self.slots_held

    @property
    def has_elements(self) -> bool:
        """Whether its channels are the elements, and not the chains of a front end."""
        return self.stack is None and not self._brings_weights

    @property
    def slots_held(self) -> int:
        return self._slots.count - self._first

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @cached_property
    def capture(self) -> Capture:
        wanted = self.array.known_elements if self.stack is None else self.stack.shape[2]
        try:
            capture = self._open(self.all_channels if self.channels else wanted)
        except OpenQuestionError as question:
            if self.channels and question.setting == "array.elements":
                raise InputError(f"{question.cause}; set source.all_channels") from None
            raise
        if self.channels:
            capture = picked(capture, self.kept_channels(capture.channels))
        if self.skew_samples is None:
            return capture
        if len(self.skew_samples) != capture.channels:
            raise InputError(
                f"source.skew_samples has {len(self.skew_samples)} values, but there are "
                f"{capture.channels} channels"
            )
        has_tones = self.offsets is not None or capture.offset_hz is not None
        return capture if has_tones else skewed(capture, self.skew_samples)

    def likelier_snapshots(self) -> int | None:
        """The length of a slot of tones, if nothing states it and the default is plainly wrong."""
        capture, is_given = self.capture, "snapshots" in self.model_fields_set
        if self.tone_spacing_hz is None or is_given or capture.snapshots or not capture.length:
            return None
        position, length = capture.stretches[0]
        most = max(FIRST_SAMPLES // capture.channels, 1)
        return slot_length(capture.read(position, min(length, most)), self.snapshots)

    def _check_slots(self) -> None:
        capture, name = self.capture, self._name
        if length := self.likelier_snapshots():
            raise InputError(
                f"the empty tones of {name} repeat every {length:,} columns, and a slot has "
                f"{self.snapshots} by default; say how many it has, as with --set "
                f"source.snapshots={length}"
            )
        if capture.snapshots and capture.snapshots % self.snapshots and not self.period_samples:
            raise InputError(
                f"{name} holds slots of {capture.snapshots} snapshots, which source.snapshots "
                "must divide; use accumulator.window to average over several"
            )
        ragged = capture.length % self.snapshots and "cut_files" not in capture.warnings
        if self.offsets is not None and (ragged or capture.snapshots not in (None, self.snapshots)):
            raise InputError(
                f"{name} has {capture.snapshots or capture.length:,} columns, which are not whole "
                f"slots of {self.snapshots} tones; give source.offset_hz one offset for each tone, "
                "or set source.snapshots to their number"
            )
        if self.band_hz is not None and self.offsets is None and self.sample_rate_hz is None:
            raise InputError(
                f"{name} has no sample rate, which source.band_hz needs; set source.sample_rate_hz"
            )
        if not self._slots.count:
            longest = max((stretch.length for stretch in capture.stretches), default=0)
            raise InputError(
                f"{name} holds no whole slot: it runs for {counted(longest, 'sample')} at most, "
                f"and a slot has {self.snapshots}; lower source.snapshots, or check source.layout"
            )
        if self._first == self._slots.count:
            last = self._slots.number(self._first - 1)
            raise InputError(f"{name} ends with slot {last:,}; lower source.start_slot")

    @cached_property
    def first_slots(self) -> Complex:
        """Slots × channels × columns, with zeros for what is not finite."""
        most = max(min(FIRST_SLOTS, FIRST_SAMPLES // (self.capture.channels * self.snapshots)), 2)
        slots = [self._slots.read(index, 1)[1][0] for index in range(min(self._slots.count, most))]
        finite: Complex = np.nan_to_num(np.array(slots), nan=0, posinf=0, neginf=0)
        return finite

    def first_tones(self) -> tuple[Complex, Real, Integer]:
        """The first slots, mended, on the tones that are kept, with their offsets and columns."""
        assert self.offsets is not None
        kept = self.kept_tones(self.first_slots)
        slots = self._mended(self.first_slots)[..., kept]
        slots = slots if self.pilot_symbols is None else slots / self._pilots[kept]
        return slots, self.offsets[kept], kept

    def _mended(self, samples: Complex) -> Complex:
        samples = super()._mended(samples)
        if self.skew_samples is None or self.offsets is None:
            return samples
        late_s = DelayGrid(self.offsets).sample_s * np.array(self.skew_samples)
        return samples * np.exp(2j * np.pi * np.outer(late_s, self.offsets)).astype(samples.dtype)

    def _known_tones(self) -> Integer | None:
        self._check_slots()
        return self.kept_tones(self.first_slots)

    @property
    def _brings_weights(self) -> bool:
        return self.capture.weights is not None

    def _open(self, channels: int | None) -> Capture:
        return open_capture(
            self.path,
            self.layout,
            self.dtype,
            self.variable,
            channels,
            self.index,
            self.array.shape,
        )

    def _known_channels(self) -> int | None:
        try:
            return len(self.channels) if self.channels else self._open(None).channels
        except OpenQuestionError:
            return None

    @property
    def _name(self) -> str:
        return str(self.path[0])

    @cached_property
    def _slots(self) -> FileSlots:
        return FileSlots(self.capture, self.snapshots, aligned=self.keeps_step)

    @cached_property
    def _first(self) -> int:
        return self._slots.index_from(self.start_slot)

    @cached_property
    def _lap_slots(self) -> int:
        return self._slots.number(self._slots.count - 1) + 1 - self._slots.number(self._first)
