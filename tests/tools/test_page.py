"""The monitor's page, in a real browser."""

import json
import os
import re
import select
import shutil
import socket
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import psutil
import pytest

from helpers import (
    all_gone,
    cli,
    finish,
    free_endpoint,
    lines_in,
    read_until,
    records_in,
    start,
    wait_until,
)
from nfrx.tools.monitor import web

MODEL = "window.Bokeh?.documents[0]?.get_model_by_name"
HOSTILE = "<script>window.hacked = 1</script>[red]$$x$$"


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


@pytest.mark.thorough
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

    def drawn_as_dead():  # the chart's data may arrive after the words
        level_db = np.array(page.evaluate(f"[...{MODEL}('gains').data.gain_db]"))
        return np.flatnonzero(level_db < -10).tolist()

    assert wait_until(lambda: drawn_as_dead() == [12, 40])
    page.goto("about:blank")
    run.terminate()
    finish(run)


def test_the_page_of_an_uplink_has_a_floor_plan_and_says_whose_each_figure_is(page):
    paced = "--slots=12", "--set=run.placement=single"
    assert cli("run", "uplink", *paced, "--jsonl=uplink.jsonl").status == 0
    viewer = start("monitor", "uplink.jsonl", "--web", "--port", 0)
    page.goto(read_until(viewer.stderr, "http://127.0.0.1").split()[2])
    page.wait_for_function(f"{MODEL}('floor')?.data.x.length == 4")
    last = [record["position"]["place_m"][0] for record in records_in("uplink.jsonl")[-4:]]
    assert page.evaluate(f"[...{MODEL}('floor').data.x]") == pytest.approx(last)
    page.get_by_role("heading", name="The paths of user a").wait_for()
    page.get_by_text("user d, mean NMSE").wait_for()
    page.goto("about:blank")
    viewer.terminate()
    finish(viewer)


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
    page.get_by_text(f"slot {marked:,}: source.snr_db=0").wait_for()
    for text in ("90, 120", ""):  # a good entry leaves another's refusal, and an empty one unsets
        page.get_by_label("angles (°)").fill(text)
        page.get_by_label("angles (°)").press("Enter")
        page.get_by_text(f"region.angle_deg=[{text or '20, 60'}]").wait_for()
    assert page.get_by_text("Refused: source.snr_db").count() == 1
    page.get_by_text("SNR 0 dB").wait_for()


def zoom_in_while_the_trace_grows(page):
    newest, x_range = f"{MODEL}('line-0').data.slot.at(-1)", f"{MODEL}('trace').x_range"
    middle_y = page.locator(".bk-Figure").first.bounding_box()["y"] + 80
    page.mouse.move(600, middle_y)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -400)
    page.keyboard.up("Control")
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


def test_without_its_secret_the_page_can_be_seen_but_not_changed_or_framed(page):
    run = start("run", "--slots", 0, "--set=source.rate_hz=20", "--web", "--port", 0)
    bare, secret = read_until(run.stderr, "http://127.0.0.1").split()[-1].split("?token=")
    assert len(secret) >= 20
    with urlopen(bare) as response:
        assert response.headers["X-Frame-Options"] == "DENY"
    for url in (bare, f"{bare}?token={secret[:-1]}"):
        page.goto(url)
        page.get_by_text("SNR 10 dB").wait_for()
        assert not page.get_by_label("SNR (dB)").count()
    page.goto("about:blank")
    run.terminate()
    finish(run)


@pytest.mark.thorough
def test_a_viewer_says_when_its_run_has_gone_silent(page):
    viewer = start("monitor", endpoint := free_endpoint(), "--web", "--port", 0)
    run = start("run", "--slots", 0, "--set=source.rate_hz=20", "--publish", endpoint)
    page.goto(read_until(viewer.stderr, "http://127.0.0.1").split()[2])
    page.get_by_text("running").wait_for()
    run.kill()
    page.get_by_text("silent for").wait_for()
    page.goto("about:blank")
    viewer.terminate()
    finish(viewer)


@pytest.mark.thorough
def test_in_a_long_saved_run_a_click_near_a_doubt_opens_it_and_so_does_a_step_or_a_number(page):
    report = {"estimator": "mine", "reference": "truth", "residual_db": -20, "latency_s": 0.01}
    report["paths"] = [{"angle_deg": 40, "range_m": 2, "power": 1}]
    doubts = {1234: ["ambiguous"], 9000: ["few_looks"]}
    lines = (
        json.dumps(report | {"slot": n, "nmse_db": -10 - n % 3, "doubts": doubts.get(n, [])})
        for n in range(20_000)
        if n != 77
    )
    Path("long.jsonl").write_text("\n".join(lines))
    viewer = start("monitor", "long.jsonl", "--web", "--port", 0)
    page.goto(read_until(viewer.stderr, "http://127.0.0.1").split()[2])
    page.get_by_role("heading", name="Slot 19,999").wait_for()
    page.wait_for_function(f"{MODEL}('trace').x_range.end > 19_000")

    view = f"Bokeh.index.find_one({MODEL}('trace'))"
    box = page.locator(".bk-Figure").first.bounding_box()
    page.mouse.click(
        box["x"] + page.evaluate(f"{view}.frame.x_scale.compute(1234)") + 5, box["y"] + 20
    )
    page.get_by_role("heading", name="Slot 1,234").wait_for()
    assert "region.angle_deg" in page.locator("p.doubt").inner_text()
    page.get_by_role("button", name="Next doubt").click()
    page.get_by_role("heading", name="Slot 9,000").wait_for()
    page.get_by_placeholder("go to slot").fill("77")
    page.get_by_placeholder("go to slot").press("Enter")
    page.get_by_text("Slot 77 was not kept").wait_for()
    page.goto("about:blank")
    viewer.terminate()
    finish(viewer)


@contextmanager
def throttled(port):
    """A way to this port. While it `is_slow`, it holds what the server sends in `held`."""
    line = SimpleNamespace(is_slow=False, is_open=True, held={})

    def carry(listener):
        peers = {}
        while line.is_open:
            for ready in select.select([listener, *peers], [], [], 0.02)[0]:
                if ready is listener:
                    near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                    peers |= {near: far, far: near}
                    line.held[near] = b""
                    continue
                with suppress(OSError):
                    if not (data := ready.recv(2**20)):
                        peers.pop(ready).shutdown(socket.SHUT_WR)
                    elif peers[ready] in line.held:
                        line.held[peers[ready]] += data
                    else:
                        peers[ready].sendall(data)
            for near, data in [] if line.is_slow else list(line.held.items()):
                with suppress(OSError):
                    line.held[near] = b""
                    near.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        line.port, thread = (
            listener.getsockname()[1],
            threading.Thread(target=carry, args=[listener]),
        )
        thread.start()
        try:
            yield line
        finally:
            line.is_open = False
            thread.join()


@pytest.mark.thorough
def test_a_slow_browser_skips_updates_and_does_not_queue_them(page):
    endless = "--slots", 0, "--set=source.rate_hz=40", "--jsonl", "out.jsonl"
    run = start("run", *endless, "--web", "--port", 0)
    with throttled(urlsplit(read_until(run.stderr, "http://127.0.0.1").split()[-1]).port) as line:
        page.goto(f"http://127.0.0.1:{line.port}/")
        page.wait_for_function(f"{MODEL}('line-0')?.data.slot.length > 10")
        line.is_slow, began = True, lines_in("out.jsonl")
        wait_until(lambda: lines_in("out.jsonl") > began + 160)  # sixteen updates
        headlines = b"".join(list(line.held.values())).count(b"0 dropped")
        assert headlines <= 1
        line.is_slow = False
        page.wait_for_function(f"{MODEL}('line-0').data.slot.at(-1) > {began + 160}")
        page.goto("about:blank")
    run.terminate()
    finish(run)
