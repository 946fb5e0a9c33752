"""Flaws of real hardware, for the emulator: of the array, the phase shifters and the ADCs."""

import math
from functools import cache

import numpy as np
from numpy.random import Generator

from nfrx.model.array import Array
from nfrx.numeric import Complex

SHIFTER_STATES = 32  # whose errors differ, as in a shifter of five bits
_STEPS_TRIED = 400  # in the search for an ADC's best step


def gain_errors(
    rng: Generator, shape: tuple[int, ...], gain_db: float, phase_deg: float
) -> Complex:
    """Gains whose errors in dB and in degrees are Gaussian, with these deviations."""
    magnitude, phase = rng.standard_normal((2, *shape))
    return np.asarray(10 ** (gain_db * magnitude / 20) * np.exp(1j * np.radians(phase_deg * phase)))


def coupling_matrix(array: Array, coupling_db: float) -> Complex:
    """C (M×M), so that the elements deliver C·h. Its rows have a mean energy of 1.

    The nearest two elements couple by `coupling_db`. Others do so as a wave in free space, whose
    amplitude falls as 1/distance.
    """
    squares_m2, points_m = array.elements_m[3], array.points_m
    apart_m = np.sqrt((np.add.outer(squares_m2, squares_m2) - 2 * points_m @ points_m.T).clip(0))
    is_apart = apart_m > 1e-6 * array.aperture_m
    falling = np.divide(apart_m[is_apart].min(), apart_m, np.zeros_like(apart_m), where=is_apart)
    matrix = 10 ** (coupling_db / 20) * falling * np.exp(-1j * array.wavenumber_rad_m * apart_m)
    matrix += np.eye(array.elements)
    return np.asarray(matrix * math.sqrt(array.elements) / np.linalg.norm(matrix), np.complex64)


def as_shifted(weights: Complex, errors: Complex) -> Complex:
    """The weights (S×M×K) that shifters really apply, from each state's error (M×K×states)."""
    elements, chains, states = errors.shape
    state = np.rint(np.angle(weights) * states / math.tau).astype(int) % states
    return np.asarray(weights * errors[np.arange(elements)[:, None], np.arange(chains), state])


def digitised(samples: Complex, bits: int) -> Complex:
    """Samples (S×K×N) after a uniform ADC for each of I and Q.

    A gain control sets each chain of each slot to the best level. The result is scaled so that the
    signal in it has the gain 1, by Bussgang's theorem.
    """
    step, passed = _best_step(bits)
    parts = np.ascontiguousarray(samples, np.complex128).view(float)
    steps = step * np.sqrt(np.square(parts).mean(axis=-1, keepdims=True))
    half = 2 ** (bits - 1)
    levels = np.floor(parts / np.where(steps > 0, steps, 1)).clip(-half, half - 1) + 0.5
    return np.asarray((levels * steps / passed).view(complex), samples.dtype)


@cache
def _best_step(bits: int) -> tuple[float, float]:
    """The step with the least error for a Gaussian of variance 1 (Max, 1960), and its gain."""
    from scipy.special import ndtr

    half = 2 ** (bits - 1)
    steps = np.linspace(1, 7, _STEPS_TRIED)[:, None] / half  # full scales of 1 to 7 deviations
    edges = steps * np.arange(half)  # the output rises by a step at each, and by half of one at 0
    rises = steps * np.where(np.arange(half), 1, 0.5)
    passed = 2 * (rises * np.exp(-(edges**2) / 2)).sum(axis=1) / math.sqrt(math.tau)
    power = 2 * (rises * np.maximum(2 * edges, steps / 2) * ndtr(-edges)).sum(axis=1)
    best = (power - 2 * passed).argmin()
    return float(steps[best, 0]), float(passed[best])
