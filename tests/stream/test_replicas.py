"""Several processes, or hosts, that share one block's slots."""

from pathlib import Path

import numpy as np
import psutil
import pytest

import nfrx
from custom_blocks import Count, Work
from helpers import (
    cli,
    finish,
    free_endpoint,
    lines_in,
    read_until,
    records_in,
    run,
    run_here,
    start,
    untimed,
    wait_until,
)

HERE = "--only", "source,combiner,accumulator,estimator#1,reconstructor,meter"


@pytest.mark.workers
def test_replicas_change_no_report():
    reports, summary = run("emulate", {"estimator.replicas": 3}, slots=200)
    assert untimed(reports) == run_here("emulate", slots=200)
    assert [summary["blocks"][f"estimator#{n}"]["slots"] for n in (1, 2, 3)] == [67, 67, 66]


@pytest.mark.workers
def test_the_last_block_may_be_shared_and_may_skip():
    graph = nfrx.Flowgraph().add("count", Count).add("work", Work, replicas=2, withhold=5)
    running = graph.connect("count -> work").run(slots=300)
    assert [report.value for report in running] == np.delete(range(300), 5).tolist()
    assert running.summary["dropped"] == 1


def write_graph():
    back = free_endpoint()
    Path("split.toml").write_text(f"""
        include = "emulate"
        estimator.replicas = 2
        [endpoints]
        "accumulator -> estimator#2" = "{free_endpoint()}"
        "estimator#2 -> reconstructor" = "{back}"
        "estimator#2 -> meter" = "{back}"
    """)


def test_a_replica_may_run_on_another_host():
    write_graph()
    far = start("run", "split.toml", "--only", "estimator#2")
    done = cli("run", "split.toml", *HERE, "--slots", 50, "--jsonl", "-")
    assert finish(far).status == 0
    assert untimed(done.records) == run_here("emulate", slots=50)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator.replicas": 2, "estimator.track": True},
        {"estimator.replicas": 2, "accumulator.window": 4},
        {"source.replicas": 2},
    ],
    ids=str,
)
def test_a_block_with_state_refuses(settings):
    with pytest.raises(nfrx.InputError, match="replicas"):
        nfrx.Flowgraph.load("emulate", settings)


def test_when_a_replica_dies_the_others_go_on_and_its_slots_are_counted():
    write_graph()
    far = start("run", "split.toml", "--only", "estimator#2")
    here = start("run", "split.toml", *HERE, "--slots=0", "--jsonl=out.jsonl", "--summary=-")
    wait_until(lambda: lines_in("out.jsonl") > 50)
    for process in (*psutil.Process(far.pid).children(), far):
        process.kill()
    read_until(here.stderr, "waiting for estimator#2")
    before = lines_in("out.jsonl")
    wait_until(lambda: lines_in("out.jsonl") > before + 600)
    here.terminate()
    [summary], slots = finish(here).records, [report["slot"] for report in records_in("out.jsonl")]
    assert [slot for slot in slots if slot % 2 == 0] == list(range(0, slots[-1] + 1, 2))
    assert summary["lost"] == summary["blocks"]["source"]["slots"] - len(slots) > 500
