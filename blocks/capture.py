"""The source that replays files."""

import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.measured import MeasuredSource
from nfrx.blocks.sampled import Made
from nfrx.captures.capture import Capture, picked, skewed
from nfrx.captures.faults.samples import copied_channels, copies_in_words
from nfrx.captures.faults.tones import likelier_order
from nfrx.captures.formats.files import open_capture
from nfrx.captures.formats.layout import Layout
from nfrx.captures.guesses import OpenQuestionError
from nfrx.captures.slots import FileSlots
from nfrx.captures.sound import CROSSINGS, SPEED_OF_SOUND_M_S, default_band_hz, default_snapshots
from nfrx.envelope import Skip
from nfrx.errors import InputError
from nfrx.limits import MAX_SNAPSHOTS
from nfrx.messages import Snapshots
from nfrx.model.combiner import cycled
from nfrx.numeric import Complex, Integer
from nfrx.stream.block import Tables
from nfrx.text import counted

FIRST_SLOTS = 32  # that are searched for idle tones and copied channels


class CaptureSource(MeasuredSource):
    """Slots from SigMF, NumPy, MATLAB, HDF5, audio, KrakenSDR, GNU Radio or headerless files."""

    path: list[Path] = Field(description="one file, or one file for each channel")
    layout: Layout | None = Field(None, description="the axis order, if the file leaves it open")
    dtype: str | None = Field(None, description="a headerless file's SigMF datatype")
    variable: str | None = Field(None, description="which array of the file, as in struct.field")
    index: str | int | None = Field(None, description='picks from more axes, as in ":,:,:,0"')
    skew_samples: list[int] | None = Field(None, description="how late each channel runs")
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
        return capture if self.skew_samples is None else skewed(capture, self.skew_samples)

    def hints(self) -> Tables:
        capture, tables = self.capture, super().hints()
        array: dict[str, Any] = {"elements": capture.channels} if capture.weights is None else {}
        array |= tables.get("array", {})
        if capture.carrier_hz is not None:
            array["carrier_hz"] = capture.carrier_hz
        if capture.points_m is not None and not self.array.is_placed and self.array.shape is None:
            array["positions_m"] = capture.points_m
        if capture.is_clockwise and self.array.radius_m is not None:
            array["clockwise"] = True
        if capture.channels < 2 and self.stack is None and capture.weights is None:
            raise InputError(
                f"{self._name} has one channel, which is no array; give one file for each channel, "
                "check source.layout, or give source.weights if it is an RF chain"
            )
        own = tables.get("self", {})
        if capture.snapshots:
            own["snapshots"] = capture.snapshots
        if self.offsets is None:
            own |= {"sample_rate_hz": capture.sample_rate_hz, "offset_hz": capture.offset_hz}
        if self._is_untuned:
            self._suit_untuned(own, array)
        tables |= capture.settings or {}
        interval_s = tables.pop("source", {}).get("slot_interval_s")
        if self.snapshots == capture.snapshots or "snapshots" not in self.model_fields_set:
            own["slot_interval_s"] = interval_s
        tables["array"] = tables.get("array", {}) | array
        if capture.weights is not None:
            tables["array"].setdefault("elements", len(capture.weights(0)))
        return tables | {"self": own}

    def _suit_untuned(self, own: dict[str, Any], array: dict[str, Any]) -> None:
        """Sound has no carrier, and a slot must far outlast its way across the array."""
        rate_hz = self.sample_rate_hz or self.capture.sample_rate_hz or math.nan
        low_hz, high_hz = own["band_hz"] = self.band_hz or default_band_hz(rate_hz)
        if self.array.is_placed:
            array["carrier_hz"] = (low_hz + high_hz) / 2
        if self.capture.is_sound:
            array["speed_m_s"] = SPEED_OF_SOUND_M_S
            # Microphones differ, and a near source is louder at one end, which no path explains.
            own["equalise"] = self.array.calibration is None and self.stack is None
        longest = max((stretch.length for stretch in self.capture.stretches), default=1)
        snapshots = default_snapshots(rate_hz, self.crossing_samples())
        own.setdefault("snapshots", min(snapshots, MAX_SNAPSHOTS, max(longest, 1)))

    def check(self, upstream: Facts) -> Facts:
        if self._is_untuned and self.array.carrier_hz is None:
            raise InputError(
                f"{self._name} does not say where its sensors are; set array.spacing_m, "
                "array.radius_m or array.positions_m"
            )
        facts, capture, name = super().check(upstream), self.capture, self._name
        if capture.weights is not None and self.stack is None:
            facts |= self._chains(capture.weights(0))
            facts["fixed_weights"] = capture.weights_held == 1
            facts |= few_weights(capture.weights(0)[None] if capture.weights_held == 1 else None)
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
        self._check_slots()
        return facts | {"files": [str(file) for file in capture.files]}

    def _check_slots(self) -> None:
        capture, name = self.capture, self._name
        if capture.snapshots and capture.snapshots % self.snapshots:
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

    def start(self) -> None:
        super().start()
        capture, array, say = self.capture, self.array, self.context.say
        if capture.variable is not None:
            say(f"reading {capture.variable} of {self._name}")
        if capture.is_sound and array.speed_m_s == SPEED_OF_SOUND_M_S:
            say(f"taking it as sound in air, at {SPEED_OF_SOUND_M_S:g} m/s (array.speed_m_s)")
        if capture.is_clockwise and array.clockwise and array.radius_m:
            say("taking the circle as numbered clockwise, as KrakenSDR's is (array.clockwise)")
        self._warn_of_the_file()
        self._warn_of_the_first_slots()

    def crossing_samples(self) -> float:
        """How long a wave takes to cross the array; infinite if its geometry is not given."""
        capture, rate_hz = self.capture, self.sample_rate_hz or self.capture.sample_rate_hz or 0
        if not self.array.is_placed:
            return math.inf
        given = {key: value for key, value in self.array if key in self.array.model_fields_set}
        given.pop("calibration", None)
        unknown = {"carrier_hz": rate_hz / 4 or 1.0}
        unknown |= {"speed_m_s": SPEED_OF_SOUND_M_S} if capture.is_sound else {}
        unknown |= {} if self.array.known_elements else {"elements": max(capture.channels, 2)}
        array = ArraySettings.parse("array", unknown | given).built
        return rate_hz * array.aperture_m / array.speed_m_s

    def _warn_of_the_file(self) -> None:
        capture, warn = self.capture, self.context.warn
        for cause, text in capture.warnings.items():
            warn(cause, text)
        if capture.real and self.band_hz is None:
            warn("real_samples", "the samples are real, not I/Q, so each path has a mirror image")
        if gaps := len(capture.stretches) - 1:
            warn("gaps", f"the capture has {counted(gaps, 'gap')}; no slot spans one", gaps)
        if partial := self._slots.partial:
            left = counted(capture.length - self._slots.count * self.snapshots, "sample")
            warn("partial_slots", f"{counted(partial, 'partial slot')} left out: {left}", partial)

    def _warn_of_the_first_slots(self) -> None:
        array, slots, warn = self.array.built, self.first_slots, self.context.warn
        if copies := copied_channels(np.hstack(list(slots))):
            text = f"{copies_in_words(copies)}, so any angle may be wrong; see `nfrx inspect`"
            warn("copied_channels", text)
        crossing = (self.sample_rate_hz or 0) * array.aperture_m / array.speed_m_s
        if self.tone_spacing_hz is not None:
            order = likelier_order(slots, self.kept_tones(slots), self.tone_order)
            if order != self.tone_order:
                text = "the tones seem to be in another order, and delays will be wrong"
                warn("tone_order", f"{text}; add --set source.tone_order={order}")
        elif crossing > self.snapshots / 4:
            warn(
                "short_slots",
                f"a wave takes {crossing:.0f} samples to cross the array, so its ends hear "
                f"different parts of a slot; set source.snapshots to {CROSSINGS * crossing:.0f}",
            )

    @cached_property
    def first_slots(self) -> Complex:
        """Slots × channels × columns, with zeros for what is not finite."""
        most = max(min(FIRST_SLOTS, 2**20 // (self.capture.channels * self.snapshots)), 2)
        slots = [self._slots.read(index, 1)[1][0] for index in range(min(self._slots.count, most))]
        finite: Complex = np.nan_to_num(np.array(slots), nan=0, posinf=0, neginf=0)
        return finite

    def _known_tones(self) -> Integer | None:
        self._check_slots()
        return self.kept_tones(self.first_slots)

    @property
    def _brings_weights(self) -> bool:
        return self.capture.weights is not None

    def _open(self, channels: int | None) -> Capture:
        return open_capture(self.path, self.layout, self.dtype, self.variable, channels, self.index)

    def _known_channels(self) -> int | None:
        try:
            return len(self.channels) if self.channels else self._open(None).channels
        except OpenQuestionError:
            return None

    def _tuned_hz(self) -> float:
        return 0.0 if self._is_untuned else super()._tuned_hz()

    @property
    def _is_untuned(self) -> bool:
        """Whether these are real samples of the wave itself, with no mixer before them."""
        capture, rate_hz = self.capture, self.sample_rate_hz
        if capture.is_sound:
            return True
        if not capture.real or rate_hz is None or capture.carrier_hz is not None:
            return False
        return (self.array.carrier_hz or 0) < rate_hz / 2

    @property
    def _name(self) -> str:
        return str(self.path[0])

    @cached_property
    def _slots(self) -> FileSlots:
        return FileSlots(self.capture, self.snapshots, aligned=self.cycles)

    @cached_property
    def _first(self) -> int:
        return self._slots.index_from(self.start_slot)

    @cached_property
    def _lap_slots(self) -> int:
        return self._slots.number(self._slots.count - 1) + 1 - self._slots.number(self._first)
