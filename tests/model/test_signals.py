from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import nfrx
from helpers import ARRAY, REGION, covariance, gaussian, phases, spherical
from nfrx.blocks.accumulator import CovarianceAccumulator
from nfrx.messages import Combined
from nfrx.model.combiner import quantise, random_combiner, steered_combiner
from nfrx.model.recent import Recent
from nfrx.model.scene import MovingScene, Scene, channel_of, symbols, with_noise
from nfrx.model.whitening import whiten

SCENE = Scene(np.array([30.0, 50.0]), np.array([2.0, 9.0]), np.array([0.75, 0.25]))


def emulated_symbols(snapshots, **options):
    signals = symbols(np.random.default_rng(0), np.array([0.0, 2.0]), snapshots, **options)
    channel = channel_of(ARRAY, SCENE, signals)
    return np.linalg.lstsq(spherical(SCENE.angle_deg, SCENE.range_m), channel)[0]


def test_noise_is_white_gaussian_at_its_power():
    noise = with_noise(np.random.default_rng(0), ARRAY, np.ones((64, 2000)), 0.3).ravel() - 1
    for part in (noise.real, noise.imag):
        assert stats.kstest(part, "norm", args=(0, np.sqrt(0.15))).pvalue > 0.001
    assert abs(np.mean(noise**2)) < 0.005


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_paths_have_their_power_and_correlation(correlation):
    sent = emulated_symbols(20_000, correlation=correlation)
    assert np.mean(np.abs(sent) ** 2, axis=1) == pytest.approx(SCENE.power, rel=0.03)
    assert abs(np.corrcoef(sent)[0, 1]) == pytest.approx(correlation, abs=0.02)


def test_qpsk_pilots_have_four_phases():
    sent = emulated_symbols(200, pilots="qpsk")
    assert set(np.degrees(np.angle(sent)).round().ravel()) == {-135, -45, 45, 135}


def test_moving_paths_drift_inside_the_region():
    scene = MovingScene(ARRAY, REGION, np.ones(3), seed=1)
    angles = np.array([scene.at(slot).angle_deg for slot in range(3000)])
    assert np.median(np.abs(np.diff(angles, axis=0))) == pytest.approx(0.02)
    assert 20 <= angles.min() < angles.max() <= 60


def test_paths_are_born_and_die():
    scene = MovingScene(ARRAY, REGION, np.ones(3), seed=1, lifetime_slots=100)
    changes = np.diff([len(scene.at(slot).power) for slot in range(1000)])
    assert (changes > 0).sum() > 15 < (changes < 0).sum()


def test_combiners_are_phase_only():
    rng, fit = np.random.default_rng(0), nfrx.Fit(*SCENE[:3], 0.1)
    steered = steered_combiner(rng, ARRAY, 8, fit)
    rounded = quantise(steered, 3)
    for weights in (random_combiner(rng, 64, 8), steered, rounded):
        np.testing.assert_allclose(np.abs(weights), 1 / 8)
    np.testing.assert_allclose((8 * rounded) ** 8, 1, atol=1e-9)
    gains = np.abs(steered.conj().T @ spherical(SCENE.angle_deg, SCENE.range_m)) / 8
    assert (gains > 0.75).sum(axis=0).tolist() == [2, 2]


def test_a_steered_combiner_keeps_a_random_column():
    fit = nfrx.Fit(np.linspace(25, 55, 6), np.full(6, 5.0), np.ones(6), 0.1)
    one, two = (steered_combiner(np.random.default_rng(seed), ARRAY, 8, fit) for seed in (1, 2))
    assert (one != two).any(axis=0).tolist() == [False] * 7 + [True]


def test_whitening_whitens_coloured_noise_and_drops_repeated_chains():
    rng = np.random.default_rng(0)
    root, weights = gaussian(rng, 64, 128), phases(rng)
    weights[:, 5] = weights[:, 2]
    colour = root @ root.conj().T
    sensing = whiten(replace(ARRAY, noise_covariance=colour), weights).sensing
    np.testing.assert_allclose(sensing @ colour @ sensing.conj().T, np.eye(7), atol=1e-9)


def test_the_window_never_mixes_combiners():
    rng, accumulator = np.random.default_rng(0), CovarianceAccumulator(window=3)
    weights, samples = np.array([phases(rng)] * 4 + [phases(rng)]), gaussian(rng, 5, 8, 16)
    means = accumulator.process(nfrx.Batch(Combined, range(5), samples=samples, weights=weights))
    np.testing.assert_allclose(means.covariance[3], covariance(np.hstack(samples[1:4])))
    assert means.snapshots == [16, 32, 48, 48, 16]


def test_a_window_spans_so_many_slots_whether_or_not_they_came():
    window = Recent()
    for slot in (0, 1, 2, 4):
        window.add(slot, f"look {slot}", 3)
    assert list(window) == ["look 2", "look 4"]
