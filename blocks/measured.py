"""What the sources of measured samples share: how a slot is mended as it is read."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.ofdm import OfdmSettings, UsersSettings
from nfrx.blocks.picking import PickingSource
from nfrx.blocks.sampled import Made
from nfrx.captures.faults.samples import DcWatch, DropoutWatch
from nfrx.captures.tables.loading import load_pilots, load_weights
from nfrx.envelope import Skip
from nfrx.errors import InputError
from nfrx.messages import Reference, Snapshots
from nfrx.model.bands import BandFilter
from nfrx.numeric import Complex, Integer, Real, energy
from nfrx.stream.block import Tables

_MAX_ENERGY = 1e140  # past this, a covariance would overflow


class MeasuredSource(PickingSource):
    """A source of measured samples: of every element, or of the chains behind given weights."""

    frames_name_tones: ClassVar[bool] = False

    ofdm: OfdmSettings
    users: UsersSettings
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

    _kept: Integer | None = None  # the columns to keep, once a slot has shown them

    @cached_property
    def stack(self) -> Complex | None:
        if self.weights is None:
            return None
        return load_weights(self.weights, "source.weights", self._known_channels)

    @property
    def cycles(self) -> bool:
        return self.stack is not None and len(self.stack) > 1

    @property
    def period_samples(self) -> int | None:
        return self.ofdm.sizes and self.ofdm.sizes[2]

    @property
    def keeps_step(self) -> bool:
        """Whether slots must begin at multiples of their length after a gap too."""
        return self.cycles or bool(self.period_samples)

    @property
    def is_of_users(self) -> bool:
        """Whether a slot holds anything but one channel, as raw OFDM and a grid of users do."""
        return bool(self.period_samples or self.users.named)

    @property
    def _channels_sent(self) -> int:
        return super()._channels_sent if self.stack is None else int(self.stack.shape[2])

    def kept_tones(self, slots: Complex) -> Integer:
        """A user who is silent at first may still come to sound on a tone that seems idle."""
        is_whole = self.users.named and not self.tones
        return np.arange(slots.shape[2]) if is_whole else super().kept_tones(slots)

    def hints(self) -> Tables:
        tables = super().hints() | {"estimator": {"paths": "auto"}}
        if self.period_samples:
            tables["self"] = {"snapshots": self.period_samples}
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
        if self.period_samples and (self.settle_samples or self.band_hz):
            raise InputError(
                "[ofdm] needs every sample; unset source.settle_samples and source.band_hz"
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
        self._kept = None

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
        if self._kept is None and (samples.any() or self.tones):
            known = self._known_tones() if self.offsets is not None else None
            self._kept = self.kept_tones(samples) if known is None else known
            self._check_pilots(self._kept)
            self._warn_of_idle_tones(self._kept, len(offset_hz))
        if (kept := self._kept) is None:
            return samples, offset_hz
        samples = samples[..., kept]
        if self.pilot_symbols is not None:
            samples = samples / self._pilots[kept].astype(samples.dtype)
        return samples, offset_hz[kept]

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

    def _prepared(self, read: Batch[Snapshots]) -> Iterator[Made | Skip]:
        """Slots as they are read, made ready. They have what a stream says of their columns."""
        slots, samples = read.slots, read.samples[..., self.settle_samples :]
        offset_hz = self.offsets if read.offset_hz is None else read.offset_hz
        is_finite = energy(samples) < _MAX_ENERGY
        if len(slots) > 1 and not (is_finite and (offset_hz is None or self._kept is not None)):
            for index in range(len(slots)):
                yield from self._prepared(read[index : index + 1])
            return
        if not is_finite:
            text = f"slot {slots.start} holds NaN, infinite or huge samples; such slots are skipped"
            self.context.warn("nan_slots", text)
            yield Skip(slot=slots.start)
            return
        samples, standing = self._mended(samples), self._standing_doubts(len(slots))
        doubts = [standing] * len(slots)
        if read.weights is None:  # a silent chain is simply left out of its look
            doubts = [standing + self._doubts_of(self._dropouts, x) for x in samples]
        if offset_hz is not None:
            samples, offset_hz = self._on_kept_tones(samples, offset_hz)
        rate_hz = None if offset_hz is not None else self.sample_rate_hz or read.sample_rate_hz
        interval_s = self._interval_s(rate_hz)
        if self.band_hz is not None:
            (samples, offset_hz), rate_hz = self._band(samples, offset_hz, rate_hz), None
        elif offset_hz is None and not self.remove_dc:
            doubts = [
                others + self._doubts_of(self._dc, x)
                for others, x in zip(doubts, samples, strict=True)
            ]
        snapshots = read.replace(samples=samples, offset_hz=offset_hz, sample_rate_hz=rate_hz)
        is_reference = read.weights is None and not self.is_of_users
        capture = {"name": "capture", "channel": snapshots.samples} if is_reference else {}
        yield (
            snapshots,
            Batch(
                Reference,
                slots,
                slot_interval_s=interval_s,
                doubts=[x or None for x in doubts],
                **capture,
            ),
        )

    def _doubts_of(self, watch: DcWatch | DropoutWatch, samples: Complex) -> list[str]:
        if text := watch.doubt(samples):
            self.context.warn(watch.key, text)
        return [watch.key] if text else []

    def _mended(self, samples: Complex) -> Complex:
        """Slots × channels × columns."""
        if self.swap_iq is True:
            samples = 1j * samples.conj()
        elif self.swap_iq:
            if max(self.swap_iq) >= (channels := samples.shape[1]):
                raise InputError(f"source.swap_iq counts channels from 0 to {channels - 1}")
            samples = samples.copy()
            samples[:, self.swap_iq] = 1j * samples[:, self.swap_iq].conj()
        if self.remove_dc:
            samples = np.ascontiguousarray(samples)
            samples = samples - samples.mean(axis=2, keepdims=True)
        if self.equalise:
            level = np.linalg.norm(samples, axis=2, keepdims=True)
            usual = np.median(level, axis=1, keepdims=True)
            samples = samples / np.clip(level / np.where(usual, usual, 1), 0.5, 2)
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

    @cached_property
    def _dropouts(self) -> DropoutWatch:
        return DropoutWatch()
