import os
import pty
import signal
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import numpy as np
import pytest

import nfrx
from helpers import (
    ENV,
    WAVELENGTH_M,
    cli,
    finish,
    flags,
    free_endpoint,
    gaussian,
    lines_in,
    phases,
    read_until,
    spherical,
    start,
    stream,
    wait_until,
)
from nfrx.stream.sockets.wire import pack_array
from nfrx.tools.monitor.pictures import SpectrumMaps
from nfrx.tools.monitor.trace import MAX_HELD, Trace
from nfrx.tools.monitor.wording import bottleneck, duration, path_table

HOSTILE = "<script>window.hacked = 1</script>[red]$$x$$"


def test_thinning_keeps_spikes_and_bounds_memory():
    trace, levels = Trace(), np.random.default_rng(0).standard_normal(10**6).astype(np.float32)
    levels[[123, 654_321]] = 40, -40
    for start_at in range(0, 10**6, 5000):
        trace.extend(np.arange(start_at, start_at + 5000), levels[start_at : start_at + 5000])
    slots, shown = trace.view(999_000, 999_100)
    assert len(trace.slots) <= MAX_HELD
    assert len(slots) < 2500
    assert (slots[shown.argmax()], slots[shown.argmin()]) == (123, 654_321)
    assert set(range(999_000, 999_100)) <= set(slots)


def test_the_terminal_view_shows_users_text_as_text():
    reader, writer = pty.openpty()
    label = r'--set=meter.label="[red]a\u001b[5m"'
    process = start(
        "run", "--slots", 300, label, stderr=writer, env=ENV | {"TERM": "xterm", "COLUMNS": "100"}
    )
    os.close(writer)
    with os.fdopen(reader, "rb", buffering=0) as terminal:
        screen = b""
        try:
            while chunk := terminal.read(4096):
                screen += chunk
        except OSError:
            pass
    assert process.wait() == 0
    for text in (r"[red]a\x1b[5m", "100%", "▁", "nearest true path", "slots/s", "mean NMSE"):
        assert text in screen.decode()


def test_viewers_come_and_go_and_a_frozen_one_holds_nothing_up():
    endpoint = free_endpoint()
    run = start("run", "--slots", 0, "--publish", endpoint, "--jsonl", "out.jsonl")
    frozen, killed, patient = viewers = [start("monitor", endpoint) for _ in range(3)]
    for viewer in viewers:
        read_until(viewer.stderr, "watching emulate")
    frozen.send_signal(signal.SIGSTOP)
    killed.kill()
    before = lines_in("out.jsonl")
    wait_until(lambda: lines_in("out.jsonl") > before + 2000)
    run.send_signal(signal.SIGINT)
    summary = next(line for line in finish(run).err.splitlines() if "mean NMSE" in line)
    assert summary in finish(patient).err
    assert summary in cli("monitor", "out.jsonl").err


def test_the_pages_socket_works_at_the_far_end_of_a_tunnel():
    run = start("run", "--slots", 0, "--set=source.rate_hz=10", "--web", "--port", 0)
    port = urlsplit(read_until(run.stderr, "http://127.0.0.1").split()[-1]).port
    for origin, status in (("http://localhost:9", 101), ("http://example.org", 403)):
        connection = HTTPConnection("127.0.0.1", port)
        upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Origin": origin}
        terms = {"Sec-WebSocket-Key": "a2V5", "Sec-WebSocket-Version": "13"}
        connection.request("GET", "/ws", headers=upgrade | terms)
        assert connection.getresponse().status == status
        connection.close()


def test_the_live_rate_is_that_of_the_last_seconds():
    reader, writer = pty.openpty()
    np.save("w.npy", weights := phases(np.random.default_rng(0)))
    sets = flags(source__endpoint=(endpoint := free_endpoint()), source__weights="w.npy")
    start("run", "live", *sets, stderr=writer, env=ENV | {"TERM": "xterm", "COLUMNS": "100"})
    with nfrx.SlotSender(endpoint) as radio, open(reader, errors="replace") as terminal:
        radio.send(weights.conj().T @ stream(50))
        read_until(terminal, "expected NMSE")
        read_until(terminal, "50 slots, 0 dropped, 0.00 slots/s")
    os.close(writer)


def test_only_a_run_with_no_time_to_spare_has_a_bottleneck():
    def summary(idle_s):
        source = {"slots": 100, "compute_s": 0.01, "input_wait_s": idle_s}
        blocks = {"source": source, "work": {"slots": 100, "compute_s": 0.4}}
        return {"slots": 100, "slots_per_s": 100, "blocks": blocks}

    assert (bottleneck(summary(0.05)), bottleneck(summary(0.55))) == ("work", None)


def test_a_file_that_is_no_run_is_refused():
    Path("other.jsonl").write_text('{"slot": 1}\n')
    done = cli("monitor", "other.jsonl")
    assert (done.status, "line 1 is not a report" in done.err) == (2, True)


def test_the_map_of_a_wide_band_peaks_on_its_path_and_delays_span_the_paths():
    rng, offset_hz = np.random.default_rng(0), np.linspace(-0.6, 0.2, 64) * 28e9
    x_m = (np.arange(8) - 3.5) * WAVELENGTH_M / 2
    y = np.hstack([spherical([50], 1e3 * s, x_m * s) for s in 1 + offset_hz / 28e9])
    array = {"positions_m": x_m, "carrier_hz": 28e9, "speed_m_s": 299_792_458, "gains": None}
    maps = SpectrumMaps({"array": array, "bounds": [[0, np.pi], [0, 0], [0, 1]]})
    arrays = {
        "weights": np.eye(8)[None],
        "tones": (y * gaussian(rng, 64))[None],
        "offset_hz": offset_hz,
    }
    packed = {key: msgpack.unpackb(msgpack.packb(pack_array(x))) for key, x in arrays.items()}
    level_db, rows = maps.picture(packed, [])
    assert np.degrees(maps.azimuths[level_db.max(axis=0).argmax()]) == pytest.approx(50, abs=1)
    assert rows[0] < rows[1]
    first_ns, last_ns = maps.picture(packed, [0.1e-9, 0.3e-9]).rows
    assert -0.3 < first_ns < 0.1 < 0.3 < last_ns < 0.7


def test_the_nearest_true_path_is_nearest_in_range_too():
    path = {"angle_deg": 40, "angle_std_deg": 0.1, "range_m": 4.9, "range_std_m": 0.1, "power": 1}
    truth = [{"angle_deg": 40.01, "range_m": 14.4}, {"angle_deg": 40.1, "range_m": 4.86}]
    assert path_table({"paths": [path], "true_paths": truth}, 8)[1][0][-1] == "40.10°, 4.86 m"


def test_figures_have_the_digits_that_their_bars_allow():
    path = {
        "angle_deg": 40.0,
        "angle_std_deg": 0.004,
        "range_m": 1.1,
        "range_std_m": 0.072,
        "power": 1,
    }
    assert path_table({"paths": [path]}, 1)[1][0][1:3] == ["40.000 ± 0.004°", "1.10 ± 0.07 m"]
    assert [duration(s) for s in (87e-6, 0.99999e-3, 1.031771)] == ["87 µs", "1 ms", "1.03 s"]
