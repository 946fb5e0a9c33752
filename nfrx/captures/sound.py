"""Defaults for real samples of the wave itself, such as sound, which has no carrier."""

import math

SPEED_OF_SOUND_M_S = 343.0
CROSSINGS = 16  # of the array, in a slot; the far elements then share all but a sixteenth of it


def default_band_hz(rate_hz: float) -> tuple[float, float]:
    """All but the hum at the bottom, and the anti-aliasing filter's slope at the top."""
    return 0.005 * rate_hz, 0.45 * rate_hz


def default_snapshots(rate_hz: float, crossing_samples: float) -> int:
    """A power of two near a twelfth of a second, unless the array's size calls for more."""
    snapshots: int = min(2 ** round(math.log2(max(rate_hz / 12, 64))), 8192)
    if math.isfinite(crossing_samples):
        snapshots = max(snapshots, 2 ** math.ceil(math.log2(CROSSINGS * crossing_samples)))
    return snapshots
