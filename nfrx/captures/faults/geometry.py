"""Ways in which a file's samples are not those of the array that the settings describe."""

import numpy as np

from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD, squint_rad
from nfrx.numeric import Complex, Integer, Real, peak_scaled

TONES_TRIED, MAX_ENTRIES = 5, 2**22
# A path whose beam squints by SQUINT_RAD loses half a percent, and noise favours neither model.
CLEARLY_MORE = 1.02


def first_at_each_place(points_m: Real) -> Integer:
    """The elements that are the first at their place. Two polarisations list each place twice."""
    first: dict[tuple[float, ...], int] = {}
    # NumPy's search for unique rows would turn a Ctrl-C into a TypeError.
    for element, place in enumerate(points_m.reshape(len(points_m), -1).tolist()):
        first.setdefault(tuple(place), element)
    return np.array(list(first.values()))


def lacks_squint(array: Array, slots: Complex, offset_hz: Real, far_points: Real) -> bool:
    """Whether slots × elements × tones point the carrier's way on every tone, as no wave does.

    Each slot's best beam among `far_points` is found at each tone's wavelength, and at one for all.
    """
    is_wide = squint_rad(array, float(np.ptp(offset_hz)) / 2) > SQUINT_RAD
    if not (is_wide and 0 < array.elements * len(far_points) <= MAX_ENTRIES):
        return False
    tones = offset_hz.argsort()[np.linspace(0, len(offset_hz) - 1, TONES_TRIED).astype(int)]
    columns = peak_scaled(slots)[..., tones].conj().transpose(2, 0, 1)

    def best_beams(frequencies_hz: Real) -> float:
        beams = (
            x @ array.at(far_points, hz) for x, hz in zip(columns, frequencies_hz, strict=True)
        )
        return float(np.sum([np.square(np.abs(beam)) for beam in beams], axis=0).max(axis=1).sum())

    without, own = (best_beams(array.carrier_hz + share * offset_hz[tones]) for share in (0, 1))
    return without > CLEARLY_MORE * own
