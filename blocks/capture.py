"""The source that replays files."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.geometry import ArraySettings
from nfrx.blocks.stored import StoredSource
from nfrx.captures.faults.findings import Finding, of_elements, of_places, of_sweep, of_tones
from nfrx.captures.faults.samples import copied_channels, copies_in_words
from nfrx.captures.faults.tones import likelier_order
from nfrx.captures.sound import CROSSINGS, SPEED_OF_SOUND_M_S, default_band_hz, default_snapshots
from nfrx.errors import InputError
from nfrx.limits import MAX_SNAPSHOTS
from nfrx.stream.block import Tables
from nfrx.text import counted


class CaptureSource(StoredSource):
    """Slots from SigMF, NumPy, MATLAB, HDF5, audio, KrakenSDR, GNU Radio or headerless files."""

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
        if capture.channels < 2 and self.has_elements:
            raise InputError(
                f"{self._name} has one channel, which is no array; give one file for each channel, "
                "check source.layout, or give source.weights if it is an RF chain"
            )
        own = tables.get("self", {})
        if capture.snapshots:
            own["snapshots"] = self.period_samples or capture.snapshots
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
                + ". With two polarisations, source.channels picks one"
                * (capture.channels == 2 * facts["elements"])
            )
        self._check_slots()
        return facts | {"files": [str(file) for file in capture.files]}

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
        if self.tone_spacing_hz is not None and not self.is_of_users:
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
    def findings(self) -> list[Finding]:
        found, array = list[Finding](), self.array.built
        if self.has_elements:
            found += of_places(array.points_m)
        if self.is_of_users:
            return found
        if self.offsets is not None:
            slots, offset_hz, columns = self.first_tones()
            found += of_tones(slots, offset_hz, columns)
            if self.has_elements:
                found += of_elements(array, slots, offset_hz)
        if self.stack is not None and self.cycles:
            slots = self._mended(self.first_slots[..., self.settle_samples :])
            numbers = np.array([self._slots.number(index) for index in range(len(slots))])
            stacks = (self.stack[(numbers + step) % len(self.stack)] for step in (-1, 0, 1))
            found += of_sweep(slots, *stacks)
        is_settled = {"swapped_iq": "swap_iq" in self.model_fields_set}
        return [finding for finding in found if not is_settled.get(finding.key)]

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
