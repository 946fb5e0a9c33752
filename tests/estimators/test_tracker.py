"""Each decision of the tracker: lock, change, back-off, birth, death, and which path is which."""

from dataclasses import replace

import numpy as np
import pytest

import nfrx
from helpers import (
    ARRAY,
    MODE,
    OFFSET_HZ,
    REGION,
    covariance,
    echoes_at,
    error_db,
    gaussian,
    long_case,
    phases,
    scatterers,
    score_point,
    slot,
    spherical,
    through_chains,
)
from nfrx.tools.studies.catalogue import LOOP, MOVING


def pilot_tracker(window="auto"):
    return nfrx.Tracker(nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), "auto"), window)


def tracked(tracker, rng, channels):
    """Each slot's fit, and its NMSE."""
    fits = [tracker.update_from_pilots(*through_chains(rng, h), OFFSET_HZ) for h in channels]
    estimates = (nfrx.frequency_response(ARRAY, fit, OFFSET_HZ) for fit in fits)
    return fits, list(map(error_db, estimates, channels))


def walk(rng, paths, slots):
    scene = scatterers(rng, paths)
    return [echoes_at(n, *scene) for n in range(slots)]


def pooled_slots(tracker, monkeypatch):
    """A list that gets the last slot of each fit to several."""
    estimator, seen = tracker._estimator, []
    pool = estimator.pool

    def spy(slots, now=None):
        seen.extend([slots[-1].number] * (len(slots) > 1))
        return pool(slots, now)

    monkeypatch.setattr(estimator, "pool", spy)
    return seen


@pytest.mark.parametrize("seed", [0, long_case(1), long_case(2)])
def test_a_young_window_outlives_its_wrong_fits_and_locks(seed):
    rng = np.random.default_rng(seed)
    fits, levels_db = tracked(pilot_tracker(), rng, walk(rng, 24, 12))
    assert levels_db[0] > -5  # one look cannot hold so many paths
    assert (fits[-1].looks, levels_db[-1] < -22) == (12, True)


def test_a_jump_ends_a_locked_window_at_once(monkeypatch):
    rng, tracker = np.random.default_rng(0), pilot_tracker()
    tracked(tracker, rng, walk(rng, 12, 10))
    pooled = pooled_slots(tracker, monkeypatch)
    fits, levels_db = tracked(tracker, rng, walk(rng, 12, 6))
    assert (fits[-1].looks, levels_db[-1] < -21) == (6, True)
    assert [len(window.slots) for window in tracker._windows] == [6]
    assert pooled.count(11) == 1  # only the new window went on


def test_a_jump_is_noticed_in_noise_that_is_stronger_than_the_signal():
    rng = np.random.default_rng(0)
    channels = [0.15 * h for h in walk(rng, 1, 10) + walk(rng, 1, 2)]
    fits, levels_db = tracked(pilot_tracker(), rng, channels)
    assert ([fit.looks for fit in fits[9:]], levels_db[-1] < -12) == ([10, 1, 2], True)


@pytest.mark.parametrize("period", [1, 2, 14])
def test_a_misfit_that_comes_and_goes_is_no_change_but_a_move_is(period):
    """Whether W is fixed, comes round again, or is always new."""
    rng, array, fits = np.random.default_rng(0), nfrx.Array.ula(8, 1e9), []
    tracker = nfrx.Tracker(nfrx.make_estimator("clkl-ml", array, nfrx.Region(), 1), "auto")
    weights = np.exp(2j * np.pi * rng.random((period, 8, 8)))
    for n in range(14):
        scattered = (0.5 if n % 3 else 0.1) * gaussian(rng, 8, 8)  # as a room's reverberation
        signature, w = array.steering([60 if n < 12 else 100], np.inf), weights[n % period]
        r = signature @ signature.conj().T + scattered @ scattered.conj().T / 8 + 1e-3 * np.eye(8)
        fits.append(tracker.update(w.conj().T @ r @ w, w, 200))
    assert [fit.looks for fit in fits] == [*range(1, 13), 1, 2]
    assert fits[12].angle_deg == pytest.approx([100], abs=1)


def swept(rng, chains, signatures):
    """The fits behind a sweep of 16 weights that comes round again."""
    array = nfrx.Array.ula(16, 1e9)
    tracker = nfrx.Tracker(nfrx.make_estimator("clkl-ml", array, nfrx.Region(), "auto"), "auto")
    weights, fits = np.exp(2j * np.pi * rng.random((16, 16, chains))), []
    for n, (angle_deg, gains) in enumerate(signatures):
        h, w = array.steering(angle_deg, np.inf) @ gains, weights[n % 16]
        y = w.conj().T @ (h @ gaussian(rng, h.shape[1], 32) + 0.1 * gaussian(rng, 16, 32))
        fits.append(tracker.update(y @ y.conj().T / 32, w, 32))
    return fits


def test_one_chain_finds_its_source_again_after_a_jump():
    found = []
    for seed in range(8):
        fits = swept(np.random.default_rng(seed), 1, [([50], [[1]])] * 20 + [([75], [[1]])] * 30)
        found.append(sum(fit.angle_deg == pytest.approx([75], abs=1.5) for fit in fits[20:]))
    assert np.mean(found) > 15


def test_one_chain_doubts_a_path_that_explains_little_of_its_powers():
    rng = np.random.default_rng(0)
    fits = swept(rng, 1, [(rng.uniform(20, 160, 12), gaussian(rng, 12, 1))] * 32)
    assert all(fit.doubts for fit in fits if len(fit.power))


def test_a_fixed_window_that_loses_its_lock_searches_afresh():
    rng = np.random.default_rng(0)
    tracker = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, nfrx.Region(), "auto"), 8)
    # One path's fit cannot grow into echoes, and after 70 slots the next search is far off.
    for slots, angle_deg in ((70, [90]), (16, [40, 70, 105, 130])):
        h = spherical(angle_deg, 5.0).sum(axis=1, keepdims=True) / len(angle_deg) ** 0.5
        for _ in range(slots):
            y, w = through_chains(rng, h * gaussian(rng, 1, 64))
            fit = tracker.update(covariance(y), w, 64)
    assert (fit.looks, fit.angle_deg) == (8, pytest.approx(angle_deg, abs=0.2))


def test_a_stream_that_never_locks_is_tried_ever_more_rarely(monkeypatch):
    rng = np.random.default_rng(0)
    tracker = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, "auto"), "auto")
    pooled = pooled_slots(tracker, monkeypatch)

    def update(angle_deg):
        seen = slot(rng, angle_deg, [3] * len(angle_deg))
        return tracker.update(seen.r, seen.w, 64)

    for n in range(240):
        update([25 + 11 * n % 30])
    waits = np.diff(sorted({*pooled}))
    assert len(waits) >= 2
    assert (waits[1:] > 1.5 * waits[:-1]).all()
    assert [update([40]).looks for _ in range(4)] == [1, 2, 3, 4]  # one good prediction ends a wait


def test_a_channel_too_dense_for_paths_is_given_up_early(monkeypatch):
    rng, tracker = np.random.default_rng(0), pilot_tracker()
    pooled = pooled_slots(tracker, monkeypatch)
    scene = scatterers(rng, 300, spread_s=150e-9)
    tracked(tracker, rng, [echoes_at(n, *scene) for n in range(12 if MODE.is_thorough else 10)])
    assert 3 <= max(pooled) <= 8


def test_a_faint_path_is_born_and_dies_while_the_window_goes_on():
    rng = np.random.default_rng(0)
    gains = [[1, 0.5, 0.1 * (33 <= n < 60)] for n in range(80)]
    scene = [60, 100, 130], [10e-9, 50e-9, 90e-9]
    channels = [echoes_at(n, *scene, gain, [0.03, -0.02, 0.01]) for n, gain in enumerate(gains)]
    fits = tracked(pilot_tracker(), rng, channels)[0]
    assert [len(fits[n].power) for n in (32, 52, 59, 79)] == [2, 3, 3, 2]
    assert fits[59].angle_deg == pytest.approx(scene[0], abs=0.2)
    assert {fit.looks for fit in fits[15:]} == {16}


@pytest.mark.parametrize("window", [1, "auto"])
def test_ids_follow_two_paths_through_a_crossing(window):
    rng = np.random.default_rng(0)
    tracker, ids = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, 2), window), []
    for n in range(100):
        angle_deg = [45 + 0.1 * n, 55 - 0.1 * n]
        seen = slot(rng, angle_deg, [1.3, 2.5], snr_db=20)
        ids.append(tracker.update(seen.r, seen.w, 64).id.tolist())
    assert ids[5] == ids[-1][::-1]  # fits are sorted by angle


def test_a_moving_path_keeps_its_id_through_a_fade():
    rng, ids = np.random.default_rng(0), []
    tracker = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, "auto"))
    for n in range(90):
        angle_deg = [25] if 40 <= n < 80 else [25, 45 + 0.1 * n]  # it returns two beams further on
        seen = slot(rng, angle_deg, [3] * len(angle_deg), snr_db=20)
        ids.append(tracker.update(seen.r, seen.w, 64).id.tolist())
    assert (ids[39], ids[60], ids[-1]) == ([0, 1], [0], [0, 1])


@pytest.mark.parametrize("window", [0, 2.5, "long", 10**6])
def test_a_window_that_cannot_be_is_named(window):
    with pytest.raises(nfrx.InputError, match="window must be 1 to 4,096 slots"):
        pilot_tracker(window)


def test_ids_last_through_motion_births_deaths_and_silence():
    rng = np.random.default_rng(0)
    tracker, ids = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, "auto")), {}
    for n in range(150):
        angles = {
            "old": 50 - 0.02 * n,
            "dying": 40 if n < 100 else None,
            "born": 28 if n >= 50 else None,
        }
        alive = {name: angle for name, angle in angles.items() if angle}
        seen = slot(rng, list(alive.values()), [3] * len(alive), snr_db=15)
        fit = tracker.update(seen.r * (n != 70), seen.w, 64)
        if n == 70:
            assert len(fit.id) == 0
            continue
        for name, angle in alive.items():
            nearest = np.abs(fit.angle_deg - angle).argmin()
            assert fit.angle_deg[nearest] == pytest.approx(angle, abs=0.3)
            ids.setdefault(name, set()).add(fit.id[nearest])
    assert sorted(map(len, ids.values())) == [1, 1, 1]
    assert len(set.union(*ids.values())) == 3
    assert len(fit.id) == 2


def loop(method=LOOP, **changes):
    return score_point(replace(MOVING, **changes), method, trials=50, seed=1)


@pytest.mark.parametrize(("snr_db", "target_db"), [(10, -22.3), long_case(0, -12.5)])
def test_the_closed_loop_nears_a_full_array(snr_db, target_db):
    exact = loop(snr_db=snr_db)["nmse_db"]
    assert exact < target_db
    assert loop(replace(LOOP, phase_bits=4), snr_db=snr_db)["nmse_db"] < exact + 0.5


def test_the_closed_loop_finds_a_new_path():
    assert loop(replace(LOOP, count_paths=True), birth=True)["found_rate"] >= 0.9


@pytest.mark.parametrize(("echo", "doubted"), [(0.12, True), (0.06, False)])
def test_a_fixed_w_is_doubted_once_a_delay_holds_more_paths_than_it_can_place(echo, doubted):
    rng, tracker = np.random.default_rng(0), pilot_tracker()
    w, steering = phases(rng), spherical([40, 60, 80, 100, 120, 140], 5.0)
    for n in range(16):
        gains = np.array([1] + [echo] * 5) * np.exp(0.5j * n * np.arange(6))
        x = (steering @ gains)[:, None] + 0.1 * gaussian(rng, 64, 64)
        fit = tracker.update_from_pilots(w.conj().T @ x, w, OFFSET_HZ)
    assert (fit.looks, len(fit.power) > 4, "few_looks" in fit.doubts) == (16, True, doubted)
