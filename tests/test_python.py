"""From Python: samples in memory, and an estimator, a block or a source of your own."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfrx
from custom_blocks import Recital, Scan
from helpers import cli, flags, named, receive, replay, run, stream, strongest_deg, untimed

X = stream()


def test_receive_gives_the_reports_of_replay_with_their_channels():
    np.save("x.npy", X)
    options = *flags(source__layout="channel-time"), "--jsonl", "-", "--save-channel", "h.npy"
    results = receive(X)
    assert untimed(results) == untimed(cli("replay", "x.npy", *options).records)
    np.testing.assert_allclose([result.channel for result in results], np.load("h.npy"), atol=1e-5)


@pytest.mark.parametrize(
    ("samples", "settings", "message"),
    [
        (X, {"source.path": "x.npy"}, "is for files"),
        ([["a"]], {}, "array of numbers"),
        (X, {"accumulator.window": 5000}, "4096"),
        (X, {"source.start_slot": 6}, "ends with slot 5"),
    ],
)
def test_receive_refuses_before_the_first_slot(samples, settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        nfrx.receive(samples, named() | settings)


def test_a_replay_can_seek_and_loop():
    np.save("x.npy", X)
    given = {"source__layout": "channel-time", "run__slots": 5, "source__loop": True}
    reports = replay("x.npy", source__start_slot=4, **given)[0]
    assert [report.slot for report in reports] == [4, 5, 6, 7, 8]
    assert strongest_deg(reports) == pytest.approx([70, 75, 70, 75, 70], abs=0.1)


def test_a_users_estimator_runs_in_any_graph():
    scene = {"source.paths": 1, "region.range_m": [2, 2]}
    reports = run("compare", {"clkl.method": "custom_blocks:Scan"} | scene, slots=4)[0]
    for report in reports[1::5]:
        assert report.estimator == "Scan"
        assert strongest_deg([report]) == pytest.approx([report.true_paths[0]["angle_deg"]], abs=1)
    assert strongest_deg(receive(X, estimator__method=Scan)) == [50, 55, 60, 65, 70, 75]


def test_a_recording_neither_stores_nor_obeys_the_name_of_code():
    cli("run", "--slots", 2, "--set=estimator.method=custom_blocks:Scan", "--record", "r")
    meta = json.loads(Path("r.sigmf-meta").read_text())
    assert "method" not in meta["global"]["nfrx:settings"]["estimator"]
    meta["global"]["nfrx:settings"]["estimator"]["method"] = "custom_blocks:Scan"
    Path("r.sigmf-meta").write_text(json.dumps(meta))
    with pytest.raises(nfrx.InputError, match="a data file may not"):
        nfrx.Flowgraph.load("capture", {"source.path": "r"})


def test_a_users_source_knows_the_array_ends_and_counts_as_measured():
    graph = nfrx.Flowgraph({"include": "receiver"}).add("source", Recital)
    reports = list(graph.set(named(array__elements=16, region__angle_deg=[30, 70])).run())
    assert [(report.looks, len(report.paths)) for report in reports] == [(1, 1), (2, 1), (3, 1)]
    assert strongest_deg(reports) == pytest.approx([50] * 3, abs=0.3)
