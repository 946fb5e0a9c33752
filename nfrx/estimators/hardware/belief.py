"""What is believed of the hardware. It outlasts a window, and travels with each fit."""

from typing import NamedTuple

from nfrx.numeric import Amplitude, Complex


class Hardware(NamedTuple):
    gains: Complex | None  # of the elements; None if they are all 1
    amplitude: Amplitude
    shifter_noise: float = 0.0  # κ, as `shifters` explains it
    phase_variance: float = 0.0  # of the gains' phases about the calibration's, in rad²
    gain_error: float = 0.0  # the share of a channel's power by which the gains may still be wrong

    @property
    def is_flawed(self) -> bool:
        """Whether it is taken to differ from its calibration."""
        return bool(self.phase_variance or self.shifter_noise)
