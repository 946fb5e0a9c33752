"""Nothing is lost or stuck without a word, however a run ends."""

import json
import os
import re
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import nfrx
from helpers import (
    all_gone,
    cli,
    finish,
    flags,
    free_endpoint,
    lines_in,
    read_until,
    start,
    stream,
    wait_until,
)

ENDLESS = "run", "--slots", 0, "--jsonl", "out.jsonl", "--summary", "summary.json"


def summary():
    return json.loads(Path("summary.json").read_text())


def under_way(*arguments, **options):
    process = start(*ENDLESS, *arguments, **options)
    wait_until(lambda: lines_in("out.jsonl") > 20)
    return process, psutil.Process(process.pid).children()


def test_an_output_is_claimed_before_the_first_slot():
    waiting = start("run", "live", *flags(source__endpoint=free_endpoint()), "--record", "r")
    read_until(waiting.stderr, "nothing has arrived")
    second = cli("run", "--slots", 2, "--record", "r", "--force")
    assert (second.status, "another run is writing" in second.err) == (2, True)
    waiting.terminate()
    assert (finish(waiting).status, os.listdir()) == (0, [])


def test_slots_that_are_shed_are_still_recorded():
    x, endpoint = stream(400), free_endpoint()
    slow = flags(
        source__endpoint=endpoint,
        source__overflow="drop",
        estimator__method="clkl",
        estimator__paths=1,
    )
    process = start("run", "live", *slow, "--record", "r", "--summary", "summary.json")
    with nfrx.SlotSender(endpoint) as radio:
        radio.send(x)
    assert finish(process).status == 0
    assert summary()["dropped"] == 400 - summary()["slots"] > 100
    np.testing.assert_array_equal(np.fromfile("r.sigmf-data", "<c8").reshape(-1, 64).T, x)


@pytest.mark.workers
def test_sigterm_to_every_process_drains_the_run():
    process, children = under_way()
    for victim in (*children, process):
        victim.terminate()
    done = finish(process)
    assert (done.status, "stopping once the slots in flight are done" in done.err) == (0, True)
    assert (summary()["ending"], summary()["slots"]) == ("stopped", lines_in("out.jsonl"))


@pytest.mark.workers
def test_a_killed_worker_still_leaves_a_summary():
    process, children = under_way()
    children[0].kill()
    assert (finish(process).status, summary()["ending"]) == (1, "failed")
    assert summary()["slots"] >= lines_in("out.jsonl")


@pytest.mark.workers
def test_a_stalled_worker_is_named_and_a_second_ctrl_c_leaves_a_summary():
    process, children = under_way()
    children[0].suspend()
    assert re.search("process of (source|estimator)", read_until(process.stderr, "waiting for"))
    process.send_signal(signal.SIGINT)
    read_until(process.stderr, "Ctrl-C again")
    time.sleep(0.3)
    process.send_signal(signal.SIGINT)
    assert (finish(process).status, summary()["ending"]) == (1, "failed")
    wait_until(lambda: all_gone(children))


def test_a_closed_pipe_ends_the_run_quietly_and_leaves_a_summary():
    process = start("run", "--slots", 0, "--jsonl", "-", "--summary", "summary.json")
    process.stdout.readline()
    process.stdout.close()
    assert ("error" in process.stderr.read(), process.wait()) == (False, 0)
    assert summary()["ending"] == "stopped"


def write_graph(work):
    lines = 'edges = ["count -> work"]', 'count.block = "custom_blocks:Count"'
    Path("graph.toml").write_text("\n".join([*lines, 'work.block = "custom_blocks:Work"', work]))


@pytest.mark.workers
def test_a_slow_block_is_named():
    write_graph("work.sleep_s = 60")
    assert "work" in read_until(start("run", "graph.toml").stderr, "waiting for")


@pytest.mark.workers
@pytest.mark.parametrize("flag", [[], ["--traceback"]])
def test_a_flag_shows_where_a_users_block_failed(flag):
    write_graph("work.raise_at = 3")
    error = start("run", "graph.toml", *flag).communicate()[1]
    assert ("raise ZeroDivisionError" in error, "--traceback" in error) == (bool(flag), not flag)
