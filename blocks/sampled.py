"""What the sources of samples share."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.geometry import ArraySettings, MayBeInfinite
from nfrx.captures.tables.loading import load_offsets, load_pilots, load_weights
from nfrx.checks.samples import DcWatch
from nfrx.errors import InputError
from nfrx.limits import MAX_MESSAGE_BYTES, MAX_SNAPSHOTS
from nfrx.messages import Reference, Snapshots
from nfrx.model.bands import BandFilter, narrow_below_hz
from nfrx.model.scene import with_noise
from nfrx.numeric import Complex, Real, energy
from nfrx.records import unchecked
from nfrx.stream.block import Source, Tables
from nfrx.stream.envelope import Skip

_MAX_ENERGY = 1e140  # past this, a covariance would overflow


class SampleSource(Source):
    """A source of slots from an array."""

    array: ArraySettings
    snapshots: int = Field(64, ge=1, le=MAX_SNAPSHOTS, description="times or tones in a slot")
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
            return self.tone_spacing_hz * (np.arange(self.snapshots) - self.snapshots // 2)
        return None if self.offset_hz is None else load_offsets(self.offset_hz)

    def hints(self) -> Tables:
        listed = None if self.tone_spacing_hz else self.offsets
        return {} if listed is None else {"self": {"snapshots": len(listed)}}

    def check(self, upstream: Facts) -> Facts:
        array = self.array.built
        if 8 * array.elements * self.snapshots > MAX_MESSAGE_BYTES:
            raise InputError(
                f"a slot of {array.elements:,} × {self.snapshots:,} samples is past the limit of "
                "64 MiB a message; lower source.snapshots"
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

    snr_db: MayBeInfinite = Field(10.0, ge=-100, description="at each element; inf is no noise")
    hold_slots: PositiveInt = Field(1, description="how long each channel lasts")
    timing_jitter_s: NonNegativeFloat | None = Field(
        None, description="gives each slot of tones a random phase, and a delay within ± this"
    )

    def check(self, upstream: Facts) -> Facts:
        array = self.array.built
        if array.noise_covariance is not None and len(array.noise_covariance) != array.elements:
            raise InputError(
                "the emulator needs a noise covariance of the elements, not the chains"
            )
        if self.timing_jitter_s is not None and self.offsets is None:
            raise InputError("source.timing_jitter_s needs tones; set source.tone_spacing_hz")
        return super().check(upstream) | {"truth": True}

    def _for_echoes(self) -> Tables:
        """The receiver's defaults behind a channel of many echoes."""
        phase = "shared" if self.timing_jitter_s is None else "free"
        return {
            "accumulator": {"window": "auto"},
            "estimator": {"paths": "auto", "phase": phase},
            "reconstructor": {"method": "auto"},
        }

    def _messages(
        self, rng: Generator, slot: int, channel: Complex, paths: dict[str, Any]
    ) -> tuple[Snapshots, Reference]:
        """The channel in noise, and the truth."""
        noise, rate_hz = 10 ** (-self.snr_db / 10), self.sample_rate_hz
        samples = with_noise(rng, self.array.built, channel, noise)
        seen = {"samples": samples, "offset_hz": self.offsets, "sample_rate_hz": rate_hz}
        truth = {
            "channel": channel,
            "noise_power": noise,
            "slot_interval_s": self._interval_s(rate_hz),
        }
        return (
            unchecked(Snapshots, slot=slot, **seen),
            unchecked(Reference, slot=slot, name="truth", **truth, **paths),
        )

    def _jittered(self, rng: Generator, channel: Complex) -> tuple[Complex, float]:
        """The channel as one packet sees it, and that packet's own delay."""
        if self.timing_jitter_s is None or self.offsets is None:
            return channel, 0.0
        delay_s = rng.uniform(-self.timing_jitter_s, self.timing_jitter_s)
        turn = np.exp(2j * np.pi * (rng.random() - self.offsets * delay_s))
        return channel * turn.astype(channel.dtype), delay_s


class MeasuredSource(SampleSource):
    """A source of measured samples: of every element, or of the chains behind given weights."""

    weights: Any = Field(
        None, description="W (M×K, or a stack that cycles), if the channels are RF chains"
    )
    settle_samples: NonNegativeInt = Field(0, description="dropped at the start of each slot")
    swap_iq: bool | list[NonNegativeInt] = Field(
        False, description="exchange I and Q, in every channel or in those listed"
    )
    remove_dc: bool = Field(False, description="subtract each channel's mean in each slot")
    equalise: bool = Field(False, description="level the elements in each slot, by up to 6 dB")
    band_hz: tuple[float, float] | None = Field(None, description="[low, high] to keep, absolute")
    pilot_symbols: Any = Field(None, description="what was sent on each tone, to be divided out")

    @cached_property
    def stack(self) -> Complex | None:
        if self.weights is None:
            return None
        return load_weights(self.weights, "source.weights", self._known_channels)

    @property
    def cycles(self) -> bool:
        return self.stack is not None and len(self.stack) > 1

    def hints(self) -> Tables:
        tables = super().hints() | {"estimator": {"paths": "auto"}}
        return tables | ({} if self.stack is None else {"array": {"elements": self.stack.shape[1]}})

    def check(self, upstream: Facts) -> Facts:
        facts = super().check(upstream)
        if self.settle_samples >= self.snapshots:
            raise InputError(
                f"source.settle_samples would drop all {self.snapshots} samples of a slot; they "
                "are a part of source.snapshots, so raise that"
            )
        if self.equalise and self.stack is not None:
            raise InputError("source.equalise is for elements, and these are RF chains; unset it")
        if self.remove_dc and self.snapshots - self.settle_samples == 1:
            raise InputError("source.remove_dc would erase a slot of one snapshot; turn it off")
        if self.offsets is not None and (self.remove_dc or self.settle_samples):
            setting = "remove_dc" if self.remove_dc else "settle_samples"
            raise InputError(
                f"source.{setting} is for times, and these columns are tones; unset it"
            )
        if self.pilot_symbols is not None and (
            self.offsets is None or len(self._pilots) != self.snapshots
        ):
            raise InputError(
                f"source.pilot_symbols has {len(self._pilots)} symbols, but a slot has "
                f"{0 if self.offsets is None else self.snapshots} tones; give one for each, and "
                "source.tone_spacing_hz or source.offset_hz"
            )
        if self.band_hz is not None:  # the columns that go on are not those that came
            facts.pop("offset_hz", None)
            facts.pop("sample_rate_hz", None)
            if self.offsets is not None or self.sample_rate_hz:
                silence = np.zeros((1, self.snapshots - self.settle_samples), complex)
                self._band(silence, self.offsets, self.sample_rate_hz)  # or refuse it now
        if self.stack is None:
            return facts
        return facts | self._chains(self.stack[0]) | few_weights(self.stack)

    def start(self) -> None:
        if not self.array.is_placed:
            self.context.say(
                "note: the elements are assumed to be half a wavelength apart, and any other "
                "spacing gives wrong angles; set array.spacing_m or array.positions_m"
            )

    def _weights_in(self, slot: int) -> Complex:
        return self._cycle[slot % len(self._cycle)]

    @cached_property
    def _cycle(self) -> list[Complex]:
        """The very same arrays come round again, so that a bundle sends each only once."""
        return [] if self.stack is None else list(self.stack)

    def _known_channels(self) -> int | None:
        """Of the samples, if that does not rest on the weights."""
        return None

    def _chains(self, weights: Complex) -> Facts:
        if len(weights) != self.array.built.elements:
            raise InputError(
                f"source.weights has shape {weights.shape}, but the array has "
                f"{self.array.built.elements} elements; weights are elements × chains"
            )
        return {"combined": True, "chains": weights.shape[1], "fixed_weights": not self.cycles}

    def _messages(
        self,
        slot: int,
        samples: Complex,
        weights: Complex | None,
        time: float | None = None,
        offset_hz: Real | None = None,
        rate_hz: float | None = None,
    ) -> tuple[Snapshots, Reference] | Skip:
        """A slot as it is read, made ready. `offset_hz` and `rate_hz` are what the stream says."""
        samples = samples[:, self.settle_samples :] if self.settle_samples else samples
        if not energy(samples) < _MAX_ENERGY:
            text = f"slot {slot} holds NaN, infinite or huge samples; such slots are skipped"
            self.context.warn("nan_slots", text)
            return Skip(slot=slot)
        samples, doubts = self._mended(samples), None
        offset_hz = self.offsets if offset_hz is None else offset_hz
        rate_hz = None if offset_hz is not None else self.sample_rate_hz or rate_hz
        interval_s = self._interval_s(rate_hz)
        if self.band_hz is not None:
            (samples, offset_hz), rate_hz = self._band(samples, offset_hz, rate_hz), None
        elif offset_hz is None and not self.remove_dc and (text := self._dc.doubt(samples)):
            self.context.warn("dc_offset", text)
            doubts = ["dc_offset"]
        snapshots = unchecked(
            Snapshots,
            slot=slot,
            time=time,
            samples=np.ascontiguousarray(samples),
            weights=weights,
            offset_hz=offset_hz,
            sample_rate_hz=rate_hz,
        )
        capture = {} if weights is not None else {"name": "capture", "channel": snapshots.samples}
        return snapshots, unchecked(
            Reference, slot=slot, slot_interval_s=interval_s, doubts=doubts, **capture
        )

    def _mended(self, samples: Complex) -> Complex:
        if self.swap_iq is True:
            samples = 1j * samples.conj()
        elif self.swap_iq:
            if max(self.swap_iq) >= len(samples):
                raise InputError(f"source.swap_iq counts channels from 0 to {len(samples) - 1}")
            samples = samples.copy()
            samples[self.swap_iq] = 1j * samples[self.swap_iq].conj()
        if self.remove_dc:
            samples = np.ascontiguousarray(samples)
            samples = samples - samples.mean(axis=1, keepdims=True)
        if self.equalise:
            level = np.linalg.norm(samples, axis=1, keepdims=True)
            samples = samples / np.clip(level / (np.median(level) or 1), 0.5, 2)
        if self.pilot_symbols is not None:
            samples = samples / self._pilots.astype(samples.dtype)
        return samples

    def _tuned_hz(self) -> float:
        """The frequency that is 0 Hz in the samples."""
        return self.array.built.carrier_hz

    @cached_property
    def _pilots(self) -> Complex:
        return load_pilots(self.pilot_symbols)

    @cached_property
    def _band(self) -> BandFilter:
        assert self.band_hz is not None
        return BandFilter(self.band_hz, self.array.built.carrier_hz, self._tuned_hz())

    @cached_property
    def _dc(self) -> DcWatch:
        return DcWatch()
