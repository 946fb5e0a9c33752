"""Paths that move: Doppler, drift and prediction, and the sources that emulate them."""

import numpy as np
import pytest

import nfrx
from helpers import (
    ARRAY,
    OFFSET_HZ,
    REGION,
    WAVELENGTH_M,
    covariance,
    echoes_at,
    error_db,
    gaussian,
    named,
    paths_of,
    receive,
    run,
    score_point,
    slot,
    some_of,
    spherical,
    strongest,
    through_chains,
)
from nfrx.model.room import Room
from nfrx.tools.studies import STUDIES

ANGLE_DEG, DELAY_S, GAIN = [50, 85, 120], [10e-9, 14e-9, 70e-9], [0.4, 0.8j, -0.45]
DOPPLER = np.array([0.06, -0.02, 0.31])


def tracker_of(method, window="auto", **options):
    return nfrx.Tracker(
        nfrx.make_estimator(method, ARRAY, nfrx.Region(), "auto", **options), window
    )


@pytest.mark.parametrize(
    ("offset_hz", "chains", "slots"),
    [(OFFSET_HZ, 8, 16), (np.zeros(1), 8, 16), (OFFSET_HZ, 1, 64)],
    ids=["tones", "one tone", "a sweep"],
)
def test_pilots_give_each_doppler_and_the_channel_to_come(offset_hz, chains, slots):
    rng, tracker, scene = (
        np.random.default_rng(0),
        tracker_of("pilot-ml"),
        (ANGLE_DEG, DELAY_S, GAIN),
    )
    for n in range(slots):
        y, w = through_chains(rng, echoes_at(n, *scene, DOPPLER, offset_hz), chains, 0.01)
        fit = tracker.update_from_pilots(y, w, offset_hz)
        assert n or fit.doppler_per_slot is None
    assert fit.doppler_per_slot == pytest.approx(DOPPLER, abs=0.002)
    assert len(offset_hz) > 1 or fit.delay_s.tolist() == [0, 0, 0]
    for ahead in (0, 1, 3):
        h = nfrx.frequency_response(ARRAY, fit, offset_hz, ahead_slots=ahead)
        assert error_db(h, echoes_at(slots - 1 + ahead, *scene, DOPPLER, offset_hz)) < -22
    with pytest.raises(nfrx.InputError, match="ahead_slots"):
        nfrx.frequency_response(ARRAY, fit, offset_hz, ahead_slots=np.nan)


@pytest.mark.parametrize("method", ["pilot-ml", "clkl-ml"])
@pytest.mark.parametrize("paths", [2, 3])
def test_with_no_shared_phase_dopplers_count_from_the_strongest(method, paths):
    rng = np.random.default_rng(0)
    scene = [part[:paths] for part in (ANGLE_DEG, DELAY_S, GAIN, DOPPLER)]
    h = np.array([echoes_at(n, *scene) for n in range(24)])
    if method == "pilot-ml":
        h = h * np.exp(2j * np.pi * rng.random((24, 1, 1)) * (1 + 100e-9 * OFFSET_HZ))
        columns = {"source__offset_hz": OFFSET_HZ, "source__slot_interval_s": 1e-3}
    else:
        h, columns = h[..., [32]] * gaussian(rng, 24, 1, 64), {"source__sample_rate_hz": 64e3}
    last = receive(h + 0.3 * gaussian(rng, *h.shape), estimator__method=method, **columns)[-1]
    wanted_hz = 1e3 * (DOPPLER[:paths] - DOPPLER[1])
    assert [path["doppler_hz"] for path in last.paths] == pytest.approx(wanted_hz, abs=2)
    assert (last.looks, error_db(last.channel, h[-1]) < -16) == (16, True)


def test_a_path_with_another_waveform_has_no_doppler():
    rng = np.random.default_rng(0)
    x = spherical([60, 100], 4.0) * [1, 0.7] @ gaussian(rng, 2, 256) + 0.1 * gaussian(rng, 64, 256)
    first, *_, last = receive(x)
    assert "doppler_per_slot" not in first.paths[0]
    assert [path["doppler_per_slot"] for path in last.paths] == [0, None]


def test_a_still_scene_pays_nothing_for_the_rates():
    h, moved, levels_db = echoes_at(0, ANGLE_DEG, DELAY_S, GAIN), [], []
    for rng in map(np.random.default_rng, range(4)):  # a run holds only two independent windows
        tracker = tracker_of("pilot-ml")
        fits = [tracker.update_from_pilots(*through_chains(rng, h), OFFSET_HZ) for _ in range(40)]
        moved += [fit.doppler_per_slot.any() for fit in fits[1:]]
        for fit in fits[16:]:
            levels_db.append(error_db(nfrx.frequency_response(ARRAY, fit, OFFSET_HZ), h))
    assert np.mean(moved) < 0.1
    assert np.mean(levels_db) < 10 * np.log10(0.1 * 15 / 2 / 512 / 16) + 2


@pytest.mark.parametrize("snr_db", [0, 10, 25])
@pytest.mark.parametrize("same_weights", [False, True])
def test_a_window_follows_a_drifting_source_within_its_bars(snr_db, same_weights):
    rng, within, looks = np.random.default_rng(0), [], []
    for start_deg in (25, 40, 55):
        tracker, w = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, 1), "auto"), None
        for n in range(60):
            seen = slot(rng, [start_deg + 0.02 * n], [3], snr_db)
            w = w if same_weights and n else seen.w
            fit = tracker.update(covariance(w.conj().T @ seen.x), w, 64)
            within.append(abs(fit.angle_deg[0] - start_deg - 0.02 * n) < 3 * fit.angle_std_deg[0])
        looks.append(fit.looks)
    assert (np.mean(within) >= 0.95, np.median(looks)) == (True, 16)


def test_the_rooms_paths_are_those_of_its_mirror_images():
    room = Room(nfrx.Array.upa(8, 8, 28e9), np.array([6.0, 5, 3]), 1e-3, seed=4)
    (now, phasors), (later, turned) = room.at(100), room.at(101)
    azimuth, elevation = np.radians([now.azimuth_deg, now.elevation_deg])
    flat_m, z = now.range_m * np.cos(elevation), now.range_m * np.sin(elevation)
    images = np.transpose([flat_m * np.cos(azimuth), flat_m * np.sin(azimuth), z])
    user = images[now.power.argmax()]
    for axis, wall_m in ((0, -2.7), (0, 3.3), (1, 5), (2, -2.1), (2, 0.9)):
        mirrored = user + 2 * (wall_m - user[axis]) * np.eye(3)[axis]
        assert np.linalg.norm(images - mirrored, axis=1).min() < 1e-9
    assert now.doppler_per_slot == pytest.approx(
        (now.range_m - later.range_m) / WAVELENGTH_M, abs=1e-4
    )
    assert np.angle(turned / phasors) / (2 * np.pi) == pytest.approx(now.doppler_per_slot, abs=1e-4)
    assert (len(images), now.power.sum()) == (19, pytest.approx(1))


def room_db(**settings):
    """The mean NMSE once the window has filled."""
    reports = run("room", named(**settings), slots=20 + some_of(20))[0]
    return np.mean([report.nmse_db for report in reports[20:]])


def test_the_room_graph_follows_a_walk_and_its_recording_keeps_the_interval():
    graph = nfrx.Flowgraph.load("room").add("tape", "recorder", path="r").connect("source -> tape")
    reports = list(graph.run(slots=30))
    found, true = (
        strongest(reports[20:]),
        [max(r.true_paths, key=lambda p: p["power"]) for r in reports[20:]],
    )
    assert (
        np.median(
            [abs(a["doppler_hz"] - b["doppler_hz"]) for a, b in zip(found, true, strict=True)]
        )
        < 2
    )
    assert np.mean([report.nmse_db for report in reports[20:]]) < -27
    assert paths_of(run("capture", {"source.path": "r"})[0]) == paths_of(reports)


def test_a_panel_and_a_steered_combiner_follow_the_walk_too():
    panel = {"array__shape": [8, 8]}
    assert room_db(**panel) < room_db(**panel, source__speed_m_s=0) + 3
    assert room_db(combiner__mode="steered") < room_db()


def test_a_room_too_small_for_the_array_is_refused():
    with pytest.raises(nfrx.InputError, match=r"at least 1\.69 m deep"):
        nfrx.Flowgraph.load("room", {"source.room_m": [1, 1, 1]})


def test_at_speed_the_window_beats_wiener_and_one_slot():
    study = STUDIES["speed"]
    scenario = next(point.scenario for point in study.points() if point.value == 5)
    ours, *others = (score_point(scenario, m, 1, 1)["nmse_db"] for m in study.methods[:3])
    assert ours < min(others) - 8


def test_the_channels_graph_takes_a_time_axis_as_time():
    fading = np.linspace(1.5, 0.5, 12)
    h = np.array(
        [
            [
                scale * level * echoes_at(n, [60], [20e-9], [1], 0.1)
                for n, level in enumerate(fading)
            ]
            for scale in (1, 1e-6)
        ]
    )
    np.save("cfr.npy", h.transpose(0, 2, 1, 3).reshape(2, 1, 64, 1, 1, 12, 64))
    given = {
        "source.path": "cfr.npy",
        "array.carrier_hz": 28e9,
        "source.tone_spacing_hz": 100e6 / 64,
    }
    graph = nfrx.Flowgraph.load("channels", given)
    source = graph.check().blocks["source"]
    for n in range(source.length()):
        wanted = h[0, n % 12] / np.sqrt(np.mean(fading**2))
        np.testing.assert_allclose(
            next(source.process(range(n, n + 1)))[1].channel[0], wanted, atol=1e-5
        )
    assert source.length() == 24
