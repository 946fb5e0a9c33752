import os
import pty
import re
import shutil
import signal
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

import nfrx
from custom_blocks import Count, Work
from helpers import (
    ENV,
    all_gone,
    cli,
    finish,
    flags,
    free_endpoint,
    lines_in,
    phases,
    read_until,
    records_in,
    start,
    stream,
    wait_until,
)
from nfrx.tools.monitor.trace import MAX_HELD, Trace
from nfrx.tools.monitor.wording import bottleneck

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
        read_until(terminal, "holdout")
        read_until(terminal, "50 slots, 0 dropped, 0.00 slots/s")
    os.close(writer)


def test_only_a_run_with_no_time_to_spare_has_a_bottleneck():
    def summary(**pace):
        graph = nfrx.Flowgraph().add("count", Count, **pace).add("work", Work, sleep_s=0.005)
        running = graph.connect("count -> work").run(slots=15)
        return list(running) and running.summary

    assert (bottleneck(summary()), bottleneck(summary(rate_hz=15))) == ("work", None)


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
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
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


def test_a_page_that_opens_before_the_first_slot_waits_for_it(page):
    viewer = start("monitor", endpoint := free_endpoint(), "--web", "--port", 0)
    page.goto(read_until(viewer.stderr, "http://127.0.0.1").split()[2])
    page.get_by_text("Waiting for a run").wait_for()
    start("run", "--slots", 0, "--set=source.rate_hz=50", "--publish", endpoint)
    page.wait_for_function(f"{MODEL}('line-0')?.data.slot.length > 10")
    page.wait_for_function(f"{MODEL}('trace').x_range.end > 10")


def test_the_page_grows_offline_keeps_its_zoom_explains_a_slot_and_shows_text_as_text(page):
    graph = f"""
        include = 'emulate'
        edges = ['reconstructor -> <script>', 'estimator -> <script>', 'source -> <script>']
        '<script>' = {{ block = 'meter', label = '{HOSTILE}' }}
    """
    Path("graph.toml").write_text(graph)
    endless = "--slots", 0, "--set=source.rate_hz=150", "--jsonl", "out.jsonl"
    run = start("run", "graph.toml", *endless, "--web", "--port", 0)
    url = read_until(run.stderr, "http://127.0.0.1").split()[-1]
    newest, x_range = f"{MODEL}('line-0').data.slot.at(-1)", f"{MODEL}('trace').x_range"
    page.goto(url)
    page.wait_for_function(f"{MODEL}('line-0')?.data.slot.length > 100")
    page.wait_for_function(f"{newest} > {page.evaluate(newest)} + 100")

    page.mouse.move(600, 300)
    page.mouse.wheel(0, -400)
    page.wait_for_function(f"{x_range}.start > 0")
    zoom = page.evaluate(f"[{x_range}.start, {x_range}.end]")
    page.wait_for_function(f"{newest} > {page.evaluate(newest)} + 150")
    assert page.evaluate(f"[{x_range}.start, {x_range}.end]") == zoom

    assert page.get_by_role("cell", name="<script>", exact=True).is_visible()
    for text in (HOSTILE, "Time for one slot", "noise-free channel", "0 dropped", "chain 7"):
        assert page.get_by_text(text).first.is_visible()
    assert page.evaluate(f"{MODEL}('paths').data.x.length") >= 9

    page.get_by_role("button", name="Pause").click()
    page.get_by_role("button", name="Resume").wait_for()
    heading = page.get_by_role("heading", name=re.compile(r"^Slot \d"))
    last = heading.inner_text()
    page.mouse.click(300, 300)
    wait_until(lambda: heading.inner_text() != last)
    picked = int(re.sub(r"\D", "", heading.inner_text()))
    report = next(record for record in records_in("out.jsonl") if record["slot"] == picked)
    shown = page.locator("table.paths").first.inner_text()
    assert all(f"{path['angle_deg']:.2f}" in shown for path in report["paths"])
    assert page.evaluate("window.hacked") is None
    page.goto("about:blank")
    children = psutil.Process(run.pid).children()
    run.kill()
    wait_until(lambda: all_gone(children))
