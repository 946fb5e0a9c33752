"""The compiled kernels, held against plain NumPy."""

import math

import numpy as np
import pytest

import nfrx
from helpers import WAVELENGTH_M, covariance, gaussian, panel_m, phases, towards
from nfrx.estimators.ml.pools import Slot
from nfrx.kernels import algebra
from nfrx.kernels.compiler import entry
from nfrx.kernels.paths import CHIRP, DOPPLER, DRIFT
from nfrx.kernels.scan import matched_energies
from nfrx.kernels.search import Effort
from nfrx.kernels.solution import Solution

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
POOL = ESTIMATOR.pool([Slot(n, ESTIMATOR.observe(R[n], WEIGHTS[n], 64)) for n in range(3)])
PATHS = np.pad(PLACES, ((0, 0), (0, 6)))
MOVING = np.hstack([PLACES, [[0, 2e-3, -1e-3, 0.05, 0.3, 0.02], [0, 0, 3e-3, 0, -0.2, 0]]])
FLAT = np.array([math.inf] * 3 + [0] + [1e12] * 5)  # a prior that frees every rate


def steering_at(paths, t, wavelength_m=WAVELENGTH_M):
    per_step = np.column_stack([1 / np.cos(paths[:, 1]), np.ones((len(paths), 2))])
    places = paths[:, :3] + t * paths[:, DRIFT:DOPPLER] * per_step
    turn = t * paths[:, DOPPLER] + t * t * paths[:, CHIRP] / 2
    return steering(places, wavelength_m) * np.exp(1j * turn)


def cost(paths, gains, correlated, noise):
    """The KL objective on raw data, which differs from that on whitened data by a constant."""
    factor = gains if correlated else np.diag(gains[:, 0])
    sources = np.array([steering_at(paths, t) @ factor for t in (-2, -1, 0)])
    sigma = WEIGHTS.conj().mT @ (sources @ sources.conj().mT + noise * np.eye(64)) @ WEIGHTS
    fit = np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, R), axis1=1, axis2=2).real
    return 64 * fit.sum()


@entry
def compiled_phasor(phase):
    return algebra.phasor(phase)


def test_phasor():
    for phase in np.linspace(-3000, 3000, 1001):
        assert compiled_phasor(phase) == pytest.approx(np.exp(1j * phase), abs=1e-11)


def test_costs_differ_as_the_objective_does():
    models = [
        (PATHS, np.array([[1 + 0j], [0.7]]), False, 0.1),
        (MOVING, np.array([[0.5 + 0j], [2]]), False, 0.3),
        (MOVING, np.array([[1 + 0j], [0.7j]]), True, 0.2),
        (MOVING, np.array([[1, 0.2j], [0.7j, -0.5]]), True, 0.2),
    ]
    fits = [ESTIMATOR.refine(POOL, Solution(*model, FLAT), steps=0) for model in models]
    ours, plain = (
        np.diff([fit.statistics.mismatch for fit in fits]),
        np.diff([cost(*m) for m in models]),
    )
    assert ours / ours[0] == pytest.approx(plain / plain[0], rel=1e-3)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_gradient_is_the_objectives_in_every_column(correlated):
    rest = np.array([[1 + 0j], [0.7j if correlated else 0.7]]), correlated, 0.3
    found = ESTIMATOR.refine(POOL, Solution(MOVING, *rest, FLAT), steps=0)
    free = np.flatnonzero(found.variance)
    for path, slopes in enumerate(found.gradient[:-1].reshape(2, -1)):
        for column, slope in zip(free, slopes, strict=False):
            step = np.zeros_like(MOVING)
            step[path, column] = 1e-6 / (np.cos(MOVING[path, 1]) if column == 0 else 1)
            plain = (cost(MOVING + step, *rest) - cost(MOVING - step, *rest)) / 2e-6
            assert slope == pytest.approx(plain, rel=0.03, abs=0.3)


def test_refining_ends_within_a_deviation_of_the_minimum():
    start = Solution(PATHS + 0.02 * (PATHS != 0), np.ones((2, 1), complex), False, 0.3, POOL.still)
    found = ESTIMATOR.refine(POOL, start, steps=40)
    rest = found.gains, False, found.noise_power
    for path, axis in np.ndindex(2, 3):
        step = np.zeros_like(PATHS)
        step[path, axis] = found.deviation[path, axis]
        least = cost(found.paths, *rest)
        assert cost(found.paths + step, *rest) > least < cost(found.paths - step, *rest)


def test_the_best_candidate_for_a_new_path_is_the_missing_one():
    start = Solution(PATHS[:1].copy(), np.eye(1, dtype=complex), False, 0.3, POOL.still)
    found = ESTIMATOR.search(POOL, start, Effort(0, 2, 2, 1))
    assert abs(np.vdot(steering(found.paths[1:, :3]), steering(PLACES[1:]))) > 0.8 * 64


def test_matches_are_transformed_over_the_looks():
    rows, atoms = gaussian(RNG, 2, 5, 3), gaussian(RNG, 15, 300)
    times, dopplers = np.array([-7.0, -3, -2, -1, 0]), np.array([0, 0.4, -0.9])
    each = np.einsum("rgk,gkq->rgq", rows, atoms.reshape(5, 3, -1))
    plain = np.sum(np.abs(np.exp(1j * np.outer(dopplers, times)) @ each) ** 2, axis=0)
    split = np.array([atoms.real, atoms.imag], np.float32)
    best, at = matched_energies(rows, split, times, dopplers)
    np.testing.assert_allclose([best, at], [plain.max(0), dopplers[plain.argmax(0)]], rtol=1e-4)


@pytest.mark.parametrize("array", [nfrx.Array.ula(100, 28e9), ARRAY], ids=["line", "panel"])
def test_the_factored_grid_is_nearly_the_steering_vectors(array):
    grid = nfrx.make_estimator("clkl-ml", array, nfrx.Region()).grid_up_to(28e9)
    real, imag = grid.project(np.eye(array.elements, dtype=complex), 28e9)
    azimuth, elevation, u = grid.points.T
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


@pytest.mark.parametrize("chains", [1, 3, 4, 8, 11, 13])
def test_any_number_of_chains_gets_the_same_atoms(chains):
    grid = nfrx.make_estimator("clkl-ml", ARRAY, nfrx.Region()).grid_up_to(28e9)
    sensing = gaussian(RNG, chains, ARRAY.elements)
    real, imag = grid.project(np.eye(ARRAY.elements, dtype=complex), 28e9)
    plain = sensing @ (real + 1j * imag)
    np.testing.assert_allclose(grid.project(sensing, 28e9), [plain.real, plain.imag], atol=1e-4)
