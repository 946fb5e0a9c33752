"""The equations of the paths and the gains together, against slopes that are found by steps."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, WAVELENGTH_M, gaussian, phases, spherical
from nfrx.estimators.hardware.joint import Part, of_covariances, of_pilots
from nfrx.estimators.ml.pools import Slot
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution

POSITIONS_M = (np.arange(12) - 5.5) * WAVELENGTH_M / 2
OFFSET = (np.arange(16) - 7.5) / 16
PATHS = np.pad([[1.1, 0, 9.0, 1.3], [2.0, 0, 5.0, 3.1]], ((0, 0), (0, 5)))
RNG = np.random.default_rng(0)
GAINS, WEIGHTS = 1 + 0.3 * gaussian(RNG, 12), [np.linalg.qr(phases(RNG, 12, 4))[0] for _ in "abc"]
PART = Part(slice(3, 9), GAINS[3:9] / np.abs(GAINS[3:9]))
LINE = replace(nfrx.Array.ula(12, ARRAY.carrier_hz), gains=GAINS)


def atoms(table, steps):
    """G×K×d, for each path's angle and 1/r, and steps in the part's gains."""
    gains = GAINS.copy()
    gains[PART.elements] += PART.unit * (steps[:6] + 1j * steps[6:])
    steering = spherical(np.degrees(table[:, 0]), 1 / table[:, 1], POSITIONS_M)
    return np.conj(WEIGHTS).mT @ (gains[:, None] * steering)


def slopes_of(model, values):
    steps = 1e-6 * np.eye(len(values))
    return np.array([model(values + step) - model(values - step) for step in steps]) / 2e-6


def assert_alike(equations, information, gradient):
    scale = np.sqrt(information.diagonal())
    assert np.abs((equations.information - information) / np.outer(scale, scale)).max() < 1e-3
    np.testing.assert_allclose(equations.gradient / scale, gradient / scale, atol=0.01)
    assert np.abs(gradient / scale).max() > 0.5


@pytest.mark.parametrize("shifter_noise", [0.0, 5.0])
def test_those_of_pilots_are_those_of_weighted_least_squares(shifter_noise):
    def ramps(table):
        gains = table[:, 3:4] + 1j * table[:, 4:]
        return gains * np.exp(-2j * np.pi * np.outer(table[:, 2], OFFSET))

    def model(values):
        table = values[:10].reshape(2, 5)
        return atoms(table, values[10:]) @ ramps(table)

    table = np.column_stack([PATHS[:, [0, 2, DELAY]], [1, 0], [0, 0.7]])
    values = np.append(table, np.zeros(12))
    samples = model(values) + 0.1 * gaussian(np.random.default_rng(1), 3, 4, 16)
    estimator = nfrx.make_estimator("pilot-ml", LINE, nfrx.Region(), 2)
    estimator.assume(estimator.hardware._replace(shifter_noise=shifter_noise))
    pool = estimator.pool([Slot(0, estimator.observe(samples, WEIGHTS, 16e3 * OFFSET))])
    variance = np.where(pool.still, math.inf, 0)
    found = estimator.refine(pool, Solution(PATHS, np.array([[1], [0.7j]]), True, 0, variance), 0)

    of_paths = ramps(table).conj().T @ ramps(table) / np.mean(np.abs(samples) ** 2)
    weight = 2 / found.noise_power * np.linalg.inv(np.eye(16) + shifter_noise * of_paths)
    slopes = slopes_of(model, values)
    weighted = (slopes @ weight).reshape(22, -1).conj()
    information = (weighted @ slopes.reshape(22, -1).T).real
    gradient = -(weighted @ (samples - model(values)).ravel()).real
    equations = of_pilots(LINE, pool.data.sounding, found, found.model, PART)
    assert_alike(equations, information, gradient)

    halves = np.array([OFFSET < 0, OFFSET > 0], float)
    split = pool.data.sounding._replace(bands=pool.data.sounding.bands.repeat(2), in_band=halves)
    assert_alike(of_pilots(LINE, split, found, found.model, PART), information, gradient)


@pytest.mark.parametrize("correlated", [False, True])
def test_those_of_covariances_are_fishers(correlated):
    width, amplitudes = 4 if correlated else 3, np.array([[1], [0.7j if correlated else 0.7]])

    def model(values):
        table = values[: 2 * width].reshape(2, width)
        if correlated:
            factor = amplitudes + table[:, 2:3] + 1j * table[:, 3:]
        else:  # the parameter is the relative step in the power
            factor = np.diag(amplitudes[:, 0] * np.sqrt(1 + table[:, 2]))
        signal = atoms(table, values[2 * width :]) @ factor
        return signal @ signal.conj().mT + 0.1 * np.eye(4)

    values = np.append(np.pad(PATHS[:, [0, 2]], ((0, 0), (0, width - 2))), np.zeros(12))
    sigma = model(values)
    y = np.linalg.cholesky(sigma) @ gaussian(np.random.default_rng(1), 3, 4, 50)
    covariance = y @ y.conj().mT / 50
    estimator = nfrx.make_estimator("clkl-ml", LINE, nfrx.Region(), 2)
    pool = estimator.pool([Slot(0, estimator.observe(covariance, WEIGHTS, 50))])
    found = Solution(PATHS, amplitudes + 0j, correlated, 0.1, pool.still)

    inverse = np.linalg.inv(sigma)
    slopes = inverse @ slopes_of(model, values)
    information = 50 * np.einsum("agij,bgji->ab", slopes, slopes).real
    gradient = 50 * np.einsum("agij,gji->a", slopes, np.eye(4) - inverse @ covariance).real
    assert_alike(of_covariances(LINE, pool.data.timed, found, PART), information, gradient)
