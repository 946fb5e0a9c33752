"""Known pilots on subcarriers."""

import numpy as np
import pytest

import nfrx
from helpers import (
    ARRAY,
    POSITIONS_M,
    error_db,
    gaussian,
    measured,
    paths_of,
    phases,
    receive,
    run,
    score_point,
    spherical,
)
from nfrx.tools.studies import STUDIES

OFFSET_HZ = (np.arange(64) - 32) * 100e6 / 64
PILOT = nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), "auto")
TWO = np.array([50.0, 110.0]), np.array([2.0, 5.0]), np.array([20e-9, 90e-9]), np.array([1, 0.6j])


def channel(angle_deg, range_m, delay_s, gain, offset_hz=OFFSET_HZ):
    """M×F. A higher tone sees the whole scene larger, in its wavelengths."""
    waves = [spherical(angle_deg, range_m * s, POSITIONS_M * s) for s in 1 + offset_hz / 28e9]
    return np.einsum("fml,fl->mf", waves, gain * np.exp(-2j * np.pi * np.outer(offset_hz, delay_s)))


def sounded(rng, h, looks, chains=8):
    w = np.array([phases(rng, len(h), chains) for _ in range(looks)])
    return w.conj().mT @ (h + 0.1**0.5 * gaussian(rng, looks, *h.shape)), w


def jittered(rng, looks):
    return np.exp(2j * np.pi * (rng.random((looks, 1, 1)) * (1 + 100e-9 * OFFSET_HZ)))


def test_three_echoes_in_one_look_are_near_the_bound():
    rng, levels_db = np.random.default_rng(0), []
    for _ in range(100):
        places = rng.uniform(15, 165, 3), rng.uniform(1.06, 21.25, 3), rng.uniform(0, 200e-9, 3)
        h = channel(*places, np.exp(2j * np.pi * rng.random(3)) / 3**0.5)
        fit = PILOT.estimate_from_pilots(*sounded(rng, h, 1), OFFSET_HZ)
        levels_db.append(error_db(nfrx.frequency_response(ARRAY, fit, OFFSET_HZ), h))
    # Each of 15 real parameters takes half a noise power, out of 8 × 64 samples.
    assert np.mean(levels_db) < 10 * np.log10(0.1 * 15 / 2 / 512) + 2.5


def test_noise_alone_seldom_shows_a_path():
    rng, nothing = np.random.default_rng(0), np.zeros((64, 64))
    fits = [PILOT.estimate_from_pilots(*sounded(rng, nothing, 1), OFFSET_HZ) for _ in range(300)]
    assert np.mean([len(fit.power) > 0 for fit in fits]) <= 0.02


@pytest.mark.parametrize("elements", [3, 64])
def test_nor_does_a_window_of_noise_whose_slots_have_their_own_timing(elements):
    noise, chains = gaussian(np.random.default_rng(0), 60, elements, 64), min(elements, 8)
    results = receive(
        noise, source__offset_hz=OFFSET_HZ, estimator__method="pilot-ml", combiner__rf_chains=chains
    )
    assert np.mean([len(result.paths) > 0 for result in results]) <= 0.02


@pytest.mark.parametrize(
    "offset_hz", [OFFSET_HZ[::2], np.delete(OFFSET_HZ, [0, 1, 31, 32, 33]), OFFSET_HZ**3 / 25e14]
)
def test_any_tones_give_delays_gains_and_the_channel_between_them(offset_hz):
    h = channel(*TWO, offset_hz)
    fit = PILOT.estimate_from_pilots(*sounded(np.random.default_rng(0), h, 2), offset_hz)
    assert fit.angle_deg == pytest.approx(TWO[0], abs=0.1)
    assert (np.abs(fit.delay_s - TWO[2]) < np.minimum(4 * fit.delay_std_s, 1e-9)).all()
    assert fit.gain == pytest.approx(TWO[3], abs=0.1)
    assert error_db(nfrx.frequency_response(ARRAY, fit, OFFSET_HZ), channel(*TWO)) < -24


@pytest.mark.parametrize(
    ("name", "target_db"),
    [
        *[("ula_street_los", -27), ("ula_street_blocked", -22)],
        *[("ula_room_los", -18), ("ula_room_blocked", -18)],
        *[("upa_street_los", -26), ("upa_street_blocked", -22)],
    ],
)
def test_four_looks_at_traced_channels(name, target_db):
    rng, file = np.random.default_rng(0), np.load(measured(f"traced/{name}.npz"))
    array, levels_db = nfrx.Array(file["positions_m"], 28e9), {"shared": [], "free": []}
    for phase, found in levels_db.items():
        estimator = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), "auto", phase=phase)
        for drop in file["H"][:8]:
            h, turns = drop / np.sqrt(np.mean(np.abs(drop) ** 2)), jittered(rng, 4)
            turns = turns if phase == "free" else np.ones(1)
            y, w = sounded(rng, h, 4)
            fit = estimator.estimate_from_pilots(y * turns, w, OFFSET_HZ)
            found.append(error_db(nfrx.frequency_response(array, fit, OFFSET_HZ), h * turns[-1]))
    assert np.mean(levels_db["shared"]) < target_db
    assert np.mean(levels_db["free"]) < target_db + 1


def test_packets_with_their_own_symbols_phase_and_timing_are_pooled_and_tracked():
    rng = np.random.default_rng(0)
    y, w = sounded(rng, h := channel(*TWO), 16, chains=2)
    sent, turns = np.exp(2j * np.pi * rng.random(64)), jittered(rng, 16)
    results = receive(
        y * sent * turns,
        source__weights=w,
        source__offset_hz=OFFSET_HZ,
        source__pilot_symbols=sent,
        estimator__method="pilot-ml",
        estimator__track=True,
    )
    first, second = results[-1].paths
    assert second["delay_s"] - first["delay_s"] == pytest.approx(70e-9, abs=0.5e-9)
    assert error_db(results[-1].channel, h * turns[-1]) < -25
    assert len({path["id"] for result in results[8:] for path in result.paths}) == 2


def test_the_ofdm_graph_steers_and_its_recording_keeps_the_tones():
    loop = {"source.scene": "moving", "combiner.mode": "steered", "estimator.track": True}
    graph = nfrx.Flowgraph.load("ofdm", loop).add("tape", "recorder", path="r")
    made = list(graph.connect("source -> tape").run(slots=40))
    assert np.median([report.nmse_db for report in made[10:]]) < -32
    assert paths_of(run("capture", {"source.path": "r"})[0]) == paths_of(made)


def test_the_channels_graph_reads_a_traced_file_or_sionnas_tensor():
    h = np.array([channel(*TWO), 1e-5 * channel(TWO[0] + 9, *TWO[1:])])
    np.savez("traced.npz", H=h, positions_m=POSITIONS_M, carrier_hz=28e9, offset_hz=OFFSET_HZ)
    np.save("cfr.npy", h.reshape(2, 1, 1, 64, 1, 64))
    geometry = {"array.carrier_hz": 28e9, "source.tone_spacing_hz": 100e6 / 64}
    for settings in ({"source.path": "traced.npz"}, {"source.path": "cfr.npy"} | geometry):
        reports = run("channels", settings)[0]
        assert [report.looks for report in reports] == [1, 2, 3, 4] * 2
        assert all(r.nmse_db < -28 and r.reference == "truth" for r in reports[3::4])


def test_cui_and_dais_benchmark():
    study = STUDIES["benchmark"]
    row = score_point(study.scenario, study.methods[0], trials=12, seed=1)
    assert row["nmse_of_mean_db"] < -21


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "pilot-ml needs tones"),
        ({"source__offset_hz": OFFSET_HZ[:60]}, "60 offsets, but a slot has 64 columns"),
        ({"source__offset_hz": OFFSET_HZ + 28e9}, "subtract the carrier"),
        ({"source__tone_spacing_hz": 1e6, "source__pilot_symbols": OFFSET_HZ}, "zero on tone 32"),
    ],
)
def test_tones_that_cannot_be_used_are_named(settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        receive(channel(*TWO)[None], estimator__method="pilot-ml", **settings)


def test_a_path_from_the_side_is_found_in_a_wide_band():
    offset_hz, x_m = 8.0 * np.arange(-48, 48), 0.03 * (np.arange(64) - 31.5)
    array = nfrx.Array(x_m, 1500, speed_m_s=343)

    def path(angle_deg, delay_s):
        extra_m = np.abs(4 * np.exp(1j * np.radians(angle_deg)) - x_m) - 4
        return np.exp(-2j * np.pi * np.outer(extra_m / 343 + delay_s, 1500 + offset_hz))

    estimator = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), 1)
    fit = estimator.estimate_from_pilots(
        path(25, 0.01) + 0.8 * path(90, 0.05), np.eye(64), offset_hz
    )
    assert fit.angle_deg == pytest.approx([25], abs=0.3)


def test_one_look_through_four_antennas_finds_its_paths():
    array, rng = nfrx.Array.ula(4, 28e9), np.random.default_rng(0)
    estimator, ramp = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), "auto"), np.ones(64)
    for _ in range(10):
        y = phases(rng, 4, 1) * ramp + 0.05 * gaussian(rng, 4, 64)  # no one wave fits it well
        assert len(estimator.estimate_from_pilots(y, np.eye(4), OFFSET_HZ).power)
