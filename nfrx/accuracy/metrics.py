"""How far an estimate is from the truth."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.fit import Fit, points_of
from nfrx.model.points import directions
from nfrx.model.scene import Scene
from nfrx.numeric import Complex, Real, energy, ratio_db

_DELAY_STEPS = 8  # in a cell; what is then left of a delay turns no tone by more than 0.2 rad


def nmse_db(estimate: ArrayLike, reference: ArrayLike) -> float:
    """‖Ĥ − H‖²/‖H‖² in dB."""
    guess, truth = np.asarray(estimate), np.array(reference, np.complex128)
    if guess.shape != truth.shape:
        raise InputError(f"cannot compare shape {guess.shape} with shape {truth.shape}")
    whole = energy(truth)
    truth -= guess
    return ratio_db(energy(truth), whole)


def beam_gains(estimate: Complex, reference: Complex) -> Real:
    """|ĥᴴh|²/‖ĥ‖² of each column: the power behind a beam that is matched to Ĥ.

    Where Ĥ is zero, it is the mean over all beams, which is ‖h‖²/M.
    """
    guess, truth = estimate.T.astype(complex), reference.T.astype(complex)
    sizes, unaimed = np.vecdot(guess, guess).real, np.vecdot(truth, truth).real / len(reference)
    return np.asarray(np.divide(abs(np.vecdot(guess, truth)) ** 2, sizes, unaimed, where=sizes > 0))


def aligned(estimate: Complex, reference: Complex) -> Complex:
    """Ĥ on evenly spaced tones, with the common phase and delay that bring it nearest to H.

    A receiver that finds its own timing cannot know those two.
    """
    slope_rad, phase_rad = common_turn(estimate, reference)
    return np.asarray(
        estimate * np.exp(1j * (slope_rad * np.arange(estimate.shape[1]) + phase_rad))
    )


def common_turn(estimate: Complex, reference: Complex) -> tuple[float, float]:
    """The phase by which `aligned` turns Ĥ: its step from tone to tone, and its first value."""
    match, tone = np.vecdot(estimate.T, reference.T), np.arange(estimate.shape[1])
    coarse = np.abs(np.fft.fft(match, _DELAY_STEPS * len(tone)))
    step_rad = math.remainder(math.tau * int(coarse.argmax()) / len(coarse), math.tau)
    left = match * np.exp(-1j * step_rad * tone)
    errors = np.angle(left * left.sum().conjugate())
    slope_rad, phase_rad = np.polyfit(tone, errors, 1, w=np.sqrt(np.abs(left)) + 1e-150)
    return step_rad + slope_rad, phase_rad + np.angle(left.sum())


class PathErrors(NamedTuple):
    """Fitted minus true, for each matched pair, with the pair's indices."""

    angle_deg: Real
    range_m: Real
    fitted: list[int]
    true: list[int]


def path_errors(fit: Fit, truth: Scene | Fit) -> PathErrors:
    """Errors after Hungarian matching on squared angle error. Unmatched paths are left out.

    Where both have azimuths, the error in angle is the whole arc between the two directions.
    """
    from scipy.optimize import linear_sum_assignment

    apart_deg = np.subtract.outer(fit.angle_deg, truth.angle_deg)
    if fit.azimuth_deg is not None and getattr(truth, "azimuth_deg", None) is not None:
        chords = directions(points_of(fit))[:, None] - directions(points_of(truth))
        apart_deg = np.degrees(2 * np.arcsin(np.linalg.norm(chords, axis=2).clip(max=2) / 2))
    fitted, true = linear_sum_assignment(apart_deg**2)
    found_m, true_m = np.asarray(fit.range_m)[fitted], np.asarray(truth.range_m)[true]
    range_m = np.subtract(found_m, true_m, out=np.zeros(len(true)), where=found_m != true_m)
    return PathErrors(apart_deg[fitted, true], range_m, fitted.tolist(), true.tolist())
