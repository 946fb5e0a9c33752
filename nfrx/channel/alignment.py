"""Aligning looks that each have a phase and a timing of their own, all at once.

Under a Gaussian model, the looks' cost is ‖Σ_g γ_g·x_g‖², where x_g is look g's part of all the
whitened data and γ_g is its phasor. So the least eigenvector of the parts' Gram matrix gives every
phase together, and Gauss–Newton steps then refine the phases and the timings.
"""

import numpy as np

from nfrx.kernels.pilots import MAIN_LOBE_STEP
from nfrx.model.tones import Tones
from nfrx.numeric import Complex, Real

# Timings are first sought this much finer than the tones' grid, which has two delays to a cell.
# One is then off by at most 1/32 of a cell, which turns the band's edge by 0.1 rad.
FINER = 8
_RIDGE = 1e-6  # of the diagonal; no look can show a phase that they all share


def delay_profile(tones: Tones, samples: Complex) -> Real:
    """The mean power of some rows (·×F) at each of the tones' delays."""
    return np.asarray(np.square(np.abs(tones.over_delays(samples))).mean(axis=0))


def peak_delay(tones: Tones, profile: Real) -> float:
    """Where a profile is greatest, in cells."""
    fine = np.fft.irfft(np.fft.rfft(profile), FINER * len(profile))
    return float(tones.delays[0] + _in_cells(tones, int(fine.argmax())))


def likeliest_timing(tones: Tones, own: Real, usual: Real) -> float:
    """How late a look is, if its power must lie at the delays where the others have theirs."""
    misplaced = np.fft.irfft(np.fft.rfft(own) * np.fft.rfft(1 / usual).conj(), FINER * len(own))
    return float(tones.wrapped(_in_cells(tones, int(misplaced.argmin()))))


def _in_cells(tones: Tones, steps: int) -> Real:
    return np.asarray(steps * np.ptp(tones.delays[:2]) / FINER)


def best_phases(parts: Complex) -> Real:
    """The angle to turn each look by, from its part (a row) of the whitened data."""
    gram = parts.conj() @ parts.T
    sizes = np.sqrt(gram.diagonal().real)
    return np.asarray(np.angle(np.linalg.eigh(gram / np.outer(sizes, sizes))[1][:, 0]))


def refinement(parts: Complex, by_timing: Complex) -> tuple[Real, Real]:
    """One step in each look's phase and timing, from its part and that part's slope."""
    slopes = np.concatenate([1j * parts, by_timing]).view(float)
    information = slopes @ slopes.T
    information += np.diag(_RIDGE * information.diagonal() + 1e-300)
    step = -np.linalg.solve(information, slopes @ parts.sum(axis=0).view(float))
    phase, timing = step.reshape(2, -1)
    return phase, timing.clip(-MAIN_LOBE_STEP, MAIN_LOBE_STEP)
