"""Less work for the same answer: prediction between fits, bounded searches and large grids."""

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, circle_m, error_db, gaussian, long_case, phases, receive, run, spherical
from nfrx.estimators.ml.pilot_likelihood import PilotLikelihood
from nfrx.rules import trying

TONES_HZ = 1e6 * np.arange(-16, 16)
PILOTS = {"source__offset_hz": TONES_HZ, "estimator__method": "pilot-ml"}


def moving(rng, paths, slots):
    """Each packet has a phase of its own."""
    steering = spherical(rng.uniform(30, 150, paths), rng.uniform(1, 5, paths)) / paths**0.5
    turns = np.arange(slots)[:, None, None] * rng.uniform(-0.05, 0.05, (paths, 1))
    turns = turns - rng.uniform(0, 400e-9, (paths, 1)) * TONES_HZ + rng.random((slots, 1, 1))
    return steering @ np.exp(2j * np.pi * turns)


def received(rng, h, noise=0.1, **settings):
    results = receive(h + noise**0.5 * gaussian(rng, *h.shape), **PILOTS | settings)
    return results, np.array([error_db(result.channel, h[result.slot]) for result in results])


def fitted_slots(results):
    """A prediction keeps the last fit's noise power."""
    return 1 + np.flatnonzero(np.diff([result.noise_power for result in results]))


def test_a_calm_window_is_fitted_once_in_so_many_slots_and_loses_little():
    h = moving(np.random.default_rng(0), 4, 48)
    (every, exact_db), (some, predicted_db) = (
        received(np.random.default_rng(1), h, estimator__refit_slots=slots) for slots in (1, 8)
    )
    assert fitted_slots(every).tolist() == list(range(1, 48))
    assert np.diff(fitted_slots(some))[-3:].tolist() == [8, 8, 8]
    assert predicted_db[24:].mean() < exact_db[24:].mean() + 3 < -27


def test_a_prediction_that_has_gone_stale_brings_a_fit_at_once():
    h = moving(rng := np.random.default_rng(0), 4, 36)
    h[26:] += 0.4 * moving(rng, 1, 10)
    (results, levels_db), (_, exact_db) = (
        received(np.random.default_rng(1), h, estimator__refit_slots=slots) for slots in (100, 1)
    )
    assert 26 in fitted_slots(results)
    assert 25 not in fitted_slots(results)
    assert levels_db[26:].mean() < exact_db[26:].mean() + 1


def test_a_user_who_is_too_fast_to_predict_is_fitted_in_nearly_every_slot():
    slow, fast = (
        fitted_slots(run("room", {"source.speed_m_s": speed}, slots=40)[0]) for speed in (0, 30)
    )
    assert np.count_nonzero(slow >= 20) < 12 < np.count_nonzero(fast >= 20)


def test_unknown_symbols_too_may_be_predicted_between_fits():
    rng = np.random.default_rng(0)
    h = spherical([50, 100], [2, 3]) @ gaussian(rng, 32, 2, 64)
    results = receive(h + 0.3 * gaussian(rng, *h.shape), estimator__refit_slots=4)
    assert 3 <= np.count_nonzero(fitted_slots(results) >= 16) <= 8
    assert error_db(results[-1].channel, h[-1]) < -13


def test_a_search_of_a_rich_channel_is_spread_over_slots_and_still_ends(monkeypatch):
    h, refined, work = moving(np.random.default_rng(0), 30, 10), PilotLikelihood.refined, []

    def counted(self, model, *rest):
        work[-1] += len(model.paths) ** 2 * self.data.rows
        return refined(self, model, *rest)

    def worst_work():
        work[:] = [0]
        estimator = nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), "auto", phase="free")
        tracker, rng = nfrx.Tracker(estimator, 16), np.random.default_rng(1)
        for slot in h:
            w, _ = phases(rng), work.append(0)
            y = w.conj().T @ (slot + 0.1 * gaussian(rng, *slot.shape))
            fit = tracker.update_from_pilots(y, w, TONES_HZ)
        assert error_db(nfrx.frequency_response(ARRAY, fit, TONES_HZ), h[-1]) < -20
        return max(work)

    monkeypatch.setattr(PilotLikelihood, "refined", counted)
    bounded = worst_work()
    with trying(search_work=10**9, beam_paths=48):
        assert bounded < 0.7 * worst_work()


@pytest.mark.parametrize("phase", ["shared", "free"])
def test_screening_the_grid_finds_what_the_whole_grid_finds(phase):
    rng = np.random.default_rng(0)
    h = spherical([40, 75, 130], [2, 3, 6]) @ np.exp(
        -2j * np.pi * np.outer([0, 1e-7, 3e-7], TONES_HZ)
    )
    w = np.array([phases(rng) for _ in range(8)])
    y, fits = w.conj().mT @ (h + 0.3 * gaussian(rng, 8, *h.shape)), []
    for most_atoms in (0, 2**30):
        with trying(most_atoms=most_atoms):
            estimator = nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), "auto", phase=phase)
        fits.append(estimator.estimate_from_pilots(y, w, TONES_HZ))
    assert fits[0].angle_deg == pytest.approx(fits[1].angle_deg, abs=0.01)
    assert fits[0].angle_deg == pytest.approx([40, 75, 130], abs=0.05)


def in_a_ring(place_m, method, slots=4, **settings):
    """Of 64 elements, 5 m wide, at 2.6 GHz."""
    rng, points_m = np.random.default_rng(0), circle_m(64, 2.5)
    delays_s = np.linalg.norm(points_m - place_m, axis=1)[:, None] / 299792458
    if method == "pilot-ml":
        h, settings = np.exp(-2j * np.pi * delays_s * (2.6e9 + TONES_HZ / 2)), settings | PILOTS
        settings["source__offset_hz"] = TONES_HZ / 2
    else:
        h = np.exp(-2j * np.pi * delays_s * 2.6e9) * gaussian(rng, 1, 64)
    ring = {"array__positions_m": points_m, "array__carrier_hz": 2.6e9}
    return receive(h + 0.1 * gaussian(rng, slots, *h.shape), **ring | settings)[-1]


@pytest.mark.parametrize("method", ["clkl-ml", long_case("pilot-ml")])
def test_a_user_inside_a_wide_ring_is_found_in_the_region_that_the_note_gives(method):
    region = {"region__range_m": [0.12, 2.5], "region__elevation_deg": [0, 0]}
    [path] = in_a_ring([0.8, -0.6, 0], method, **region).paths
    assert (path["azimuth_deg"], path["range_m"]) == pytest.approx((-36.87, 1), abs=0.03)


@pytest.mark.thorough
def test_a_wide_ring_runs_in_its_default_region_and_says_what_that_leaves_out(caplog):
    [path] = in_a_ring([6, 4, 1], "clkl-ml", 2).paths
    assert path["azimuth_deg"] == pytest.approx(33.69, abs=0.1)
    assert "set region.range_m=[0.12,2.5]" in caplog.text
    assert "at_region_edge" in in_a_ring([0.8, -0.6, 0], "clkl-ml", 6).doubts
