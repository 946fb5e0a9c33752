"""What learnt gains say of an array: which elements are faulty, and how far the rest are off."""

import math
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from nfrx.model.array import Array
from nfrx.numeric import Complex, Real

_MAD = 1.4826  # a Gaussian's deviation, over its median distance from the middle
# An element is far from the others at this many deviations, which chance gives to about 1% of
# arrays of 64. It must also be off by half its power, or by the phase that costs as much.
_DEVIATIONS, _LEAST_DB = 5.0, 3.0
_LEAST_DEG = math.degrees(_LEAST_DB * math.log(10) / 20)  # a neper costs as much as a radian
_NEAR_ZERO_DB = -12.0  # below the median gain; a shadow on half of the array hides no dead element


class GainErrors(TypedDict):
    """Of the sound elements against their calibration, as RMS."""

    gain_error_db: float
    phase_error_deg: float
    angle_floor_deg: float  # what that phase error leaves unknown of an angle at broadside


def judged(array: Array, learnt: Complex) -> tuple[list[int], GainErrors | None]:
    """The faulty elements, and the others' errors unless the gains are still the calibration's."""
    given = np.ones(array.elements) if array.gains is None else array.gains
    level_db = 20 * np.log10(np.abs(learnt) + 1e-30)
    is_sound = level_db > np.median(level_db) + _NEAR_ZERO_DB
    if np.array_equal(learnt, given):
        return np.flatnonzero(~is_sound).tolist(), None
    relative = learnt * given.conj() / (np.square(np.abs(given)) + 1e-30)
    error_db = _centred(20 * np.log10(np.abs(relative) + 1e-30))
    error_deg = _centred(np.angle(relative * np.sign(relative).sum().conjugate(), deg=True))
    is_sound &= ~(_is_far(error_db, _LEAST_DB) | _is_far(error_deg, _LEAST_DEG))
    gain_db, phase_deg = (
        float(x[is_sound].std()) if is_sound.any() else 0 for x in (error_db, error_deg)
    )
    per_angle = float(np.linalg.norm(array.beamspace_rad[0])) * math.sqrt(array.elements)
    errors = GainErrors(
        gain_error_db=gain_db, phase_error_deg=phase_deg, angle_floor_deg=phase_deg / per_angle
    )
    return np.flatnonzero(~is_sound).tolist(), errors


def _centred(values: Real) -> Real:
    return np.asarray(values - np.median(values))


def _is_far(errors: Real, least: float) -> NDArray[np.bool_]:
    return np.asarray(np.abs(errors) > max(_DEVIATIONS * _MAD * np.median(np.abs(errors)), least))
