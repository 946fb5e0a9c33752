"""Flawed hardware, of which the receiver is told nothing."""

import numpy as np
import pytest

import nfrx
from helpers import (
    ARRAY,
    OFFSET_HZ,
    POSITIONS_M,
    WAVELENGTH_M,
    circle_m,
    echoes_at,
    error_db,
    gaussian,
    long_case,
    panel_m,
    phases,
    receive,
    scatterers,
    spherical,
    strongest,
    towards,
)
from nfrx.blocks.memory import MemorySource
from nfrx.model.room import Room
from nfrx.rules import trying
from nfrx.stream.running.local import LocalRun
from nfrx.tools.bench.workloads import tracked_chain

TONES_HZ = OFFSET_HZ[::4] / 8
PILOTS = {"source__offset_hz": TONES_HZ, "estimator__method": "pilot-ml"}
LINE_M = np.outer(POSITIONS_M, [1, 0, 0])
RING_M = circle_m(32, 0.027)


def errors(rng, shape=64, gain_db=1.0, phase_deg=20.0):
    magnitude, phase = rng.standard_normal((2, *np.atleast_1d(shape)))
    return 10 ** (gain_db * magnitude / 20) * np.exp(1j * np.radians(phase_deg) * phase)


def echoes(rng, slots, points_m=LINE_M, has_pilots=True, azimuth_deg=(70, 40, 115, 140)):
    """A direct path and three echoes, each with a Doppler. Each packet has a phase of its own."""
    steering = towards(points_m, azimuth_deg, 0, rng.uniform(2, 8, 4))
    turns = rng.random(4) + np.outer(np.arange(slots), rng.uniform(-0.02, 0.02, 4))
    gains = np.array([0.88, 0.3, 0.3, 0.2]) * np.exp(2j * np.pi * turns)
    if not has_pilots:
        return steering @ gains[..., None] * gaussian(rng, slots, 1, 64)
    ramps = np.exp(-2j * np.pi * np.outer([0, 150e-9, 260e-9, 410e-9], TONES_HZ))
    return steering * gains[:, None] @ ramps * np.exp(2j * np.pi * rng.random((slots, 1, 1)))


def levels_db(rng, h, **settings):
    results = receive(h + 0.1**0.5 * gaussian(rng, *h.shape), **settings)
    return np.array([error_db(result.channel, h[result.slot]) for result in results])


def tracked(rng, h, noise=0.1, array=ARRAY):
    """The fits of a tracker that learns."""
    options = {"gains": "learn", "phase": "free"}
    estimator = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), "auto", **options)
    tracker, weights = nfrx.Tracker(estimator, "auto"), [phases(rng, array.elements) for _ in h]
    x = h + noise**0.5 * gaussian(rng, *h.shape)
    looks = zip(np.conj(weights).mT @ x, weights, strict=True)
    return [tracker.update_from_pilots(y, w, TONES_HZ) for y, w in looks]


def gain_error_db(found, true):
    """Apart from a common factor and a tilt, which no blind method can know."""
    ratio = found / np.where(true, true, 1)
    alive, centred = np.flatnonzero(true), np.angle(ratio / ratio.mean())
    tilt = np.polyval(np.polyfit(alive, centred[alive], 2), np.arange(len(true)))
    found = found * np.exp(-1j * tilt)
    return error_db(found * np.vdot(found, true) / np.vdot(found, found), true)


SWEEP = np.exp(2j * np.pi * np.arange(64)[:, None] * np.arange(64).reshape(8, 8).T[:, None] / 64)
FRONT_ENDS = {
    "line": (LINE_M, {}),
    "panel": (panel_m(8, 8), {"array__shape": [8, 8]}),
    "ring": (RING_M, {"array__positions_m": RING_M[:, :2].tolist()}),
    "subarrays": (LINE_M, {"combiner__connection": "subarrays"}),
    "sweep": (LINE_M, {"combiner__weights": SWEEP}),
    "closed loop": (LINE_M, {"combiner__mode": "steered"}),
}


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_with_pilots_a_flawed_array_is_nearly_as_good_as_a_perfect_one(front_end):
    rng, (points_m, settings) = np.random.default_rng(0), FRONT_ENDS[front_end]
    h = errors(rng, (len(points_m), 1)) * echoes(rng, 48, points_m)
    assert levels_db(rng, h, **PILOTS, **settings)[36:].mean() < -21


@pytest.mark.parametrize(
    "front_end", ["line", "closed loop", *map(long_case, ["panel", "ring", "subarrays"])]
)
def test_unknown_symbols_teach_the_gains_too(front_end):
    """About one array in eight takes longer than these slots, so the median of three is judged."""
    (points_m, settings), settled_db = FRONT_ENDS[front_end], []
    for rng in map(np.random.default_rng, range(3)):
        h = errors(rng, (len(points_m), 1)) * echoes(rng, 56, points_m, has_pilots=False)
        settled_db.append(levels_db(rng, h, **settings)[44:].mean())
    assert np.median(settled_db) < -16


def test_fixed_gains_are_not_learnt():
    rng = np.random.default_rng(0)
    h = errors(rng, (64, 1)) * echoes(rng, 24, has_pilots=False)
    assert levels_db(rng, h, estimator__gains="fixed")[16:].mean() > -12


def test_new_sources_in_each_slot_teach_them_over_many_slots():
    rng = np.random.default_rng(0)
    steering = [spherical(rng.uniform(30, 150, 2), rng.uniform(2, 8, 2)) for _ in range(200)]
    h = errors(rng, (64, 1)) * np.array(steering) @ gaussian(rng, 200, 2, 64) / 2**0.5
    assert levels_db(rng, h)[150:].mean() < -13


def test_the_gains_outlast_a_jump():
    rng = np.random.default_rng(1)
    after = echoes(rng, 5, azimuth_deg=(100, 55, 130, 35))
    h = errors(rng, (64, 1)) * np.concatenate([echoes(rng, 40), after])
    assert levels_db(rng, h, **PILOTS)[-2:].mean() < -17


def test_a_gain_that_drifts_is_followed():
    rng = np.random.default_rng(2)
    turn_rad = np.radians(0.3) * np.outer(np.arange(120), rng.standard_normal(64))
    gains = errors(rng) * np.exp(1j * turn_rad)
    last = tracked(rng, gains[..., None] * echoes(rng, 120))[-1].element_gains
    assert gain_error_db(last, gains[-1]) < -19 < -11 < gain_error_db(last, gains[40])


@pytest.mark.parametrize("phase_deg", [0, 20])
def test_an_element_that_dies_is_followed(phase_deg):
    rng = np.random.default_rng(3)
    gains = np.tile(errors(rng, 64, 0, phase_deg), (80, 1))
    gains[40:, 17] = 0
    h = gains[..., None] * echoes(rng, 80)
    fits = tracked(rng, h)
    assert abs(fits[39].element_gains[17]) > 0.8
    assert abs(fits[-1].element_gains[17]) < 0.25
    assert len(fits[-1].power) == 4


def test_a_perfect_array_is_left_as_it_is():
    rng = np.random.default_rng(4)
    assert (tracked(rng, echoes(rng, 40))[-1].element_gains == 1).all()


def test_dense_echoes_lose_nothing_by_it():
    scene = scatterers(np.random.default_rng(5), 200, doppler=0, spread_s=400e-9)
    h = np.array([echoes_at(n, *scene, TONES_HZ) for n in range(24)])
    learnt, fixed = (
        levels_db(np.random.default_rng(0), h, estimator__gains=gains, **PILOTS)[16:].mean()
        for gains in ("learn", "fixed")
    )
    assert learnt < fixed + 0.5


def test_echoes_that_passed_for_flaws_in_a_young_window_are_echoes_again_in_an_older_one():
    """The array is perfect. One walk in ten misleads the first few looks, as this one does."""
    rng, room, h = np.random.default_rng(9), Room(ARRAY, np.array([10, 8, 3.5]), 0.0007, 9), []
    for scene, phasors in map(room.at, range(17)):
        gains = np.sqrt(scene.power) * phasors * np.where(scene.power < scene.power.max(), 1, 0.1)
        h.append(spherical(scene.angle_deg, scene.range_m) @ gains / np.linalg.norm(gains))
    h = np.array(h)[..., None] * gaussian(rng, 17, 1, 64)
    assert levels_db(rng, h)[10:].mean() < -12


def test_gains_that_many_slots_have_shown_outlast_a_window_of_slots_that_do_not_agree():
    rng = np.random.default_rng(2)
    places = rng.uniform((20, 1), (160, 20), (160, 3, 2))
    h = np.array([spherical(*each.T) for each in places]) @ gaussian(rng, 160, 3, 64) / 3**0.5
    x = errors(rng, (64, 1)) * h + 0.3 * gaussian(rng, *h.shape)
    graph = nfrx.Flowgraph({"include": "receiver"}).add(
        "source", MemorySource, samples=np.hstack(x)
    )
    graph.set({"array.carrier_hz": ARRAY.carrier_hz})
    fits = LocalRun(graph.check(), [("estimator", "paths")], lambda text: None).slots()
    is_flawed = [bool(np.ptp(np.abs(fit.element_gains))) for (fit,) in fits]
    assert all(is_flawed[is_flawed.index(True) :])


def test_an_echo_that_passes_for_the_shifters_errors_is_still_found():
    settings = {"run.slots": 24, "run.seed": 3, "source.dead_elements": [12, 40]}
    graph = nfrx.Flowgraph.load("room", settings | {"estimator.gains": "learn"}).check()
    reports = [report for (report,) in LocalRun(graph, [("meter", "report")], print).slots()]
    assert np.mean([report.nmse_db for report in reports[16:]]) < -24


def test_a_shadow_on_the_array_is_not_drawn_by_two_paths_side_by_side():
    """Such a pair is reported as one path, whose bars are several times as wide."""
    graph = nfrx.Flowgraph.load("room", {"run.slots": 24, "run.seed": 4}).check()
    h = np.array([x.channel for (x,) in LocalRun(graph, [("source", "reference")], print).slots()])
    h[:, :21] *= 0.3
    x = h + 0.25 * gaussian(np.random.default_rng(0), *h.shape)
    results = receive(x, source__tone_spacing_hz=100e6 / 64, estimator__method="pilot-ml")
    assert strongest(results)[-1]["angle_std_deg"] < 0.035


def test_slots_that_a_tracker_loses_do_not_change_the_model_of_amplitude():
    amplitudes, settings = set(), tracked_chain(6000)
    graph = nfrx.Flowgraph.load("capture", settings).check()
    for (paths,) in LocalRun(graph, [("estimator", "paths")], print).slots():
        amplitudes.add((paths.amplitude, paths.source_covariance is None or paths.slot))
    assert {amplitude for amplitude, _ in amplitudes} == {"uniform"}
    assert len(amplitudes) < 20  # nor do their false echoes last


def test_a_calibration_is_the_starting_point():
    rng = np.random.default_rng(6)
    given = errors(rng, 64, 3, 180)
    true = given * errors(rng, 64, 0.5, 10)
    array = nfrx.Array(ARRAY.positions_m, ARRAY.carrier_hz, gains=given)
    fits = tracked(rng, true[:, None] * echoes(rng, 32), array=array)
    np.testing.assert_array_equal(fits[0].element_gains, given)
    assert gain_error_db(fits[-1].element_gains, true) < -21


def test_a_large_array_is_learnt_in_parts():
    rng = np.random.default_rng(7)
    gains = errors(rng)
    with trying(elements_at_once=24):
        fit = tracked(rng, gains[:, None] * echoes(rng, 40))[-1]
    assert gain_error_db(fit.element_gains, gains) < -21


def test_the_bars_hold_what_blind_calibration_cannot_know():
    """At 30 dB the noise would allow bars of about a thousandth of a degree."""
    rng, deviations = np.random.default_rng(8), []
    for _ in range(3):
        fit = tracked(rng, errors(rng, (64, 1)) * echoes(rng, 8), noise=1e-3)[-1]
        direct = fit.power.argmax()
        deviations.append((fit.angle_deg[direct] - 70) / fit.angle_std_deg[direct])
    of_a_tilt_rad = np.radians(20) / np.linalg.norm(2 * np.pi * POSITIONS_M / WAVELENGTH_M)
    expected_deg = np.degrees(of_a_tilt_rad) / np.sin(np.radians(70))
    assert 0.8 < fit.angle_std_deg[direct] / expected_deg < 2
    assert np.abs(deviations).max() < 3


def test_the_shifters_errors_are_not_drawn_as_paths():
    rng = np.random.default_rng(9)
    h, w = echoes(rng, 32), np.array([phases(rng) for _ in range(32)])
    y = (w * errors(rng, w.shape, 0.5, 8)).conj().mT @ (h + 0.03 * gaussian(rng, *h.shape))
    results = receive(y, source__weights=w, **PILOTS)[24:]
    assert max(len(result.paths) + len(result.weak_paths) for result in results) <= 5
    assert np.mean([error_db(result.channel, h[result.slot]) for result in results]) < -26


@pytest.mark.parametrize("falls", [True, False])
@pytest.mark.parametrize("has_pilots", [True, False])
def test_the_amplitude_is_whichever_fits(has_pilots, falls):
    rng = np.random.default_rng(10)
    distance_m = np.abs(0.5 * np.exp(1j * np.radians(60)) - POSITIONS_M)[:, None]
    wave = spherical([60], [0.5]) * (0.5 / distance_m if falls else 1)
    h = wave * (np.ones((8, 1, 16)) if has_pilots else gaussian(rng, 8, 1, 64))
    settings = PILOTS if has_pilots else {}
    results = receive(h + 0.03 * gaussian(rng, *h.shape), **settings)[5:]
    assert [len(result.paths) + len(result.weak_paths) for result in results] == [1] * 3
    assert strongest(results)[-1]["range_m"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("gains", ["learn", "fixed"])
def test_one_call_learns_from_its_looks_and_the_channel_has_its_gains(gains):
    rng = np.random.default_rng(11)
    h = errors(rng, (64, 1)) * spherical([70], [3.0]) * gaussian(rng, 24, 1, 64)
    w = np.array([phases(rng) for _ in h])
    y = w.conj().mT @ (h + 0.1 * gaussian(rng, *h.shape))
    estimator = nfrx.make_estimator("clkl-ml", ARRAY, nfrx.Region(), 1, gains=gains)
    fit = estimator.estimate(y @ y.conj().mT / 64, w, 64)
    assert (fit.element_gains is None) == (gains == "fixed")
    assert (error_db(nfrx.reconstruct(ARRAY, fit, y, w), h) < -24) == (gains == "learn")
    assert estimator.hardware.gains is None


@pytest.mark.parametrize("has_pilots", [True, False])
def test_a_source_that_a_part_of_the_array_sees_is_one_path_and_keeps_its_shape(has_pilots):
    rng = np.random.default_rng(12)
    wave = spherical([70], [3.0]) * np.exp(-np.linspace(-3, 3, 64).clip(0))[:, None]
    h = wave * (np.ones((8, 1, 16)) if has_pilots else gaussian(rng, 8, 1, 64))
    settings = {"estimator__gains": "fixed"} | (PILOTS if has_pilots else {})
    last = receive(h + 0.1 * gaussian(rng, *h.shape), **settings)[-1]
    (path,) = last.paths
    assert abs(path["angle_deg"] - 70) < min(3 * path["angle_std_deg"], 0.3)
    assert path["power"] == pytest.approx(np.mean(np.abs(h) ** 2), rel=0.15)
    assert error_db(last.channel, h[-1]) < -18
