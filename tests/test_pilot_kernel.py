"""The pilots' normal equations, held against a plain twin that differentiates by small steps."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nfrx
from helpers import WAVELENGTH_M, gaussian, panel_m, phases
from nfrx.estimators.ml.pools import Slot
from nfrx.kernels.paths import CHIRP, DELAY, DOPPLER, DRIFT
from nfrx.kernels.solution import Solution

POINTS_M, TIMES = panel_m(6, 5), np.array([-3.0, -1, 0])
OFFSET = (np.arange(16) - 7.5) / 16  # in bandwidths, of 16 kHz
PATHS = np.array(
    [[1.1, 0.3, 9.0, 1.3, 2e-3, -1e-3, 0.05, 0.3, 0.02], [2.0, -0.2, 5.0, 3.1, 0, 3e-3, 0, -0.2, 0]]
)
GAINS = np.array([[1 + 0j], [0.7j]])
FLAT = np.array([math.inf] * 4 + [1e12] * 5)  # a prior that frees every column


def unit(azimuth, elevation):
    flat = math.cos(elevation)
    return np.array([flat * math.cos(azimuth), flat * math.sin(azimuth), math.sin(elevation)])


def channel(paths, gains, t, amplitude):
    """M×F, straight from distances."""
    total = 0
    for path, gain in zip(paths, gains[:, 0], strict=True):
        azimuth, elevation, u = *path[:2], path[2] + t * path[DRIFT + 2]
        sideways, upwards = unit(azimuth + math.pi / 2, 0), unit(azimuth, elevation + math.pi / 2)
        towards = unit(azimuth, elevation) + t * (
            path[DRIFT] * sideways + path[DRIFT + 1] * upwards
        )
        distance_m = np.linalg.norm(towards / np.linalg.norm(towards) / u - POINTS_M, axis=1)
        wave = np.exp(-2j * np.pi * (distance_m - 1 / u) / WAVELENGTH_M)
        wave /= distance_m * u if amplitude == "spherical" else 1
        turn = np.exp(1j * t * (path[DOPPLER] + t * path[CHIRP] / 2))
        total = total + gain * turn * np.outer(wave, np.exp(-2j * np.pi * OFFSET * path[DELAY]))
    return total


def modelled(values, weights, amplitude):
    """The looks, from each path's 11 parameters and then each earlier look's phase and timing."""
    table, own = values[:22].reshape(2, 11), np.append(values[22:], [0, 0]).reshape(3, 2)
    gains = table[:, 9:10] + 1j * table[:, 10:]
    looks = [channel(table[:, :9], gains, t, amplitude) for t in TIMES]
    turns = np.exp(1j * own[:, :1] - 2j * np.pi * own[:, 1:] * OFFSET)
    return weights.conj().mT @ looks * turns[:, None]


def jacobian(values, *rest):
    steps = 1e-6 * np.eye(len(values))
    for path in range(2):  # a step in azimuth is along the sphere
        steps[11 * path] /= math.cos(values[11 * path + 1])
    slopes = [modelled(values + step, *rest) - modelled(values - step, *rest) for step in steps]
    return np.reshape(slopes, (len(values), -1)) / 2e-6


@pytest.mark.parametrize("amplitude", ["uniform", "spherical"])
@pytest.mark.parametrize("phase", ["shared", "free"])
def test_the_normal_equations_are_those_of_least_squares(phase, amplitude):
    rng = np.random.default_rng(0)
    weights = np.array([np.linalg.qr(phases(rng, 30, 4))[0] for _ in TIMES])
    own = [0.7, 0.4, -2.0, -1.2] if phase == "free" else [0] * 4
    truth = np.append(np.hstack([PATHS, GAINS.real, GAINS.imag]), own)
    samples = modelled(truth, weights, amplitude) + 0.1 * gaussian(rng, 3, 4, 16)

    array = replace(nfrx.Array.upa(6, 5, 28e9), amplitude=amplitude)
    estimator = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), 2, phase=phase)
    looks = (estimator.observe(y, w, 16e3 * OFFSET) for y, w in zip(samples, weights, strict=True))
    pool = estimator.pool([Slot(int(3 + t), look) for t, look in zip(TIMES, looks, strict=True)])
    found = estimator.refine(pool, Solution(PATHS, GAINS, True, 0.0, FLAT), steps=0)

    values = np.append(np.hstack([found.paths, found.gains.real, found.gains.imag]), own)
    slopes = jacobian(values, weights, amplitude)[: 26 if phase == "free" else 22]
    residual = (samples - modelled(values, weights, amplitude)).ravel()
    weight = 2 / found.statistics.mismatch
    whole, gradient = (slopes.conj() @ slopes.T).real, -(slopes.conj() @ residual).real
    taken_up = np.linalg.solve(whole[22:, 22:], whole[22:, :22]).T
    information = weight * (whole[:22, :22] - taken_up @ whole[22:, :22])
    gradient = weight * (gradient[:22] - taken_up @ gradient[22:])

    scale = np.sqrt(information.diagonal())
    apart = np.tril(found.information - information) / np.outer(scale, scale)
    assert np.abs(apart).max() < 0.02  # the kernel takes the tangents as they are at t = 0
    np.testing.assert_allclose(found.gradient / scale, gradient / scale, atol=0.2)  # in deviations
    assert np.abs(gradient / scale).max() > 1

    efficient = slopes[:22] - taken_up @ slopes[22:]
    residual -= np.linalg.solve(whole[22:, 22:], (slopes[22:].conj() @ residual).real) @ slopes[22:]
    scores = -weight * (efficient.conj() * residual).real.reshape(22, 12, 16).sum(axis=2)
    np.testing.assert_allclose(found.scores / scale[:, None], scores / scale[:, None], atol=0.1)
