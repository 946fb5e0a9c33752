"""Faulty captures give the right answer, or a word that names the cause."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from helpers import (
    WAVELENGTH_M,
    cli,
    flags,
    gaussian,
    paths_of,
    phases,
    receive,
    some_of,
    spherical,
    strongest_deg,
)


def heard(elements, angle_deg, spacing=0.5, slots=10, noise=0.1):
    """One far source of power 1, on a line whose spacing is in wavelengths."""
    rng, x_m = np.random.default_rng(7), np.arange(elements) * spacing * WAVELENGTH_M
    wave = spherical([angle_deg], [1e6], x_m - x_m.mean()) * gaussian(rng, 1, 64 * slots)
    return wave + noise * gaussian(rng, *wave.shape)


def on_every_element(x, **settings):
    return receive(x, combiner__rf_chains=len(x), **settings)


def advised(x, **settings):
    """What inspect says of a capture, and the reports of the command that it gives."""
    np.save("x.npy", x)
    out = cli("inspect", "x.npy", *flags(source__layout="channel-time", **settings)).out
    return out, cli(*shlex.split(out.splitlines()[-1])[1:], "--jsonl", "-").records


@pytest.mark.parametrize(("elements", "angle_deg"), [(4, 12), (5, 15), (16, 171), (64, 5)])
def test_a_source_near_the_axis_is_not_taken_for_its_opposite(elements, angle_deg):
    results = receive(heard(elements, angle_deg), combiner__rf_chains=min(elements, 8))
    assert strongest_deg(results) == pytest.approx([angle_deg] * 10, abs=1)


def test_grating_lobes_are_named_before_the_run_and_in_each_slot(caplog):
    x, spacing_m = heard(8, 40, spacing=0.75), 0.75 * WAVELENGTH_M
    assert all("ambiguous" in result.doubts for result in receive(x, array__spacing_m=spacing_m))
    assert "grating lobes" in caplog.messages[0]
    assert all(text in caplog.messages[1] for text in ("124.", "40.0°", "region.angle_deg"))
    caplog.clear()
    results = receive(x, array__spacing_m=spacing_m, region__angle_deg=[20, 70])
    assert (strongest_deg(results), caplog.messages) == (pytest.approx([40] * 10, abs=0.2), [])


def test_weights_that_confuse_directions_are_named_before_the_run(caplog):
    subarrays = np.kron(np.eye(2), np.ones((4, 1)))
    np.savetxt("w.csv", subarrays, fmt="%d", delimiter=",")
    y, given = subarrays.T @ heard(8, 82), {"array__spacing_m": WAVELENGTH_M / 2}
    receive(y, source__weights=subarrays, **given)
    assert "behind these weights" in caplog.messages[0]
    results = receive(y, source__weights="w.csv", region__angle_deg=[77, 103], **given)
    assert strongest_deg(results) == pytest.approx([82] * 10, abs=0.2)


def test_two_subarrays_that_sweep_find_a_tone():
    rng, x_m = np.random.default_rng(0), (np.arange(8) - 3.5) * WAVELENGTH_M / 2
    beams = spherical(np.linspace(35, 145, 12), [1e6], x_m).T
    w = beams[..., None] * np.kron(np.eye(2), np.ones((4, 1)))
    x = spherical([65], [0.4], x_m) * np.exp(0.3j * np.arange(64)) + 0.1 * gaussian(rng, 12, 8, 64)
    results = receive(w.conj().mT @ x, source__weights=w, accumulator__window=12)
    assert strongest_deg(results[-1:]) == pytest.approx([65], abs=0.3)


def test_an_assumed_spacing_is_said_and_a_healthy_capture_is_quiet(caplog):
    on_every_element(x := heard(5, 40, spacing=0.33))
    assert "assumed to be half a wavelength" in caplog.text
    caplog.clear()
    results = on_every_element(x, array__spacing_m=0.33 * WAVELENGTH_M)
    assert (strongest_deg(results), caplog.text) == (pytest.approx([40] * 10, abs=0.5), "")


@pytest.mark.parametrize(
    ("x", "region", "cure"),
    [
        (heard(3, 60), {"region__angle_deg": [0, 45]}, "edge, 45°"),
        (heard(64, 60.5), {"region__angle_deg": [20, 60]}, "edge, 60°"),
        (heard(64, 120), {"region__angle_deg": [20, 60]}, "a source at 120.0°"),
        (
            spherical([80], [0.2]) * heard(2, 90)[0] + heard(64, 9) - heard(64, 9, noise=0),
            {},
            "edge, 0.337 m",
        ),
    ],
    ids=["few elements", "just outside", "far outside", "too near"],
)
def test_a_source_outside_the_region_names_the_bound(x, region, cure, caplog):
    results = receive(x, combiner__rf_chains=min(len(x), 8), **region)
    assert np.mean(["at_region_edge" in result.doubts for result in results]) > 0.7
    assert cure in caplog.text
    assert max(path["power"] for result in results for path in result.paths) < 5


@pytest.mark.parametrize(
    "x",
    [
        heard(4, 50)[[2, 3, 0, 1]],
        heard(5, 60) * np.array([[1], [-1], [1], [1], [1]]),
        heard(8, 110)[[0, 1, 5, 3, 4, 2, 6, 7]],
        heard(16, 70) * np.exp(6j * np.random.default_rng(0).random((16, 1))),
    ],
    ids=["rotated", "inverted", "two swapped", "uncalibrated"],
)
def test_an_array_unlike_its_model_is_a_misfit_with_no_cancelling_pair(x, caplog):
    results = receive(x, combiner__rf_chains=min(len(x), 8))
    assert all(result.doubts for result in results)
    assert "misfit" in results[-1].doubts
    assert caplog.text.count("nfrx calibrate") == 1
    assert max(path["power"] for result in results for path in result.paths) < 2


@pytest.mark.parametrize("seed", [3, 7])
def test_looks_that_overlap_do_not_vouch_for_a_path_that_fits_random_phases(seed):
    x = heard(16, 70) * np.exp(6j * np.random.default_rng(seed).random((16, 1)))
    assert all(result.doubts for result in receive(x, combiner__rf_chains=8))


def test_the_first_powers_of_one_chain_place_nothing():
    settings = {"combiner__rf_chains": 1, "accumulator__window": 64, "estimator__paths": 3}
    results = receive(heard(64, 60, slots=4), **settings)
    assert ["few_looks" in result.doubts for result in results] == [True] * 4


def test_filtered_noise_holds_no_path():
    x = gaussian(np.random.default_rng(0), 5, 64 * 22)
    x[:, 64 * 12 :] += 3 * heard(5, 60, noise=0)
    x = signal.lfilter(signal.firwin(101, 0.1), 1, x)[:, 128:]
    results = on_every_element(x)
    assert paths_of(results[:10]) == [[]] * 10
    assert strongest_deg(results[12:]) == pytest.approx([60] * 8, abs=2)
    assert "oversampled" in advised(x)[0]


def test_unequal_noise_is_no_sure_path():
    for rng in map(np.random.default_rng, range(some_of(6))):
        x = gaussian(rng, 8, 1280) * 10 ** rng.uniform(-0.15, 0.15, (8, 1))
        assert all(result.doubts for result in receive(x) if result.paths)


def test_an_echo_6_db_down_is_found_in_every_slot():
    rng, x_m = np.random.default_rng(0), (np.arange(32) - 15.5) * WAVELENGTH_M / 2
    tones = [[1], [0.5j]] * np.exp(-1j * np.outer([0.005, 0.01], np.arange(64)))
    x = np.tile(spherical([70, 115], [2, 4], x_m) @ tones, 12) + 0.03 * gaussian(rng, 32, 768)
    for result in receive(x):
        assert [path["angle_deg"] for path in result.paths] == pytest.approx([70, 115], abs=0.3)
        assert result.paths[0]["range_m"] == pytest.approx(2, rel=0.1)


def test_a_dc_offset_is_a_doubt_and_inspect_mends_it(caplog):
    x = 0.3 * heard(5, 60) + 0.8 + 0.8j
    assert all("dc_offset" in result.doubts for result in on_every_element(x))
    assert "source.remove_dc" in caplog.text
    out, reports = advised(x)
    assert "half a wavelength is a guess" in out
    assert strongest_deg(reports) == pytest.approx([60] * 10, abs=0.3)


def test_inspect_mends_channels_that_are_late_mirrored_or_deaf():
    x = heard(12, 60)
    x[0], x[3], x[7] = np.roll(x[0], -17), 1j * x[3].conj(), heard(2, 90, noise=99)[0] / 99
    out, reports = advised(x)
    for text in ("channel 0 is 17 samples early", "mirrored  channel 3", "deaf      channel 7"):
        assert text in out
    assert strongest_deg(reports[4:]) == pytest.approx([60] * (len(reports) - 4), abs=0.3)


def test_power_off_the_carrier_is_taken_at_its_own_wavelength():
    x_m = 1.2 * (np.arange(8) - 3.5)
    x = np.exp(2j * np.pi * 108e6 / 299_792_458 * x_m * np.cos(np.radians(40)))[:, None]
    x = x * np.exp(0.8j * np.pi * np.arange(768)) + 0.1 * gaussian(np.random.default_rng(0), 8, 768)
    tuned = {"array__carrier_hz": 100e6, "source__sample_rate_hz": 20e6, "array__spacing_m": 1.2}
    out, reports = advised(x, **tuned)
    assert "source.band_hz" in out
    for found in (reports, receive(x, **tuned)):
        assert strongest_deg(found) == pytest.approx([40] * 12, abs=0.3)


def test_doubts_are_counted_and_the_terminal_explains_each_once():
    np.save("x.npy", phases(np.random.default_rng(0), 16, 1) * heard(16, 70))
    done = cli("replay", "x.npy", *flags(source__layout="channel-time"), "--summary", "s.json")
    assert json.loads(Path("s.json").read_text())["warnings"]["misfit"] >= 5
    assert done.err.count("nfrx calibrate") == 1


WIFI_HZ = 312.5e3 * np.r_[-28:0, 1:29]


def csi(angle_deg, delay_s, gain, elements=4, tone_gain=1, flaws=0.0):
    """The last of six packets. With `flaws`, each element has its own ripple over the tones."""
    rng, x_m = np.random.default_rng(3), (np.arange(elements) - 1.5) * WAVELENGTH_M / 2
    h = spherical(angle_deg, 1e3, x_m) * gain @ np.exp(-2j * np.pi * np.outer(delay_s, WIFI_HZ))
    ripples = np.exp(-2j * np.pi * np.outer([0, 25e-9, 50e-9], WIFI_HZ))
    h = h * tone_gain * (1 + flaws * gaussian(rng, elements, 3) @ ripples)
    x = h * np.exp(6j * rng.random((6, 1, 1))) + 0.02 * gaussian(rng, 6, *h.shape)
    settings = {"source__offset_hz": WIFI_HZ, "source__layout": "channel-time"}
    return receive(x, estimator__method="pilot-ml", **settings)[-1]


def test_a_radios_filter_splits_no_path():
    cells = WIFI_HZ / WIFI_HZ.max()
    shape = (1 - 0.5 * cells**4) * np.exp(0.3j * np.sin(np.pi * cells))
    result = csi([70, 120], [20e-9, 130e-9], [1, 0.6], tone_gain=shape)
    assert [path["angle_deg"] for path in result.paths] == pytest.approx([70, 120], abs=1)


def test_the_bars_of_delays_cover_what_a_radios_filter_does():
    cells = WIFI_HZ / WIFI_HZ.max()
    shape = (1 - 0.5 * cells**4) * np.exp(0.25j * np.sin(np.pi * cells))
    first, second = csi([70, 120], [20e-9, 100e-9], [1, 0.4], tone_gain=shape).paths
    bar_s = np.hypot(first["delay_std_s"], second["delay_std_s"])
    assert second["delay_s"] - first["delay_s"] == pytest.approx(80e-9, abs=3 * bar_s)


def test_an_arrays_flaws_are_not_drawn_as_many_paths():
    result = csi([70], [20e-9], [1], elements=8, flaws=0.1)
    assert strongest_deg([result]) == pytest.approx([70], abs=1.5)
    assert (len(result.paths), result.doubts) == (1, [])
    assert len(result.weak_paths) <= 2


def test_a_weak_echo_at_a_strong_paths_delay_is_kept_if_the_elements_vouch_for_it():
    result = csi([70, 130], [20e-9, 40e-9], [1, 0.15], elements=8)
    assert [path["angle_deg"] for path in result.weak_paths] == pytest.approx([130], abs=1)


def test_echoes_that_change_in_every_slot_put_no_doubt_on_a_direct_path_that_all_chains_see():
    rng, x_m = np.random.default_rng(0), (np.arange(8) - 3.5) * WAVELENGTH_M / 2
    h = spherical([70], 1e3, x_m) + 0.4 * gaussian(rng, 24, 8, 1)
    results = receive(h * gaussian(rng, 24, 1, 64) + 0.03 * gaussian(rng, 24, 8, 64))
    assert np.median(np.abs(np.subtract(strongest_deg(results), 70))) < 1.5
    assert np.mean([bool(result.doubts) for result in results]) <= 0.2
    assert max(len(result.paths + result.weak_paths) for result in results) < 8
