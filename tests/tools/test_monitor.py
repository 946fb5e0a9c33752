import os
import pty
import re
import shutil
import signal
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import numpy as np
import psutil
import pytest

import nfrx
from helpers import (
    ENV,
    WAVELENGTH_M,
    all_gone,
    cli,
    finish,
    flags,
    free_endpoint,
    gaussian,
    lines_in,
    phases,
    read_until,
    records_in,
    spherical,
    start,
    stream,
    wait_until,
)
from nfrx.stream.sockets.wire import pack_array
from nfrx.tools.monitor import web
from nfrx.tools.monitor.pictures import SpectrumMaps
from nfrx.tools.monitor.trace import MAX_HELD, Trace
from nfrx.tools.monitor.wording import bottleneck, duration, path_table

MODEL = "window.Bokeh?.documents[0]?.get_model_by_name"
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


@pytest.fixture
def page():
    """A browser tab. It must log no problem, and ask no other host."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    problems, hosts = [], set()
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*quiet, "--disable-gpu"]
        )
        page = browser.new_page()
        page.set_default_timeout(240_000)  # the first run on a machine compiles
        page.on(
            "console",
            lambda message: message.type in ("error", "warning") and problems.append(message.text),
        )
        page.on("pageerror", problems.append)
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
        browser.close()
    assert (problems, hosts - {None}) == ([], {"127.0.0.1"})


def test_a_page_that_opens_before_the_first_slot_waits_for_it_and_has_no_controls(page):
    viewer = start("monitor", endpoint := free_endpoint(), "--web", "--port", 0)
    page.goto(read_until(viewer.stderr, "http://127.0.0.1").split()[2])
    page.get_by_text("Waiting for a run").wait_for()
    start("run", "--slots", 0, "--set=source.rate_hz=20", "--publish", endpoint)
    page.wait_for_function(f"{MODEL}('line-0')?.data.slot.length > 10")
    page.wait_for_function(f"{MODEL}('trace').x_range.end > 10")
    page.get_by_text("SNR 10 dB").wait_for()
    assert not page.get_by_label("SNR (dB)").count()
    page.goto("about:blank")
    viewer.terminate()
    assert "bokeh" not in finish(viewer).err


def test_the_page_draws_the_gains_as_they_are_learnt(page):
    run = start("run", "hardware", "--slots", 0, "--web", "--port", 0)
    page.goto(read_until(run.stderr, "http://127.0.0.1").split()[-1])
    page.get_by_text("faulty: elements 12, 40").wait_for()
    level_db = np.array(page.evaluate(f"[...{MODEL}('gains').data.gain_db]"))
    assert np.flatnonzero(level_db < -10).tolist() == [12, 40]
    page.goto("about:blank")
    run.terminate()
    finish(run)


def test_a_visit_to_the_page_of_a_run_whose_names_are_markup(page):
    """One visit tries it all, since a page takes seconds to load."""
    graph = f"""
        include = 'emulate'
        edges = ['reconstructor -> <script>', 'estimator -> <script>', 'source -> <script>']
        '<script>' = {{ block = 'meter', label = '{HOSTILE}' }}
    """
    Path("graph.toml").write_text(graph)
    endless = "--slots", 0, "--set=source.rate_hz=40", "--jsonl", "out.jsonl"
    run = start("run", "graph.toml", *endless, "--web", "--port", 0)
    url = read_until(run.stderr, "http://127.0.0.1").split()[-1]
    [viewer] = (p for p in psutil.Process(run.pid).children() if web.__name__ in p.cmdline())
    wait_until(lambda: viewer.nice() == min(os.nice(0) + 10, 19))
    with suppress(psutil.AccessDenied):  # or it would give way to all the other tests too
        viewer.nice(os.nice(0))
    page.goto(url)
    page.wait_for_function(f"{MODEL}('line-0')?.data.slot.length > 60")
    page.wait_for_function(f"{MODEL}('paths').data.x.length >= 9")

    page.get_by_role("cell", name="<script>", exact=True).wait_for()
    for text in (HOSTILE, "Time for one slot", "noise-free channel", "0 dropped", "chain 7"):
        page.get_by_text(text).first.wait_for()

    lower_the_snr_and_be_refused_a_bad_value(page)
    zoom_in_while_the_trace_grows(page)
    pause_and_pick_a_slot(page)
    assert page.evaluate("window.hacked") is None
    page.goto("about:blank")
    children = psutil.Process(run.pid).children()
    run.kill()
    wait_until(lambda: all_gone(children))


def lower_the_snr_and_be_refused_a_bad_value(page):
    field = page.get_by_label("SNR (dB)")
    field.fill("0")
    field.press("Enter")
    page.wait_for_function(f"{MODEL}('changes').data.slot.length")
    [marked], trace = page.evaluate(f"{MODEL}('changes').data.slot"), f"{MODEL}('line-0').data"
    page.wait_for_function(f"{trace}.slot.at(-1) > {marked + 60}")
    slots, level_db = np.array(page.evaluate(f"[[...{trace}.slot], [...{trace}.level_db]]"))
    rise_db = level_db[slots >= marked].mean() - level_db[slots < marked].mean()
    assert rise_db == pytest.approx(10, abs=1.5)

    field.fill("<b>loud</b>")
    field.press("Enter")
    page.get_by_text("Refused: source.snr_db cannot be '<b>loud</b>'").wait_for()
    wait_until(lambda: field.input_value() == "0")
    assert page.evaluate(f"{MODEL}('changes').data.text") == ["source.snr_db=0"]
    page.get_by_text("SNR 0 dB").wait_for()


def zoom_in_while_the_trace_grows(page):
    newest, x_range = f"{MODEL}('line-0').data.slot.at(-1)", f"{MODEL}('trace').x_range"
    middle_y = page.locator(".bk-Figure").first.bounding_box()["y"] + 80
    page.mouse.move(600, middle_y)
    page.mouse.wheel(0, -400)
    page.wait_for_function(f"{x_range}.start > 0")
    zoom = page.evaluate(f"[{x_range}.start, {x_range}.end]")
    page.wait_for_function(f"{newest} > {page.evaluate(newest)} + 20")
    assert page.evaluate(f"[{x_range}.start, {x_range}.end]") == zoom


def pause_and_pick_a_slot(page):
    page.get_by_role("button", name="Pause").click()
    page.get_by_role("button", name="Resume").wait_for()
    heading = page.get_by_role("heading", name=re.compile(r"^Slot \d"))
    last = heading.inner_text()
    page.mouse.click(300, page.locator(".bk-Figure").first.bounding_box()["y"] + 80)
    wait_until(lambda: heading.inner_text() != last)
    picked = int(re.sub(r"\D", "", heading.inner_text()))
    report = next(record for record in records_in("out.jsonl") if record["slot"] == picked)
    shown = page.locator("table.paths").first.inner_text()
    assert all(f"{path['angle_deg']:.2f}" in shown for path in report["paths"])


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
