"""Several looks at the same paths: few chains, echoes, and the window that pools them."""

import numpy as np
import pytest

import nfrx
from helpers import (
    ARRAY,
    REGION,
    covariance,
    error_db,
    gaussian,
    measured,
    phases,
    receive,
    run,
    some_of,
    spherical,
    strongest,
)


def looks_at(rng, steering, chains, looks):
    """H, W and Y of uncorrelated paths at 10 dB."""
    paths = steering.shape[1]
    h = steering @ gaussian(rng, looks, paths, 64) / np.sqrt(paths)
    w = np.array([phases(rng, chains=chains) for _ in range(looks)])
    return h, w, w.conj().mT @ (h + 0.1**0.5 * gaussian(rng, *h.shape))


def still(rng, channel, slots, noise_power=0.1):
    """The noise-free and the noisy samples of one transmitter's unknown symbols."""
    h = channel[:, None] / np.sqrt(np.mean(np.abs(channel) ** 2)) * gaussian(rng, 1, 64 * slots)
    return np.split(h, slots, axis=1), h + noise_power**0.5 * gaussian(rng, *h.shape)


def echoes(rng):
    steering = spherical(rng.uniform(15, 165, 3), rng.uniform(1.06, 21.25, 3))
    return steering @ np.exp(2j * np.pi * rng.random(3))


def errors_db(results, truth):
    return [error_db(result.channel, h) for result, h in zip(results, truth, strict=True)]


@pytest.mark.parametrize(
    ("chains", "looks", "paths"), [(4, 8, 3), (2, 32, 3), (1, 64, 3), (8, 16, 10)]
)
def test_few_chains_and_many_looks_are_as_good_as_the_true_geometry(chains, looks, paths):
    rng, gaps_db, hits = np.random.default_rng(0), [], []
    estimator = nfrx.make_estimator("clkl-ml", ARRAY, REGION, paths)
    for _ in range(some_of(40)):
        places = rng.uniform(20, 60, paths), rng.uniform(1.06, 21.25, paths)
        truth = nfrx.Fit(*places, np.full(paths, 1 / paths), 0.1)
        h, w, y = looks_at(rng, spherical(*places), chains, looks)
        fit = estimator.estimate(covariance(y), w, 64)
        ours, best = (error_db(nfrx.reconstruct(ARRAY, x, y, w, "lmmse"), h) for x in (fit, truth))
        gaps_db.append(ours - best)
        hits += list(np.abs(nfrx.path_errors(fit, truth).angle_deg) < 0.5)
    assert fit.looks == looks
    assert np.mean(gaps_db) < 0.3
    assert paths > 3 or np.mean(hits) > 0.9


def test_error_bars_over_looks_are_the_bound():
    _, w, y = looks_at(np.random.default_rng(0), spherical([30, 50], [2, 4]), 2, 16)
    fit = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 2).estimate(covariance(y), w, 64)
    bound = nfrx.crb(ARRAY, w, fit.angle_deg, fit.range_m, fit.power, fit.noise_power, 64, "exact")
    assert fit.angle_std_deg == pytest.approx(bound.angle_deg, rel=0.01)
    assert (np.abs(fit.angle_deg - [30, 50]) < 3 * bound.angle_deg).all()


def test_three_echoes_anywhere_with_a_captures_defaults():
    rng, levels_db = np.random.default_rng(0), []
    for _ in range(12):
        truth, x = still(rng, echoes(rng), 12)
        levels_db += errors_db(receive(x), truth)[8:]
    assert np.mean(levels_db) < -16


@pytest.mark.parametrize(
    ("name", "target_db"),
    [("street_los", -16), ("street_blocked", -16), ("room_los", -13), ("room_blocked", -13)],
)
def test_one_tone_of_traced_channels(name, target_db):
    rng, levels_db = np.random.default_rng(0), []
    for drop in np.load(measured(f"traced/ula_{name}.npz"))["H"][::4]:
        truth, x = still(rng, drop[:, 32], 12)
        levels_db += errors_db(receive(x), truth)[8:]
    assert np.mean(levels_db) < target_db


def test_the_window_starts_afresh_when_the_channel_jumps():
    rng = np.random.default_rng(1)
    (_, before), (truth, after) = (still(rng, echoes(rng), 12) for _ in range(2))
    results = receive(np.hstack([before, after]))
    assert (results[11].looks >= 10, results[12].looks) == (True, 1)
    assert np.mean(errors_db(results[20:], truth[8:])) < -16


def test_a_path_below_the_model_error_is_weak_and_still_helps():
    rng = np.random.default_rng(0)
    truth, x = still(rng, spherical([70, 115], [2, 4]) @ [1, 0.2j], 4, noise_power=0.001)
    last = receive(x)[-1]
    assert [round(path["angle_deg"]) for path in last.paths + last.weak_paths] == [70, 115]
    assert len(last.weak_paths) == 1
    assert error_db(last.channel, truth[-1]) < -30


def test_a_source_that_is_louder_at_one_end_is_still_one_path():
    sloping = spherical([70], [1])[:, 0] * np.linspace(0.8, 1.2, 64)
    truth, x = still(np.random.default_rng(0), sloping, 8, noise_power=0.01)
    last = receive(x)[-1]
    assert [path["angle_deg"] for path in last.paths] == pytest.approx([70], abs=0.05)
    assert error_db(last.channel, truth[-1]) < -25


def test_samples_after_a_beam_switch_are_dropped():
    rng = np.random.default_rng(0)
    _, w, y = looks_at(rng, spherical([65], [3]), 2, 16)
    y[..., :8] = 30 * gaussian(rng, 16, 2, 8)
    [path] = strongest(receive(y, source__weights=w, source__settle_samples=8)[-1:])
    assert path["angle_deg"] == pytest.approx(65, abs=0.05)


def test_the_sweep_graph_finds_three_paths_with_one_chain():
    last = run("sweep", slots=100)[0][-1]
    found, true = ([path["angle_deg"] for path in paths] for paths in (last.paths, last.true_paths))
    assert (found, last.looks) == (pytest.approx(true, abs=0.5), 64)


def test_the_loop_closes_over_looks_through_two_subarrays():
    wiring = {"combiner.rf_chains": 2, "combiner.connection": "subarrays", "source.paths": 1}
    reports = run("closed-loop", wiring | {"accumulator.window": 16}, slots=80)[0]
    assert np.median([report.nmse_db for report in reports[40:]]) < -15


def test_stacks_that_do_not_match_are_named():
    _, w, y = looks_at(np.random.default_rng(0), spherical([30], [2]), 4, 3)
    estimate = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 1).estimate
    with pytest.raises(nfrx.InputError, match="covariance has 3 looks and the combiner has 2"):
        estimate(covariance(y), w[:2], 64)
    with pytest.raises(nfrx.InputError, match="frequency_hz has 2"):
        estimate(covariance(y), w, 64, [28e9, 29e9])
    with pytest.raises(nfrx.InputError, match="takes one look"):
        nfrx.make_estimator("clkl", ARRAY, REGION, 1).estimate(covariance(y), w, 64)
