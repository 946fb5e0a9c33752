"""From raw samples, which this file makes itself, to each user's channel, place and beam."""

import csv
import re
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import nfrx
from helpers import (
    WAVELENGTH_M,
    cli,
    finish,
    flags,
    free_endpoint,
    gaussian,
    long_case,
    named,
    phases,
    read_until,
    replay,
    run,
    spherical,
    start,
    strongest_deg,
    system_python,
    untimed,
)
from nfrx.accuracy.metrics import aligned
from nfrx.captures.formats.files import open_capture

SIZE, PREFIX, PERIOD, RATE_HZ, TONES = 256, 18, 600, 30.72e6, 48
USERS = {"ann": (-48, 0, 60, 0.5), "bo": (-48, 4, 100, 0.6), "cy": (-47, 0, 125, 0.4)}
OFDM = {"ofdm__fft_size": SIZE, "ofdm__prefix_samples": PREFIX, "ofdm__period_samples": PERIOD}
LINE = {"array__spacing_m": WAVELENGTH_M / 2, "source__sample_rate_hz": RATE_HZ}
POSITIONS_M = (np.arange(32) - 15.5) * WAVELENGTH_M / 2


def settings_of(*names):
    keys = "first_subcarrier", "cyclic_shift", "tones", "comb", "srs_id"
    each = {
        name: zip(keys, (*USERS[name][:2], TONES, 2, 4), strict=True) for name in names or USERS
    }
    return {f"users__{name}__{key}": x for name, own in each.items() for key, x in own}


def subcarriers(name):
    return USERS[name][0] + 2 * np.arange(TONES)


def pilots(name):
    """Of srs_id 4, whose root among 47 is 8."""
    m = np.arange(TONES) % 47
    return np.exp(
        -1j * np.pi * 8 * m * (m + 1) / 47 + 2j * np.pi * np.arange(TONES) * USERS[name][1] / 8
    )


def channel(name):
    angle_deg, range_m = USERS[name][2:]
    ramps = np.exp(-2j * np.pi * np.outer([0, 3.3], subcarriers(name)) / SIZE)
    return spherical([angle_deg, 180 - angle_deg / 2], [range_m, 5], POSITIONS_M) * [1, 0.4] @ ramps


def raw(rng, slots=10, first=100, drift=0.0, silent=lambda name, slot: False, names=USERS):
    """Elements × time, with a frequency offset of a fifth of a subcarrier."""
    x = 0.2 * gaussian(rng, 32, slots * PERIOD + SIZE + PREFIX + PERIOD)
    for slot in range(slots):
        start, late = divmod(first + slot * (PERIOD + drift), 1)
        for name in (name for name in names if not silent(name, slot)):
            time = np.arange(-PREFIX, SIZE) - late
            waves = np.exp(
                2j * np.pi * (np.outer(subcarriers(name) + 0.2, time) / SIZE + rng.random())
            )
            x[:, int(start) :][:, : len(time)] += channel(name) * pilots(name) @ waves / SIZE**0.5
    return x[:, : slots * PERIOD].astype(np.complex64)


def received(x, **given):
    return list(nfrx.receive(x, named(**LINE | OFDM | settings_of() | given)))


def nmse_db(result):
    return nfrx.nmse_db(aligned(result.channel, channel(result.user)), channel(result.user))


def assert_all_are_found(results, most_db=-20):
    for result in results[-len(USERS) :]:
        angle_deg, range_m = USERS[result.user][2:]
        place_m = range_m * np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))])
        assert (result.doubts, nmse_db(result) < most_db) == ([], True)
        assert result.position["place_m"] == pytest.approx(place_m, abs=0.05)
    assert [result.user for result in results[-len(USERS) :]] == list(USERS)


@pytest.mark.parametrize("behind_chains", [False, True])
def test_each_user_gets_its_channel_and_its_place(behind_chains):
    x, given = raw(rng := np.random.default_rng(0)), {}
    if behind_chains:
        given["source__weights"] = w = np.array([phases(rng, 32) for _ in range(10)])
        x = np.hstack(w.conj().mT @ np.array(np.split(x, 10, axis=1)))
    results = received(x, **given)
    assert [result.slot for result in results] == np.repeat(range(10), 3).tolist()
    assert_all_are_found(results)


@pytest.mark.parametrize(("first", "drift"), [(500, 0), (315, 1.3), (345, -1.3)])
def test_a_sounding_may_straddle_two_slots_and_drift_from_one_to_the_next(first, drift):
    results = received(raw(np.random.default_rng(0), 24, first, drift))
    assert len(results) >= 3 * 22
    assert max(map(nmse_db, results[18:])) < -17
    assert_all_are_found(results)


def test_other_symbols_in_the_period_do_not_pass_for_the_sounding():
    x = raw(rng := np.random.default_rng(0), first=300)
    data = 3 * np.fft.ifft(gaussian(rng, 10, 1, SIZE), norm="ortho")[..., np.arange(-PREFIX, SIZE)]
    x += np.hstack(np.pad(data, ((0, 0), (0, 0), (300 - SIZE - PREFIX, PERIOD - 300))))
    assert_all_are_found(received(x))


def test_a_user_who_falls_silent_is_reported_so_and_the_others_go_on():
    results = received(
        raw(
            np.random.default_rng(0),
            14,
            silent=lambda name, slot: name == "bo" and slot in (0, 6, 7),
        )
    )
    silent = [result for result in results if "silent_user" in result.doubts]
    assert [(x.user, x.slot, x.paths) for x in silent] == [("bo", slot, []) for slot in (0, 6, 7)]
    assert not silent[-1].position["in_sight"]
    assert_all_are_found(results)


def test_users_may_have_pilots_of_their_own_and_a_capture_may_be_tones_already():
    rng = np.random.default_rng(0)
    grid, given = 0.2 * gaussian(rng, 10, 32, 128), {}
    for name in USERS:
        grid[..., 64 + subcarriers(name)] += channel(name) * (own := np.sign(gaussian(rng, TONES)))
        given |= {
            f"users__{name}__{key}": x
            for key, x in {"srs_id": None, "cyclic_shift": 0, "pilot_symbols": own}.items()
        }
    tones = {"array__spacing_m": WAVELENGTH_M / 2, "source__tone_spacing_hz": RATE_HZ / SIZE}
    assert_all_are_found(list(nfrx.receive(grid, named(**tones | settings_of() | given))), -18)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"ofdm__fft_size": 512}, "ofdm.fft_size is 512, but the samples repeat 256 later"),
        ({"ofdm__fft_size": 128}, "ofdm.fft_size is 128, but the samples repeat 256 later"),
        ({f"users__{name}__srs_id": 9 for name in USERS}, "srs_id is 9, but .* sequence of 4"),
        ({"ofdm__prefix_samples": None}, "ofdm.prefix_samples is not set"),
        ({"source__sample_rate_hz": None}, "source.sample_rate_hz"),
        ({"users__bo__cyclic_shift": 0}, "cannot be told from"),
        ({"users__bo__cyclic_shift": 8}, "must be below 8"),
        ({"users__cy__first_subcarrier": 100}, "past those of an ofdm.fft_size"),
        ({"users__cy__tone": 1}, "Did you mean 'users.cy.tones'"),
        ({"users__cy__srs_id": None}, "set users.cy.srs_id"),
        ({"source__snapshots": 64}, "ofdm.period_samples"),
    ],
    ids=str,
)
def test_a_wrong_setting_is_named(given, cause):
    with pytest.raises(nfrx.InputError, match=cause):
        received(raw(np.random.default_rng(0), 4), **given)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"ofdm__prefix_samples": 64}, "prefix_samples is 64, but it seems to be"),
        ({"users__cy__srs_id": 7}, "users.cy.srs_id is 7, but its tones hold the sequence of 4"),
    ],
)
def test_a_wrong_setting_that_spares_the_others_is_a_warning(given, said, caplog):
    received(raw(np.random.default_rng(0), 4), **given)
    assert said in caplog.text


def test_inspect_notices_the_prefix_and_its_command_runs():
    np.save("raw.npy", raw(np.random.default_rng(0), 4, names=["cy"]))
    said = cli("inspect", "raw.npy", *flags(**LINE)).out
    assert re.search(r"fft_size=256 --set ofdm.prefix_samples=1[68] .*period_samples=600", said)
    done = cli(*shlex.split(said.splitlines()[-1])[1:], "--jsonl=-")
    assert strongest_deg(done.records)[-1] == pytest.approx(125, abs=0.5)


def test_a_gap_in_live_frames_loses_only_the_slots_that_it_touches():
    x, endpoint = raw(np.random.default_rng(0), 12), free_endpoint()

    def send():
        with zmq.Context() as context, context.socket(zmq.PUSH) as push:
            push.connect(endpoint)
            for number, piece in enumerate(np.split(x, 16, axis=1)):
                packed = {"dtype": "<c8", "shape": piece.shape, "data": piece.tobytes()}
                frame = {"v": 1, "kind": "snapshots", "slot": number, "arrays": {"samples": packed}}
                if number != 6:  # samples 2,700 to 3,149
                    push.send(msgpack.packb(frame))
            push.send(msgpack.packb({"v": 1, "kind": "end"}))

    with ThreadPoolExecutor() as thread:
        thread.submit(send)
        given = (
            LINE | OFDM | settings_of("cy") | {"source__endpoint": endpoint, "array__elements": 32}
        )
        reports, summary = run("live", named(**given))
    assert [report.slot for report in reports] == [0, 1, 2, 3, 6, 7, 8, 9, 10, 11]
    assert (summary["dropped"], strongest_deg(reports[3:])) == (
        2,
        pytest.approx([125] * 7, abs=0.3),
    )


GNU_RADIO = """
import sys
import numpy
from gnuradio import blocks, channels, gr, zeromq

top, period = gr.top_block(), numpy.load("period.npy")
vectors = blocks.streams_to_vector(gr.sizeof_gr_complex, len(period))
for element, row in enumerate(period):
    radio = channels.channel_model(0.1, 0.3 / 256, 1 + 20e-6, [1], noise_seed=element + 1)
    top.connect(blocks.vector_source_c(row.tolist(), True), radio, (vectors, element))
sink = zeromq.push_sink(gr.sizeof_gr_complex, len(period), sys.argv[1], 100, False, 8)
top.connect(vectors, sink)
top.run()
"""


@pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed")
def test_ofdm_from_gnu_radio_with_a_frequency_offset_and_a_clock_that_drifts():
    """In 150 periods the clock slips by 49 samples, and the prefix has 18."""
    waves = np.exp(2j * np.pi * np.outer(subcarriers("cy"), np.arange(-PREFIX, SIZE)) / SIZE)
    symbol = channel("cy")[12:20] * pilots("cy") @ waves / SIZE**0.5
    np.save("period.npy", np.pad(symbol, ((0, 0), (5000, 2**14 - 5000 - SIZE - PREFIX))))
    given = LINE | OFDM | settings_of("cy") | {"ofdm__period_samples": 2**14, "array__elements": 8}
    with subprocess.Popen(
        [*system_python(), "-c", GNU_RADIO, endpoint := free_endpoint()]
    ) as radio:
        try:
            reports, summary = run("gnuradio", named(source__endpoint=endpoint, **given), slots=150)
        finally:
            radio.kill()
    assert [report.slot for report in reports[-145:]] == list(
        range(5, 150)
    )  # it has locked by then
    assert "silent_user" not in summary["warnings"]
    assert strongest_deg(reports[-140:]) == pytest.approx([125] * 140, abs=1)
    assert max(report.noise_power for report in reports) < 0.02


QUICK = {"array.elements": 32, "source.room_m": [4, 3, 2.5]}
QUICK |= {f"users.{name}.tones": 48 for name in "abcd"}
QUICK_FLAGS = [f"--set={key}={value}" for key, value in QUICK.items()]
FLAWS = {"source.phase_error_deg": 20, "source.gain_error_db": 1, "estimator.gains": "learn"}


@pytest.mark.parametrize(
    ("given", "least"),
    [({}, 0.9), long_case(FLAWS, 0.75), long_case({"combiner.mode": "steered"}, 0.9)],
)
def test_beams_that_are_a_slot_late_give_nearly_the_rate_of_true_channels(given, least):
    reports = run("uplink", QUICK | given, slots=16)[0]
    assert [report.rate_bps_hz for report in reports[:4]] == [None] * 4
    rate, ideal = np.sum([(x.rate_bps_hz, x.ideal_rate_bps_hz) for x in reports[32:]], axis=0)
    assert least * ideal < rate < 1.01 * ideal


def test_a_users_true_delays_count_from_the_same_time_zero_as_its_fitted_ones():
    for report in run("uplink", QUICK, slots=6)[0][-4:]:
        fitted, true = (max(x, key=lambda p: p["power"]) for x in (report.paths, report.true_paths))
        assert fitted["delay_s"] == pytest.approx(true["delay_s"], abs=2e-9)


def test_soundings_that_nearly_touch_do_not_pass_for_another_fft_size():
    reports, summary = run("uplink", {"ofdm.period_samples": 1280, "estimator.paths": 2}, slots=4)
    assert (len(reports), "other_prefix" in summary["warnings"]) == (16, False)


def test_the_steered_combiner_serves_every_user():
    """A random column gets 1/32 of a user's power."""
    np.save("raw.npy", raw(np.random.default_rng(0), 14))
    given = LINE | OFDM | settings_of() | {"combiner__mode": "steered"}
    cli("run", "capture", "--set=source.path=raw.npy", *flags(**given), "--save-combined=grid")
    weights = np.hstack([*map(open_capture([Path("grid.sigmf-meta")]).weights, range(4, 14))])
    for name in USERS:
        h = channel(name)
        assert np.mean(np.abs(weights.conj().T @ h) ** 2) > 2 * np.mean(np.abs(h) ** 2)


def test_a_run_with_users_is_saved_and_replays_alike():
    outputs = (
        "--record=raw",
        "--save-combined=grid",
        "--save-beams=beams.npz",
        "--save-channel=h.npy",
        "--save-training=set.h5",
    )
    done = cli(
        "run",
        "uplink",
        "--slots=5",
        *QUICK_FLAGS,
        *outputs,
        "--jsonl=-",
        "--csv=t.csv",
        "--plot=p.png",
    )
    assert "user d: mean NMSE" in done.err
    for name in ("raw", "grid"):
        again = untimed(replay(f"{name}.sigmf-meta")[0])
        for key in ("user", "paths", "position"):
            assert [report[key] for report in again] == [record[key] for record in done.records]
    beams = np.load("beams.npz")
    assert (beams["analogue"].shape, beams["digital"].shape) == ((5, 32, 8), (5, 32, 8, 4))
    assert (beams["users"].tolist(), beams["slot"].tolist()) == (list("abcd"), list(range(5)))
    assert np.load("h-c.npy").shape == (5, 32, 48)
    assert Path("set-d.h5").exists()
    with open("t.csv") as table:
        *_, last = csv.DictReader(table)
    assert (last["user"], float(last["x_m"])) == ("d", done.records[-1]["position"]["place_m"][0])


def test_channels_positions_and_beams_are_published_in_the_wire_format():
    endless = "--slots=0", "--publish-outputs", (endpoint := free_endpoint())
    running, seen = start("run", "uplink", *QUICK_FLAGS, *endless), {}
    read_until(running.stderr, "publishing outputs")
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"")
        socket.connect(endpoint)
        while len(seen) < 9 or not seen["report", "b"]["meta"].get("position"):
            frame = msgpack.unpackb(socket.recv())
            seen[frame["kind"], frame["meta"].get("user")] = frame
    running.terminate()
    finish(running)
    assert seen["channel", "b"]["arrays"]["channel"]["shape"] == [32, 48]
    assert len(seen["report", "b"]["meta"]["position"]["place_m"]) == 2
    assert seen["beams", None]["meta"]["users"] == list("abcd")


def test_a_setting_holds_for_every_branch_unless_a_copy_has_its_own_and_may_change_in_all():
    graph = nfrx.Flowgraph.load("uplink", QUICK | {"estimator.paths": 3, "estimator@c.paths": 2})
    with graph.run(slots=0) as running:
        assert [len(report.paths) for report in islice(running, 4)] == [3, 3, 2, 3]
        running.set({"estimator.paths": 1})
        changed = next(report for report in running if report.changed)
        assert [len(x.paths) for x in (changed, *islice(running, 3))] == [1, 1, 2, 1]


@pytest.mark.workers
def test_a_branch_may_run_on_another_host():
    Path("split.toml").write_text(f"""
        include = "uplink"
        [endpoints]
        "accumulator@b -> estimator@b" = "{free_endpoint()}"
        "estimator@b -> reconstructor@b" = "{(back := free_endpoint())}"
        "estimator@b -> meter@b" = "{back}"
        "estimator@b -> precoder" = "{back}"
    """)
    here = "source,demodulator,combiner,user,accumulator,reconstructor,meter,precoder"
    away = start("run", "split.toml", *QUICK_FLAGS, "--only=estimator@b")
    only = f"--only={here},estimator@a,estimator@c,estimator@d"
    done = cli(
        "run",
        "split.toml",
        *QUICK_FLAGS,
        only,
        "--slots=3",
        "--jsonl=-",
        "--set=run.placement=single",
    )
    assert finish(away).status == 0
    assert untimed(done.records) == untimed(
        run("uplink", QUICK | {"run.placement": "single"}, slots=3)[0]
    )


def test_a_block_may_still_have_the_name_of_a_newer_table():
    np.save("x.npy", raw(np.random.default_rng(0), 1))
    graph = nfrx.Flowgraph.load(
        "capture", named(source__path="x.npy", source__layout="channel-time")
    )
    for name in ("ofdm", "users", "repeat", "precoder"):
        graph.add(name, "custom_blocks:FailsAt", slot=-1).connect(f"combiner -> {name}")
    assert len(list(graph.run(slots=2))) == 2


def test_the_walker_in_the_room_is_located_and_can_be_given_a_beam():
    last = run("room", {"precoder.method": "matched"}, slots=20)[0][-1]
    direct = min(last.true_paths, key=lambda path: path["range_m"])
    place = direct["range_m"] * np.exp(1j * np.radians(direct["angle_deg"]))
    assert last.position["place_m"] == pytest.approx([place.real, place.imag], abs=0.3)
    assert last.rate_bps_hz == pytest.approx(last.ideal_rate_bps_hz, rel=0.02)
