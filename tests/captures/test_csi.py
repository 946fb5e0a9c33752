"""Logs of tones as radios and simulators really write them."""

import shlex
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nfrx
from helpers import (
    OFFSET_HZ,
    WAVELENGTH_M,
    cli,
    echoes_at,
    flags,
    gaussian,
    named,
    panel_m,
    receive,
    run,
    scatterers,
    spherical,
    strongest,
    towards,
)

SPACING_HZ, NUMBERS = 120e3, np.arange(-64, 64)
TONES = {"source__tone_spacing_hz": SPACING_HZ, "source__layout": "channel-time"}
LINE = spherical([55, 120], 1e3, np.arange(6) * WAVELENGTH_M / 2)


def logged(rng, steering=LINE, mask=1, slots=8, numbers=NUMBERS):
    """A path and its weaker echo. Each packet has a phase and a timing of its own."""
    delay_s = np.array([100e-9, 500e-9]) + rng.uniform(0, 1e-7, (slots, 1))
    turns = rng.random((slots, 1, 1)) - delay_s[..., None] * SPACING_HZ * numbers
    h = mask * (steering * [1, 0.6] @ np.exp(2j * np.pi * turns))
    return h + 0.1 * gaussian(rng, *h.shape)


def as_inspect_advises(x, name="log.npy", **given):
    """What inspect says, and the last report of the command that it ends with."""
    if x is not None:
        np.save(name, x)
    said = cli("inspect", name, *flags(**TONES | given)).out
    done = cli(*shlex.split(said.splitlines()[-1])[1:], "--jsonl", "-")
    assert (done.status, done.records[-1]["doubts"]) == (0, [])
    return said, done.records[-1]


def angles_deg(report, key="angle_deg"):
    return pytest.approx(sorted(path[key] for path in report["paths"]), abs=0.7)


def doubts_of(x, **given):
    return [r.doubts for r in receive(x, estimator__method="pilot-ml", **TONES | given)]


def test_chains_that_run_late_are_found_by_inspect_and_by_calibrate():
    rng, late = np.random.default_rng(0), np.array([0, 0, 2, 0, -1.5, 0])
    mask = np.exp(-2j * np.pi * np.outer(late, NUMBERS) / 128)
    said, report = as_inspect_advises(logged(rng, mask=mask))
    assert "channel 2 is 2 samples late, channel 4 is 1.5 samples early" in said
    assert angles_deg(report) == [55, 120]
    np.save("known.npy", logged(rng, np.ones((6, 1)) * [1, 0], mask))
    command = "calibrate", "known.npy", "--angle-deg=90", "--range-m=inf", *flags(**TONES)
    assert "source.skew_samples=[0,0,2,0,-1.5,0]" in cli(*command).err
    assert cli(*command, "--set=source.skew_samples=[0,0,2,0,-1.5,0]").status == 0


def test_one_chain_with_i_and_q_swapped_and_one_that_is_deaf_are_named():
    x = logged(rng := np.random.default_rng(0))
    x[:, 1], x[:, 4] = 1j * x[:, 1].conj(), 0.1 * gaussian(rng, 8, 128)
    np.save("log.npy", x)
    said = cli("inspect", "log.npy", *flags(**TONES)).out
    assert "source.swap_iq=[1]" in said
    assert "deaf      channel 4 " in said


def test_a_log_with_its_imaginary_parts_first_is_in_doubt_until_the_user_says_which_it_is():
    x = 1j * logged(np.random.default_rng(0)).conj()
    assert doubts_of(x) == [["swapped_iq"]] * 8
    assert doubts_of(x, source__swap_iq=False) == [[]] * 8
    assert angles_deg(as_inspect_advises(x)[1]) == [55, 120]


@pytest.mark.parametrize("period", [2, 4, 8])
def test_the_tones_between_a_combs_teeth_are_left_out(period, caplog):
    x = logged(np.random.default_rng(0), mask=NUMBERS % period == 1)
    last = receive(x, estimator__method="pilot-ml", **TONES)[-1]
    assert [path["power"] for path in last.paths] == pytest.approx([1, 0.36], rel=0.1)
    assert (last.channel.shape[1], "comb" in caplog.text) == (128 // period, True)


def test_tones_that_were_gated_in_delay_are_in_doubt_and_fewer_of_them_are_not():
    taps = np.fft.ifft(logged(np.random.default_rng(0), slots=3))
    taps[..., 28:-4] = 0
    x = np.fft.fft(taps)
    assert all("gated_tones" in doubts for doubts in doubts_of(x))
    assert angles_deg(as_inspect_advises(x)[1]) == [55, 120]


@pytest.mark.parametrize("snr_db", [0, 20, 60])
@pytest.mark.parametrize("paths", [1, 6, 200])
def test_sound_channels_show_none_of_these_faults(paths, snr_db):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        angle_deg, delay_s, gain, doppler = scatterers(rng, paths, spread_s=200e-9)
        gain = gain * np.exp(-delay_s / 80e-9)
        h = [echoes_at(n, angle_deg, delay_s, gain / np.linalg.norm(gain), doppler) for n in (0, 1)]
        x = h + 10 ** (-snr_db / 20) * gaussian(rng, 2, 64, 64)
        np.save("log.npy", x)
        given = named(
            source__path="log.npy", source__layout="channel-time", source__offset_hz=OFFSET_HZ
        )
        source = nfrx.Flowgraph.load("capture", given).check().blocks["source"]
        assert (source.findings, len(source.first_tones()[2])) == ([], 64)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (0, 1, 3, 2, 4)], ids=["rows", "columns"])
def test_a_panel_may_have_an_axis_for_its_rows_and_one_for_its_columns(order):
    x = logged(np.random.default_rng(0), towards(panel_m(3, 2), [60, 110], [-20, 10], 1e3))
    boards = np.stack([x, 0 * x, 0 * x, 0 * x], axis=1).reshape(8, 4, 2, 3, 128).transpose(order)
    said, report = as_inspect_advises(boards, array__shape=[3, 2])
    assert "guessed   source.index=:,0,:,:,:" in said
    assert angles_deg(report, "azimuth_deg") == [60, 110]
    assert angles_deg(report, "elevation_deg") == [-20, 10]


def test_a_stream_of_estimates_must_say_how_long_each_is():
    numbers = np.arange(-96, 96)
    x = np.hstack(logged(np.random.default_rng(0), numbers=numbers) * (abs(numbers) < 75))
    with pytest.raises(nfrx.InputError, match=r"source\.snapshots=192"):
        receive(x, **TONES)
    assert angles_deg(as_inspect_advises(x)[1]) == [55, 120]


def test_two_polarisations_are_named_and_the_cure_works():
    x = logged(np.random.default_rng(0), np.vstack([LINE, LINE * [1j, -1]]))
    twice_m = np.tile(np.arange(6) * WAVELENGTH_M / 2, 2).tolist()
    assert all("polarisations" in doubts for doubts in doubts_of(x, array__positions_m=twice_m))
    assert angles_deg(as_inspect_advises(x, array__positions_m=twice_m)[1]) == [55, 120]


def from_file(h, **given):
    np.save("h.npy", h)
    return run("channels", named(source__path="h.npy", source__snr_db=30, **given))


def test_one_polarisation_of_sionnas_panel_keeps_sionnas_order():
    by_rows = towards(panel_m(4, 2), 70, 25, 1e3).reshape(2, 4)
    h = np.outer([1, 1j], by_rows[::-1].T).reshape(1, 16, 1, 1, 1, 1) * np.ones(8)
    given = {"array__shape": [4, 2], "source__channels": list(range(8, 16))}
    path = strongest(from_file(h, source__tone_spacing_hz=1e5, **given)[0])[-1]
    assert (path["azimuth_deg"], path["elevation_deg"]) == pytest.approx((70, 25), abs=0.5)


@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (2, 1), (1, 3)])
def test_deepmimos_times_are_its_last_axis(users, antennas, caplog):
    angle_deg = [50, 51, 52]
    h = spherical(angle_deg, 1e3, np.arange(16) * WAVELENGTH_M / 2)[:, None] * np.ones(
        (users, antennas, 1, 8, 1)
    )
    reports = from_file(h, source__tone_spacing_hz=1e5)[0]
    found_deg = [path["angle_deg"] for path in strongest(reports)]
    assert found_deg == pytest.approx(angle_deg * users * antennas, abs=0.3)
    assert ("the 16 are taken as the array" in caplog.text) == (antennas > 1)


def test_channels_that_lack_their_squint_are_in_doubt():
    given = {"source__offset_hz": 4 * OFFSET_HZ[::4], "source__hold_slots": 1}
    assert "no_squint" in from_file(spherical([35], 5) * np.ones((1, 1, 16)), **given)[0][0].doubts
    true = echoes_at(0, [35], [0], [1], offset_hz=4 * OFFSET_HZ[::4])
    assert from_file(true[None], **given)[0][0].doubts == []


def test_a_silent_slot_of_pilots_draws_no_warning_from_numpy():
    x = logged(np.random.default_rng(0), slots=4)
    x[[0, 2]] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = receive(x, estimator__method="pilot-ml", **TONES)
    assert [len(result.paths) for result in results] == [0, 2, 0, 2]


def picks(count):
    return st.none() | st.lists(st.integers(0, count), min_size=1, max_size=count, unique=True)


@settings(max_examples=settings().max_examples * 2)
@given(
    picks(16),
    picks(4),
    st.sampled_from([(3, 4, 16), (4, 16), (1, 4, 16), (2, 2, 2, 16), (16, 4, 3), (2, 1, 4, 16, 2)]),
    st.sampled_from(["channel-time", "time-channel", "time-channel-slot"]),
    st.sampled_from(
        [
            {},
            {"array__shape": [2, 2]},
            {"source__index": "...,0"},
            {"source__skew_samples": [0, 0.5, 0, 1]},
        ]
    ),
    st.sampled_from(["centred", "fft"]),
    st.sampled_from(["pilot-ml", "clkl-ml"]),
)
def test_any_pick_gives_a_result_or_a_refusal(tones, channels, shape, layout, more, order, method):
    x = gaussian(np.random.default_rng(0), *shape) + 2
    picked = {"source__tones": tones, "source__channels": channels, "source__layout": layout}
    given = TONES | picked | more | {"source__tone_order": order, "estimator__method": method}
    try:
        results = receive(x, **{key: value for key, value in given.items() if value is not None})
    except nfrx.InputError:
        return
    assert all(np.isfinite(result.channel).all() for result in results)
    assert len(results) > 0
