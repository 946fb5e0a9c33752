"""What the sources of measured samples share: how a slot is mended as it is read."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.picking import PickingSource
from nfrx.captures.tables.loading import load_pilots, load_weights
from nfrx.checks.samples import DcWatch
from nfrx.errors import InputError
from nfrx.messages import Reference, Snapshots
from nfrx.model.bands import BandFilter
from nfrx.numeric import Complex, Integer, Real, energy
from nfrx.records import unchecked
from nfrx.stream.block import Tables
from nfrx.stream.envelope import Skip

_MAX_ENERGY = 1e140  # past this, a covariance would overflow


class MeasuredSource(PickingSource):
    """A source of measured samples: of every element, or of the chains behind given weights."""

    frames_name_tones: ClassVar[bool] = False

    weights: Any = Field(
        None, description="W (M×K, or a stack that cycles), if the channels are RF chains"
    )
    all_channels: PositiveInt | None = Field(
        None, description="how many source.channels picks from, where the data have no header"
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
        if self.channels and self.stack is None:
            tables["array"] = {"elements": len(self.channels)}
        return tables | ({} if self.stack is None else {"array": {"elements": self.stack.shape[1]}})

    def check(self, upstream: Facts) -> Facts:
        facts = super().check(upstream)
        if self.all_channels and not self.channels:
            raise InputError("source.all_channels goes with source.channels; set that too")
        wanted = facts["elements"] if self.stack is None else self.stack.shape[2]
        if self.channels and len(self.channels) != wanted and not self._brings_weights:
            raise InputError(
                f"source.channels keeps {len(self.channels)}, but the array or its weights have "
                f"{wanted}; list one for each"
            )
        if self.tones and facts.get("tones") is False and not self.frames_name_tones:
            raise InputError("source.tones needs source.tone_spacing_hz or source.offset_hz")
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
        if self.offsets is not None and (kept := self._known_tones()) is not None:
            facts["offset_hz"] = self.offsets[kept]
            self._check_pilots(kept)
        elif self.offsets is not None:
            del facts["offset_hz"]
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

        if self.array.radius_m is not None and self.array.clockwise is None:
            self.context.say(
                "note: the circle is taken as numbered anticlockwise from +x, and the other way "
                "mirrors every azimuth; set array.clockwise"
            )
        if self.array.shape is not None and not self.array.built.is_line and not self.channels:
            self.context.say(
                "note: the panel's channels are taken row by row, from the lowest, along +x; "
                "source.channels gives any other order"
            )
        self.__dict__.pop("_kept", None)

    @property
    def _brings_weights(self) -> bool:
        return False

    def _known_tones(self) -> Integer | None:
        """The columns to keep, if that can be known before the run."""
        return self.kept_tones(np.zeros((1, 1, self.snapshots), complex)) if self.tones else None

    def _check_pilots(self, kept: Integer) -> None:
        if self.pilot_symbols is None:
            return
        sizes = np.abs(self._pilots)
        if len(zeros := kept[sizes[kept] <= 1e-9 * sizes.max()]):
            raise InputError(
                f"source.pilot_symbols is zero on tone {zeros[0]}, so it cannot be divided out; "
                "list the others in source.tones"
            )

    def _on_kept_tones(self, samples: Complex, offset_hz: Real) -> tuple[Complex, Real]:
        """With any pilots divided out. A stream's first slot that holds anything shows the idle."""
        if not self._kept and (samples.any() or self.tones):
            known = self._known_tones() if self.offsets is not None else None
            kept = self.kept_tones(samples[None]) if known is None else known
            self._check_pilots(kept)
            self._warn_of_idle_tones(kept, len(offset_hz))
            self._kept.append(kept)
        kept = self._kept[0] if self._kept else np.arange(len(offset_hz))
        if len(kept) < len(offset_hz) or self.tones:
            samples, offset_hz = samples[:, kept], offset_hz[kept]
        if self.pilot_symbols is not None and self._kept:
            samples = samples / self._pilots[kept].astype(samples.dtype)
        return samples, offset_hz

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
        if offset_hz is not None:
            samples, offset_hz = self._on_kept_tones(samples, offset_hz)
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
        return samples

    def _tuned_hz(self) -> float:
        """The frequency that is 0 Hz in the samples."""
        return self.array.built.carrier_hz

    @cached_property
    def _kept(self) -> list[Integer]:
        """The columns to keep, once a slot has shown them."""
        return []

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
