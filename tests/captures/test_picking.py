"""Choosing what is in a file: channels, tones, their order, and further axes."""

import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

import nfrx
from helpers import (
    WAVELENGTH_M,
    circle_m,
    cli,
    flags,
    free_endpoint,
    gaussian,
    panel_m,
    paths_of,
    receive,
    run,
    spherical,
    strongest,
    strongest_deg,
    towards,
)

NUMBERS, SPACING_HZ = np.arange(-32, 32), 312.5e3
UNUSED = (np.abs(NUMBERS) > 26) | (NUMBERS == 0)
CSI = {"source__tone_spacing_hz": SPACING_HZ, "estimator__method": "pilot-ml"}
X_M = (np.arange(4) - 1.5) * WAVELENGTH_M / 2


def packets(count=10):
    """Packets × 4 antennas × 64 tones, of paths at 50° and 120° that are 130 ns apart."""
    rng = np.random.default_rng(0)
    h = (
        spherical([50, 120], 1e3, X_M)
        * [1, 0.6]
        @ np.exp(-2j * np.pi * np.outer([30e-9, 160e-9], NUMBERS * SPACING_HZ))
    )
    own = np.exp(
        2j * np.pi * (rng.random((count, 1, 1)) - rng.random((count, 1, 1)) * NUMBERS / 40)
    )
    return h * own + 0.05 * gaussian(rng, count, 4, 64)


def assert_both_paths(report):
    [(first, second)] = paths_of([report])
    assert [first["angle_deg"], second["angle_deg"]] == pytest.approx([50, 120], abs=0.5)
    assert second["delay_s"] - first["delay_s"] == pytest.approx(130e-9, abs=2e-9)


@pytest.mark.parametrize("filling", [0, 9 + 4j])
def test_unused_tones_are_left_out_and_a_recording_keeps_the_rest(filling, caplog):
    x = packets()
    x[..., UNUSED] = filling
    np.save("csi.npy", x)
    settings = {"source.path": "csi.npy", "source.layout": "channel-time", "array.carrier_hz": 28e9}
    graph = nfrx.Flowgraph.load(
        "capture", settings | {k.replace("__", "."): v for k, v in CSI.items()}
    )
    running = graph.add("tape", "recorder", path="r").connect("source -> tape").run()
    reports = list(running)
    assert_both_paths(reports[-1])
    assert (reports[-1].weak_paths, running.summary["warnings"]["idle_tones"]) == ([], 1)
    assert paths_of(run("capture", {"source.path": "r"})[0]) == paths_of(reports)


def test_tones_that_are_listed_are_kept_and_their_pilots_divided_out():
    sent = np.exp(2j * np.pi * np.random.default_rng(1).random(64)) * ~UNUSED
    kept = np.flatnonzero(~UNUSED).tolist()
    last = receive(
        packets() * sent + UNUSED * packets(), source__tones=kept, source__pilot_symbols=sent, **CSI
    )[-1]
    assert_both_paths(last)
    assert last.channel.shape == (4, len(kept))


def test_tones_in_fft_order_are_named_and_then_obeyed(caplog):
    x = np.fft.ifftshift(packets(), axes=2)
    assert_both_paths(receive(x, source__tone_order="fft", **CSI)[-1])
    assert "tone_order" not in caplog.text
    receive(x[:2], estimator__paths=2, **CSI)
    assert "source.tone_order=fft" in caplog.text


def test_inspect_takes_a_raw_log_to_its_paths():
    x = np.fft.ifftshift(packets() * ~UNUSED, axes=2).transpose(0, 2, 1)
    np.save("log.npy", np.stack([x, 2 * x], axis=3))
    out = cli("inspect", "log.npy", *flags()).out
    assert "look like tones" in out
    command = out.splitlines()[-1].replace("TONE_SPACING_HZ", str(SPACING_HZ))
    assert_both_paths(cli(*shlex.split(command)[1:], "--jsonl", "-").records[-1])


@pytest.mark.parametrize("index", [":,:,:,1", "...,-1", "[2:, :, :, 1]"])
def test_an_index_picks_as_numpy_would(index):
    x = np.stack([0 * packets(), packets()], axis=3)
    assert_both_paths(receive(x, source__index=index, **CSI)[-1])


def test_channels_are_picked_in_the_elements_order():
    x = np.concatenate([packets()[:, [2, 0, 3, 1]], 5 + 0 * packets()[:, :1]], axis=1)
    assert_both_paths(receive(x, source__channels=[1, 3, 0, 2], **CSI)[-1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"source__channels": [0, 4]}, "the 4 channels from 0 to 3"),
        ({"source__channels": [1, 1]}, "at most once"),
        ({"source__channels": [0, 1], "array__elements": 3}, "list one for each"),
        ({"source__tones": [64]} | CSI, "the 64 tones from 0 to 63"),
        ({"source__tones": [1, 2]}, "needs source.tone_spacing_hz"),
        ({"source__tone_order": "fft"}, "goes with source.tone_spacing_hz"),
        ({"source__index": ":,:,:,0"}, "picks nothing"),
        ({"source__index": "__import__"}, "picks nothing"),
        ({"array__spacing_m": [1, 2]}, "for a panel"),
        ({"array__clockwise": True}, "for a circle"),
    ],
    ids=str,
)
def test_a_choice_that_cannot_be_is_named(settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        receive(packets(2), **settings)


def test_copied_channels_are_named(caplog):
    receive(packets(2)[:, [0, 1, 1, 0]], **CSI)
    assert "channel 2 is a copy of channel 1, channel 3 is a copy of channel 0" in caplog.text


def heard(steering):
    rng = np.random.default_rng(0)
    return steering * gaussian(rng, 1, 128) + 0.05 * gaussian(rng, len(steering), 128)


def test_a_circles_numbering_is_said_until_it_is_set(caplog):
    x, circle = heard(towards(circle_m(5, 0.004), -40, 0, 1e3)), {"array__radius_m": 0.004}
    found = strongest(receive(x, array__clockwise=True, **circle))[-1]
    assert (found["azimuth_deg"], caplog.text) == (pytest.approx(40, abs=1), "")
    assert strongest(receive(x, **circle))[-1]["azimuth_deg"] == pytest.approx(-40, abs=1)
    assert caplog.text.count("array.clockwise") == 1


def test_a_panel_may_have_two_spacings():
    x = heard(towards(panel_m(4, 4) * [1, 1, 0.6], 70, 25, 1e3))
    spacing_m = [WAVELENGTH_M / 2, 0.3 * WAVELENGTH_M]
    found = strongest(receive(x, array__shape=[4, 4], array__spacing_m=spacing_m))[-1]
    assert (found["azimuth_deg"], found["elevation_deg"]) == pytest.approx((70, 25), abs=0.5)


def test_one_antenna_at_a_time_is_refused():
    with pytest.raises(nfrx.InputError, match="one antenna at a time"):
        receive(np.ones((8, 1, 64), complex), source__weights=np.eye(4)[..., None])


@pytest.mark.parametrize("form", ["panel", "pair", "deepmimo"])
def test_the_conventions_of_ray_tracers_are_obeyed(form):
    h, settings = towards(panel_m(4, 2), 60, 20, 1e3)[:, 0], {"array.shape": [4, 2]}
    tensor = np.outer(h.reshape(2, 4)[::-1].T, np.ones(16)).reshape(1, 8, 1, 1, 1, 16)
    if form == "deepmimo":
        tensor = np.outer(h, np.ones(16)).reshape(1, 1, 8, 16)
    np.save("h.npy", (tensor.real, tensor.imag) if form == "pair" else tensor)
    settings |= {"source.path": "h.npy", "array.carrier_hz": 28e9, "source.tone_spacing_hz": 1e5}
    reports = run("channels", settings | {"source.snr_db": 25})[0]
    [[path]] = paths_of(reports[-1:])
    assert (path["azimuth_deg"], path["elevation_deg"]) == pytest.approx((60, 20), abs=0.5)
    assert len(reports) == 4


def sound(points_m, azimuth_deg, rate_hz, seconds, band_hz):
    """Channels × time, of a far source of noise."""
    rng, hz = np.random.default_rng(0), np.fft.rfftfreq(int(rate_hz * seconds), 1 / rate_hz)
    lead_s = (
        points_m[:, :2] @ [np.cos(np.radians(azimuth_deg)), np.sin(np.radians(azimuth_deg))] / 343
    )
    spectrum = gaussian(rng, len(hz)) * (band_hz[0] < hz) * (hz < band_hz[1])
    x = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(lead_s, hz)))
    return 0.1 * (x / x.std() + 0.05 * rng.standard_normal(x.shape))


@pytest.mark.parametrize("name", ["usb.wav", "usb.flac", "usb.aiff", "usb.w64"])
def test_inspect_finds_the_microphones_among_a_usb_arrays_channels(name):
    x = sound(circle_m(4, 0.032), 70, 16_000, 0.5, (300, 4000))
    soundfile.write(name, np.vstack([np.roll(x[0], 150), x, 0 * x[0]]).T, 16_000, "PCM_24")
    command = cli("inspect", name, "--set=array.radius_m=0.032").out.splitlines()[-1]
    assert "source.channels=[1,2,3,4]" in command
    settings = {"source.path": name, "array.radius_m": 0.032, "source.channels": [1, 2, 3, 4]}
    assert strongest(run("capture", settings)[0])[-1]["azimuth_deg"] == pytest.approx(70, abs=2)


def test_a_slot_of_sound_is_many_crossings_long():
    points_m = np.array([[-60.0, 50], [-30, -70], [90, 15], [15, 5]])
    soundfile.write("slow.wav", sound(points_m, 130, 100, 41, (1, 5)).T, 100)
    region = {"region.elevation_deg": [0, 0], "region.range_m": [1e4, np.inf]}
    reports = run("capture", {"source.path": "slow.wav", "array.positions_m": points_m} | region)[0]
    assert [path["azimuth_deg"] for path in strongest(reports)] == pytest.approx([130] * 4, abs=1)


@pytest.mark.parametrize(("stated", "spare"), [(0, 0), (400, 0), (3200, 5), (2**32 - 1, 0)])
def test_a_wav_that_was_never_closed_gives_every_whole_frame(stated, spare):
    x = sound(np.outer(np.arange(4), [0.04, 0]), 60, 16_000, 0.025, (300, 4000))
    soundfile.write("x.wav", x.T, 16_000, "PCM_16")
    with open("x.wav", "r+b") as file:
        file.seek(40)
        file.write(stated.to_bytes(4, "little"))
        file.truncate(44 + 3200 - spare)
    capture = (
        nfrx.Flowgraph.load("capture", {"source.path": "x.wav", "array.spacing_m": 0.04})
        .check()
        .blocks["source"]
        .capture
    )
    assert capture.length == 400 - bool(spare)
    np.testing.assert_allclose(capture.read(0, capture.length), x[:, : capture.length], atol=1e-4)
    assert ("cut_files" in capture.warnings) == (stated < 2**32 - 1)


def test_stereo_files_of_i_and_q_are_one_antenna_each():
    carrier = (433_000_000).to_bytes(4, "little")
    for number, row in enumerate(0.2 * heard(spherical([60], 1e3, X_M))):
        soundfile.write(name := f"iq_{number}.wav", np.transpose([row.real, row.imag]), 250_000)
        with open(name, "r+b") as file:
            whole = file.read()
            file.seek(0)
            file.write(
                whole[:36]
                + b"auxi"
                + (40).to_bytes(4, "little")
                + bytes(32)
                + carrier
                + bytes(4)
                + whole[36:]
            )
    reports = run("capture", {"source.path": "iq_*.wav"})[0]
    assert strongest_deg(reports) == pytest.approx([60, 60], abs=0.5)


def test_a_live_stream_is_picked_from_too():
    x, endpoint = packets() * ~UNUSED, free_endpoint()
    settings = {
        "source.endpoint": endpoint,
        "source.channels": [4, 3, 2, 1],
        "array.carrier_hz": 28e9,
    }
    graph = nfrx.Flowgraph.load(
        "live", settings | {k.replace("__", "."): v for k, v in CSI.items()}
    )
    with ThreadPoolExecutor(1) as pool:
        reports = pool.submit(lambda: list(graph.run(slots=len(x))))
        with nfrx.SlotSender(endpoint) as radio:
            for packet in x:
                radio.send(np.vstack([packet[:1], packet[::-1], packet[:1]]))
        assert_both_paths(reports.result(120)[-1])
