"""The compiled kernels, held against plain NumPy."""

import math

import numpy as np
import pytest

import nfrx
from helpers import WAVELENGTH_M, covariance, gaussian, panel_m, phases, towards
from nfrx.estimators.ml.solution import Solution
from nfrx.kernels import algebra
from nfrx.kernels.solve import NEW_SOURCE

RNG, POINTS_M = np.random.default_rng(0), panel_m(8, 8)
PLACES = np.array([[1.1, 0.3, 4.0], [2.0, -0.2, 2.0]])  # azimuth, elevation and 1/r
WEIGHTS = np.array([phases(RNG, chains=4) for _ in range(3)])
ARRAY = nfrx.Array.upa(8, 8, 28e9)


def steering(places, wavelength_m=WAVELENGTH_M):
    return towards(POINTS_M, *np.degrees(places[:, :2].T), 1 / places[:, 2], wavelength_m)


R = covariance(
    WEIGHTS.conj().mT @ (steering(PLACES) @ gaussian(RNG, 3, 2, 64) + gaussian(RNG, 3, 64, 64) / 3)
)
ESTIMATOR = nfrx.make_estimator("clkl-ml", ARRAY, nfrx.Region(), 2)
POOL = ESTIMATOR.pool(ESTIMATOR.observe(R, WEIGHTS, 64))


def cost(places, factor, noise):
    """The KL objective on raw data, which differs from that on whitened data by a constant."""
    sources = steering(places) @ factor
    sigma = WEIGHTS.conj().mT @ (sources @ sources.conj().T + noise * np.eye(64)) @ WEIGHTS
    fit = np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, R), axis1=1, axis2=2).real
    return 64 * fit.sum()


def test_phasor():
    for phase in np.linspace(-3000, 3000, 1001):
        assert algebra.phasor.py_func(phase) == pytest.approx(np.exp(1j * phase), abs=1e-11)


def test_costs_differ_as_the_objective_does():
    models = [
        (PLACES, np.diag([1, 0.7 + 0j]), False, 0.1),
        (PLACES + 0.01, np.diag([0.5, 2 + 0j]), False, 0.3),
        (PLACES, np.array([[1 + 0j], [0.7j]]), True, 0.2),
    ]
    ours = [ESTIMATOR.refine(POOL, Solution(*model), math.inf).standing.cost for model in models]
    plain = [cost(places, factor, noise) for places, factor, _, noise in models]
    assert np.diff(ours) == pytest.approx(np.diff(plain))


def test_refining_ends_at_a_minimum_in_every_parameter():
    found = ESTIMATOR.refine(POOL, Solution(PLACES, np.eye(2, dtype=complex), False, 0.3), 1e-9)
    best = found.points, found.factor, found.noise_power
    for sign in (1e-3, -1e-3):
        for step in sign * np.eye(6).reshape(6, 2, 3):
            assert cost(found.points + step, *best[1:]) > cost(*best)
        assert cost(found.points, found.factor * (1 + sign), best[2]) > cost(*best)
        assert cost(*best[:2], found.noise_power * (1 + sign)) > cost(*best)


def test_the_best_seed_for_a_new_path_is_the_missing_one():
    fall, _ = gains = np.zeros((2, len(POOL.seeds.points)))
    start = Solution(PLACES[:1].copy(), np.eye(1, dtype=complex), False, 0.3)
    ESTIMATOR._solve(POOL, NEW_SOURCE, math.inf, start, gains)
    picked = steering(POOL.seeds.points[[fall.argmax()]])
    assert abs(np.vdot(picked, steering(PLACES[1:]))) > 0.8 * 64


@pytest.mark.parametrize("array", [nfrx.Array.ula(100, 28e9), ARRAY], ids=["line", "panel"])
def test_factored_seeds_are_nearly_the_steering_vectors(array):
    seeds = nfrx.make_estimator("clkl-ml", array, nfrx.Region()).seeds_up_to(28e9)
    real, imag = seeds.project(np.eye(array.elements, dtype=complex), 28e9)
    azimuth, elevation, u = seeds.points.T
    exact = towards(array.points_m, np.degrees(azimuth), np.degrees(elevation), 1 / u)
    assert (exact.conj() * (real + 1j * imag)).real.mean(axis=0).min() > 0.97


def test_the_pilot_fit_leaves_what_its_paths_do_not_explain():
    offset_hz = np.linspace(-1.4e9, 1.4e9, 24)

    def channel(places, delay_s, gain):
        tones = gain * np.exp(-2j * np.pi * np.outer(offset_hz, delay_s))
        waves = [steering(places, WAVELENGTH_M / (1 + hz / 28e9)) for hz in offset_hz]
        return np.einsum("fml,fl->mf", waves, tones)

    clean = WEIGHTS.conj().mT @ channel(PLACES, [1e-9, 3e-9], [1, 0.5j])
    estimator = nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), 2)
    fit = estimator.estimate_from_pilots(clean, WEIGHTS, offset_hz)
    places = np.transpose([*np.radians([fit.azimuth_deg, fit.elevation_deg]), 1 / fit.range_m])
    np.testing.assert_allclose(places, PLACES, rtol=0.01)
    np.testing.assert_allclose(
        nfrx.frequency_response(ARRAY, fit, offset_hz), channel(places, fit.delay_s, fit.gain)
    )
    assert fit.gain == pytest.approx([1, 0.5j], abs=0.01)
