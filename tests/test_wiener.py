"""Channels too dense for paths: the Wiener filter, and the choice between it and the paths."""

import numpy as np
import pytest

import nfrx
from helpers import (
    MODE,
    OFFSET_HZ,
    echoes_at,
    error_db,
    gaussian,
    long_case,
    phases,
    receive,
    scatterers,
    spherical,
)

PILOTS = {"source__offset_hz": OFFSET_HZ, "estimator__method": "pilot-ml"}


def packets(rng, scenes):
    """Each with a phase and a timing of its own."""
    h = np.array([echoes_at(n, *scene) for n, scene in enumerate(scenes)])
    h = h * np.exp(
        2j * np.pi * (rng.random((len(h), 1, 1)) + rng.random((len(h), 1, 1)) * OFFSET_HZ * 30e-9)
    )
    return h, h + 0.1**0.5 * gaussian(rng, *h.shape)


def levels_db(results, h):
    return np.array([error_db(result.channel, h[result.slot]) for result in results])


def test_the_filter_nears_one_that_is_told_the_delays_the_timings_and_the_noise():
    rng = np.random.default_rng(0)
    delay_s, steering = np.arange(6) / 100e6, spherical(np.linspace(60, 120, 200), 1e4) / 1200**0.5
    h = steering @ gaussian(rng, 200, 6) @ np.exp(-2j * np.pi * np.outer(delay_s, OFFSET_HZ))
    w = np.array([np.linalg.qr(phases(rng))[0] for _ in range(16)])
    y = w.conj().mT @ (h + 0.1**0.5 * gaussian(rng, 16, 64, 64))
    settings = {"source__weights": w, "reconstructor__method": "wiener", "accumulator__window": 1}
    last = receive(y, source__offset_hz=OFFSET_HZ, **settings)[-1]
    prior, sensing = 64 / 6 * np.eye(64), np.vstack(w.conj().mT)
    gain = (
        prior
        @ sensing.conj().T
        @ np.linalg.inv(sensing @ prior @ sensing.conj().T + 0.1 * np.eye(128))
    )
    ramps = np.exp(-2j * np.pi * np.outer(delay_s, OFFSET_HZ)) / 8
    best = gain @ np.vstack(y) @ ramps.conj().T @ ramps
    assert error_db(last.channel, h) < error_db(best, h) + 4.5


@pytest.mark.parametrize(("doppler", "target_db"), [long_case(0, -9), (0.04, -3)])
def test_a_dense_channel_gets_the_filter_by_default(doppler, target_db):
    rng = np.random.default_rng(0)
    h, x = packets(rng, [scatterers(rng, 300, doppler, 100e-9)] * 24)
    assert levels_db(receive(x, **PILOTS), h)[16:].mean() < target_db


def test_less_noise_does_not_misalign_the_filters_looks():
    rng = np.random.default_rng(0)
    h, _ = packets(rng, [scatterers(rng, 12, 0)] * 24)
    settings = {"reconstructor__method": "wiener", "accumulator__window": 1, "estimator__paths": 1}
    results = receive(h + 0.01 * gaussian(rng, *h.shape), **PILOTS | settings)
    assert levels_db(results, h)[16:].mean() < -15


def test_a_sparse_channel_keeps_its_paths_from_the_first_slot():
    rng = np.random.default_rng(0)
    h, x = packets(rng, [scatterers(rng, 10)] * 10)
    auto, paths = (receive(x, reconstructor__method=m, **PILOTS) for m in ("auto", "lmmse"))
    np.testing.assert_allclose(levels_db(auto, h), levels_db(paths, h), atol=0.3)


def test_noise_is_no_reason_for_the_filter():
    """Behind a fixed W it predicts very well what the chains see, and knows nothing else."""
    rng = np.random.default_rng(6)
    h, _ = packets(rng, [scatterers(rng, 2, 0)] * 40)
    h, w = h * rng.uniform(0.5, 1.5, (40, 1, 1)) * (1 + 0.08 * gaussian(rng, 64, 1)), phases(rng)
    y = w.conj().T @ (h + gaussian(rng, *h.shape))
    results = receive(y, source__weights=w, estimator__refit_slots=1, **PILOTS)
    assert levels_db(results, h)[24:].mean() < -14


def test_the_channel_of_a_capture_has_the_gains_of_its_elements():
    rng = np.random.default_rng(0)
    h, _ = packets(rng, [scatterers(rng, 2, 0)] * 12)
    h = h * (1 + 0.1 * gaussian(rng, 64, 1))
    x, settings = h + 0.1**0.5 * gaussian(rng, *h.shape), PILOTS | {"combiner__rf_chains": 64}
    assert levels_db(receive(x, **settings), h)[6:].mean() < -33


def unlike_any_paths(rng, slots):
    """A still channel of 16 elements, each with its own gain at three delays."""
    h = gaussian(rng, 16, 3) @ np.exp(-2j * np.pi * np.outer([0, 14e-9, 37e-9], OFFSET_HZ))
    return np.array([h / 3**0.5] * slots)


def test_looks_behind_two_chains_are_aligned_all_at_once():
    rng = np.random.default_rng(0)
    turns = rng.random((48, 1, 1)) + rng.random((48, 1, 1)) * OFFSET_HZ * 30e-9
    h = unlike_any_paths(rng, 48) * np.exp(2j * np.pi * turns)
    results = receive(h + 0.03 * gaussian(rng, *h.shape), combiner__rf_chains=2, **PILOTS)
    levels = levels_db(results, h)
    assert levels[36:].mean() < -27
    assert np.percentile(levels, 95) < 1


def test_a_shared_phase_spares_the_filter_its_alignment():
    """Until the looks outnumber the elements, their phases could not be found."""
    rng = np.random.default_rng(1)
    h = unlike_any_paths(rng, 9)
    x, settings = h + 0.03 * gaussian(rng, *h.shape), PILOTS | {"combiner__rf_chains": 2}
    shared, free = (
        levels_db(receive(x, estimator__phase=phase, **settings), h)[-2:].mean()
        for phase in ("shared", "free")
    )
    assert shared < min(free - 3, -10)


@pytest.mark.parametrize("has_pilots", [True, False])
def test_where_nothing_predicts_the_channel_is_shrunk(has_pilots):
    rng = np.random.default_rng(0)
    h, x = packets(
        rng, [scatterers(rng, 100) for _ in range(6 if has_pilots and not MODE.is_thorough else 20)]
    )
    if not has_pilots:
        h = h[..., :1] * gaussian(rng, len(h), 1, 64)
        x = h + 0.1 * gaussian(rng, *h.shape)
    settings = {"accumulator__window": 1} | (PILOTS if has_pilots else {})
    auto, paths = (
        levels_db(receive(x, reconstructor__method=m, **settings), h)[len(h) // 2 :]
        for m in ("auto", "lmmse")
    )
    assert auto.mean() < min(paths.mean() - 0.5, 0.5)


def test_silence_and_a_change_of_shape_do_not_stop_the_filter():
    x = gaussian(np.random.default_rng(0), 6, 64, 64)
    x[2], x[4, 0] = 0, 0
    results = receive(x, combiner__weights=np.eye(64)[:, :8], reconstructor__method="wiener")
    assert [bool(result.channel.any()) for result in results] == [
        True,
        True,
        False,
        True,
        True,
        True,
    ]


def test_replicas_cannot_share_a_filter():
    with pytest.raises(nfrx.InputError, match="carries state"):
        nfrx.Flowgraph.load("ofdm", {"reconstructor.method": "auto", "reconstructor.replicas": 2})
