"""The precoder."""

from typing import Any

import numpy as np
from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings
from nfrx.channel.reconstruction import frequency_response
from nfrx.errors import InputError
from nfrx.messages import Beams, Paths, Reference
from nfrx.model.combiner import as_built
from nfrx.numeric import Complex, Integer, Real
from nfrx.stream.block import Block
from nfrx.uplink.precoding import Precoding, hybrid_beams, rates_bps_hz


class Precoder(Block):
    """Hybrid data beams for the next slot, from every user's predicted channel."""

    array: ArraySettings
    method: Precoding = Field("zero-forcing", description="of the digital weights")
    tones: int = Field(32, ge=1, le=4096, description="that get digital weights, across the band")

    _earlier: Beams | None = None

    def process(self, paths: dict[str, Paths], reference: dict[str, Reference]) -> Beams:
        fits, truths = list(paths.values()), list(reference.values())
        sounded_hz = [
            self.context.facts["offset_hz"] if x.offset_hz is None else x.offset_hz for x in truths
        ]
        offset_hz, columns = self._shared_tones(sounded_hz)
        each = zip(fits, sounded_hz, columns, strict=True)
        coming = np.array([self._predicted(fit, own_hz[kept]) for fit, own_hz, kept in each])
        analogue, digital = self._beams(coming)
        self._earlier = Beams(
            slot=fits[0].slot,
            users=[truth.user for truth in truths],
            offset_hz=offset_hz,
            analogue=analogue,
            digital=digital,
            **self._rates(truths, columns),
        )
        return self._earlier

    def _predicted(self, fit: Paths, offset_hz: Real) -> Complex:
        if fit.gain is None:
            raise InputError("a precoder predicts from delays; set estimator.method=pilot-ml")
        return frequency_response(self.array.built, fit, offset_hz, ahead_slots=1)

    def _rates(self, truths: list[Reference], columns: list[Integer]) -> dict[str, Any]:
        """Of the last beams on this slot's channels, and of beams that knew them."""
        each = zip(truths, columns, strict=True)
        channels = np.array([x.channel[:, kept] for x, kept in each if x.channel is not None])
        earlier, noise = self._earlier, truths[0].noise_power
        if earlier is None or noise is None or len(channels) < len(truths):
            return {}
        ideal = rates_bps_hz(channels, *self._beams(channels), noise)
        return {
            "rate_bps_hz": rates_bps_hz(channels, earlier.analogue, earlier.digital, noise),
            "ideal_rate_bps_hz": ideal,
        }

    def _beams(self, channels: Complex) -> tuple[Complex, Complex]:
        facts = self.context.facts
        wiring = facts.get("subarrays", False), facts.get("phase_bits")
        return hybrid_beams(channels, facts["chains"], self.method, lambda w: as_built(w, *wiring))

    def _shared_tones(self, sounded_hz: list[Real]) -> tuple[Real, list[Integer]]:
        """Offsets across the band that all users sound, and each user's nearest columns."""
        low_hz, high_hz = max(x.min() for x in sounded_hz), min(x.max() for x in sounded_hz)
        if low_hz > high_hz:
            raise InputError("a precoder serves users on the same band, and these share none")
        offset_hz = low_hz + (np.arange(self.tones) + 0.5) / self.tones * (high_hz - low_hz)
        return offset_hz, [np.abs(x[:, None] - offset_hz).argmin(axis=0) for x in sounded_hz]

    def check(self, upstream: Facts) -> Facts:
        if "offset_hz" not in upstream and "user" not in upstream:
            raise InputError(
                "a precoder needs known pilots; set source.tone_spacing_hz, or [users]"
            )
        if self.method == "zero-forcing" and upstream.get("users", 1) > upstream["chains"]:
            raise InputError(
                f"zero-forcing needs a chain for each of the {upstream['users']} users; raise "
                "combiner.rf_chains, or set precoder.method=matched"
            )
        return {}

    def start(self) -> None:
        self._earlier = None
