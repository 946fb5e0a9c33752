"""The runtime, over real processes and sockets."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest

import nfrx
from custom_blocks import Count, Echo, Number, Tick, Work
from helpers import (
    ENV,
    all_gone,
    finish,
    lines_in,
    long_case,
    records_in,
    run,
    run_here,
    start,
    untimed,
    wait_until,
)

pytestmark = pytest.mark.workers


def chain(source=None, **work):
    graph = nfrx.Flowgraph({"run": {"placement": "per-block"}})
    return (
        graph.add("count", Count, **source or {}).add("work", Work, **work).connect("count -> work")
    )


def workers():
    alive = (child for child in psutil.Process().children() if not all_gone([child]))
    return [child for child in alive if "nfrx.stream.running.worker" in child.cmdline()]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        long_case({"run.placement": "single"}),
        {"run.placement": "per-block", "run.transport": "inproc"},
        long_case({"run.placement": "per-block", "run.transport": "ipc"}),
        long_case({"run.placement": "per-block", "run.transport": "tcp"}),
    ],
    ids=str,
)
def test_one_seed_gives_the_same_reports_under_every_placement(settings):
    expected = run_here("closed-loop", slots=120, seed=5)
    assert [report["slot"] for report in expected] == list(range(120))
    assert untimed(run("closed-loop", settings, slots=120, seed=5)[0]) == expected
    assert run_here("closed-loop", slots=1, seed=6) != expected[:1]


def test_feedback_is_exactly_as_late_as_its_lag():
    graph = chain().add("echo", Echo, lag=3).connect("count -> echo -> work -> echo")
    assert [report.value for report in graph.run(slots=300)] == [-1, -1, -1, *range(297)]


def test_a_withheld_slot_is_counted():
    running = chain(withhold=4).run(slots=10)
    assert [report.slot for report in running] == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert (running.summary["slots"], running.summary["dropped"]) == (9, 1)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ({"raise_at": 7}, "'work' failed on slot 7: ZeroDivisionError: on purpose"),
        ({"die_at": 7}, "process of work was killed by signal 9"),
    ],
)
def test_a_failing_block_ends_the_run_by_name(failure, message):
    with pytest.raises(nfrx.RunError, match=message):
        list(chain(**failure).run())
    assert not workers()


def test_leaving_the_loop_ends_the_workers():
    for report in chain().run():
        assert len(workers()) == 2
        if report.slot == 3:
            break
    assert not workers()


def test_a_slow_caller_holds_the_source_back():
    with chain().run() as running:
        next(running)
        time.sleep(0.6)
        assert running.summary["blocks"]["count"]["slots"] < 600


def test_a_block_that_no_worker_can_import_stays_with_the_caller():
    class Double(nfrx.Block):
        def process(self, tick: Tick) -> Number:
            return Number(slot=tick.slot, value=2 * tick.value)

    assert [report.value for report in chain().add("work", Double).run(slots=4)] == [0, 2, 4, 6]


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        'import nfrx\nprint(len(list(nfrx.Flowgraph.load("emulate").run(slots=9))))'
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "9\n"


def test_an_overloaded_source_waits_and_warns_once(caplog):
    running = chain({"rate_hz": 1000}, sleep_s=0.01).run(slots=120)
    assert [report.slot for report in running] == list(range(120))
    assert caplog.text.count("falling behind") == 1


def test_drop_sheds_whole_slots_and_counts_them():
    running = chain({"rate_hz": 300, "overflow": "drop"}, sleep_s=0.01).run(slots=600)
    slots, summary = [report.slot for report in running], running.summary
    assert slots == sorted(set(slots))
    assert len(slots) == summary["slots"] == 600 - summary["dropped"]
    assert summary["warnings"]["shed_slots"] == summary["dropped"] > 200
    assert summary["lost"] == 0


def test_ctrl_c_drains_and_summarises():
    process = start(
        "run", "--slots", 0, "--jsonl", "reports.jsonl", "--summary", "-", process_group=0
    )
    wait_until(lambda: lines_in("reports.jsonl") > 200)
    os.killpg(process.pid, signal.SIGINT)
    done = finish(process)
    [summary] = done.records
    assert (done.status, summary["dropped"]) == (0, 0)
    assert summary["blocks"]["source"]["slots"] == summary["slots"]
    assert [report["slot"] for report in records_in("reports.jsonl")] == list(
        range(summary["slots"])
    )
    assert "mean NMSE" in done.err


@pytest.mark.parametrize("reports", [0, 100], ids=["while starting", "while running"])
def test_a_killed_launcher_leaves_nothing_behind(reports):
    with TemporaryDirectory() as folder:
        process = start("run", "--slots", 0, "--jsonl", "out.jsonl", env=ENV | {"TMPDIR": folder})
        wait_until(lambda: len(psutil.Process(process.pid).children()) == 2)
        wait_until(lambda: lines_in("out.jsonl") >= reports)
        children = psutil.Process(process.pid).children()
        process.kill()
        wait_until(lambda: all_gone(children))
        assert os.listdir(folder) == []
