"""What the sources of samples share."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings, MayBeInfinite
from nfrx.blocks.ofdm import uplink_wiring
from nfrx.captures.faults.tones import tone_numbers
from nfrx.captures.tables.loading import load_offsets
from nfrx.errors import InputError
from nfrx.limits import MAX_MESSAGE_BYTES, MAX_PERIOD_SAMPLES, MAX_SNAPSHOTS
from nfrx.messages import Reference, Snapshots
from nfrx.model.bands import narrow_below_hz
from nfrx.model.flaws import coupling_matrix, gain_errors
from nfrx.model.scene import with_noise
from nfrx.numeric import Complex, Integer, Real
from nfrx.stream.block import Source, Tables

Made = tuple[Batch[Snapshots], Batch[Reference]]
ARRAY_FLAWS = "gain_error_db", "phase_error_deg", "dead_elements", "coupling_db"


class SampleSource(Source):
    """A source of slots from an array."""

    array: ArraySettings
    snapshots: int = Field(64, ge=1, le=MAX_PERIOD_SAMPLES, description="times or tones in a slot")
    tone_spacing_hz: PositiveFloat | None = Field(
        None, description="if the columns are subcarriers; column N//2 is the carrier"
    )
    offset_hz: Any = Field(None, description="or each one's offset from it: a list or a file")
    sample_rate_hz: PositiveFloat | None = Field(
        None, description="if the columns are times; a wide band needs it"
    )
    slot_interval_s: PositiveFloat | None = Field(
        None, description="from one slot's start to the next; unset follows from the sample rate"
    )

    @cached_property
    def offsets(self) -> Real | None:
        """Of the columns from the carrier, if they are tones."""
        if self.tone_spacing_hz is not None:
            return self.tone_spacing_hz * self._tone_numbers()
        return None if self.offset_hz is None else load_offsets(self.offset_hz)

    @property
    def period_samples(self) -> int | None:
        """Of raw OFDM, whose every period is a slot."""
        return None

    @property
    def _channels_sent(self) -> int:
        return self.array.built.elements

    @classmethod
    def wiring(cls, tables: Tables) -> dict[str, Any]:
        shared = {*cls.shared(), "precoder", "combiner"}
        return uplink_wiring({name: table for name, table in tables.items() if name in shared})

    def _tone_numbers(self) -> Integer:
        return tone_numbers(self.snapshots, "centred")

    def hints(self) -> Tables:
        listed = None if self.tone_spacing_hz else self.offsets
        return {} if listed is None else {"self": {"snapshots": len(listed)}}

    def check(self, upstream: Facts) -> Facts:
        array, period = self.array.built, self.period_samples
        if self.snapshots != (period or min(self.snapshots, MAX_SNAPSHOTS)):
            wanted = (
                f"ofdm.period_samples, which is {period:,}"
                if period
                else f"at most {MAX_SNAPSHOTS:,}"
            )
            raise InputError(
                f"source.snapshots cannot be {self.snapshots:,}: it should be {wanted}"
            )
        if 8 * self._channels_sent * self.snapshots > MAX_MESSAGE_BYTES:
            raise InputError(
                f"a slot of {self._channels_sent:,} × {self.snapshots:,} samples is past the limit "
                "of 64 MiB a message; lower source.snapshots"
            )
        clash = sorted(self.model_fields_set & {"offset_hz", "tone_spacing_hz", "sample_rate_hz"})
        if len(clash) > 1:
            raise InputError(f"source.{clash[0]} and source.{clash[1]} are both set; keep one")
        facts: Facts = {"elements": array.elements, "narrow_below_hz": narrow_below_hz(array)}
        if interval_s := self._interval_s(self.sample_rate_hz):
            facts["slot_interval_s"] = interval_s
        if self.offsets is None:
            if self.sample_rate_hz:
                facts["sample_rate_hz"] = self.sample_rate_hz
            return facts | {"tones": False}
        if len(self.offsets) != self.snapshots:
            raise InputError(
                f"source.offset_hz has {len(self.offsets)} offsets, but a slot has "
                f"{self.snapshots} columns; give one for each"
            )
        reach_hz = np.abs(self.offsets).max()
        if reach_hz >= array.carrier_hz / 2 and "offset_hz" in self.model_fields_set:
            raise InputError(
                f"source.offset_hz reaches {reach_hz:.4g} Hz, which looks like a frequency; "
                "subtract the carrier"
            )
        return facts | {"tones": True, "offset_hz": self.offsets}

    def _interval_s(self, rate_hz: float | None) -> float | None:
        return self.slot_interval_s or (rate_hz and self.snapshots / rate_hz)


class SyntheticSource(SampleSource):
    """A source that knows the truth, and adds the noise."""

    measured: ClassVar = False
    changeable: ClassVar[tuple[str, ...]] = "snr_db", *ARRAY_FLAWS

    snr_db: MayBeInfinite = Field(10.0, ge=-100, description="at each element; inf is no noise")
    hold_slots: PositiveInt = Field(1, description="how long each channel lasts")
    timing_jitter_s: NonNegativeFloat | None = Field(
        None, description="gives each slot of tones a random phase, and a delay within ± this"
    )
    gain_error_db: float = Field(0.0, ge=0, le=40, description="of the elements, as RMS")
    phase_error_deg: float = Field(0.0, ge=0, le=360, description="of the elements, as RMS")
    dead_elements: list[NonNegativeInt] = Field([], description="those that give only noise")
    coupling_db: float | None = Field(None, le=0, description="between the nearest two elements")

    def check(self, upstream: Facts) -> Facts:
        array = self.array.built
        if array.noise_covariance is not None and len(array.noise_covariance) != array.elements:
            raise InputError(
                "the emulator needs a noise covariance of the elements, not the chains"
            )
        if self.timing_jitter_s is not None and self.offsets is None:
            raise InputError("source.timing_jitter_s needs tones; set source.tone_spacing_hz")
        if max(self.dead_elements, default=0) >= array.elements:
            raise InputError(
                f"source.dead_elements names {max(self.dead_elements)}, but the elements are "
                f"numbered from 0 to {array.elements - 1}"
            )
        if len(set(self.dead_elements)) == array.elements:
            raise InputError("source.dead_elements names every element; leave at least one alive")
        is_flawed = self._gains is not None or self.coupling_db is not None
        return super().check(upstream) | {"truth": True, "flawed": is_flawed}

    def start(self) -> None:
        self._forget("_gains")  # they follow the run's seed

    @cached_property
    def _gains(self) -> Complex | None:
        """On top of the calibration's. A change of their size scales the same errors."""
        if not (self.gain_error_db or self.phase_error_deg or self.dead_elements):
            return None
        shape, rng = (self.array.built.elements,), self.context.rng(0, "gains")
        gains = gain_errors(rng, shape, self.gain_error_db, self.phase_error_deg)
        gains /= np.sqrt(np.square(np.abs(gains)).mean())
        gains[self.dead_elements] = 0
        return gains.astype(np.complex64)

    @cached_property
    def _coupling(self) -> Complex | None:
        if self.coupling_db is None:
            return None
        return coupling_matrix(self.array.built, self.coupling_db)

    def _for_echoes(self) -> Tables:
        """The receiver's defaults behind a channel of many echoes."""
        phase = "shared" if self.timing_jitter_s is None else "free"
        return {
            "accumulator": {"window": "auto"},
            "estimator": {"paths": "auto", "phase": phase},
            "reconstructor": {"method": "auto"},
        }

    def _in_noise(
        self, slot: int, channels: Complex, paths: dict[str, Any], kept: Integer | None = None
    ) -> Made:
        """Channels (S×M×N) from this slot on, and the truth; on the `kept` tones, if given."""
        slots, offset_hz = range(slot, slot + len(channels)), self.offsets
        if kept is not None and offset_hz is not None:
            channels, offset_hz = channels[..., kept], offset_hz[kept]
        channels = self._flawed(channels)
        if self._gains is not None:
            given = self.array.built.gains
            gains = self._gains if given is None else self._gains * given
            paths = paths | {"element_gains": np.broadcast_to(gains, (len(slots), len(gains)))}
        x, rate_hz = self._noisy(slot, channels), self.sample_rate_hz
        truth = {
            "noise_power": self._noise_power,
            "slot_interval_s": self._interval_s(rate_hz),
            **paths,
        }
        return (
            Batch(Snapshots, slots, samples=x, offset_hz=offset_hz, sample_rate_hz=rate_hz),
            Batch(Reference, slots, name="truth", channel=channels, **truth),
        )

    def _flawed(self, channels: Complex) -> Complex:
        channels = channels if self._coupling is None else self._coupling @ channels
        return channels if self._gains is None else self._gains[:, None] * channels

    def _noisy(self, slot: int, signals: Complex) -> Complex:
        rng = self.context.rng(0, "noise")
        return with_noise(rng, self.array.built, signals, self._noise_power, slot)

    @property
    def _noise_power(self) -> float:
        return 10 ** (-self.snr_db / 10)

    def _jitter(self, slot: int) -> tuple[Complex, float]:
        """The factor on each tone by which one packet sees a channel, and that packet's delay."""
        if self.timing_jitter_s is None or self.offsets is None:
            return np.ones(1, np.complex64), 0.0
        rng = self.context.rng(slot, "jitter")
        delay_s = rng.uniform(-self.timing_jitter_s, self.timing_jitter_s)
        rotation = np.exp(2j * np.pi * (rng.random() - self.offsets * delay_s))
        return rotation.astype(np.complex64), delay_s
