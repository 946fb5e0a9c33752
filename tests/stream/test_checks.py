"""A graph is refused whole, with one helpful message, before anything starts."""

from pathlib import Path

import pytest

import nfrx
from custom_blocks import Count, Echo, Work


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"source.snr": 3}, "Did you mean 'source.snr_db'"),
        ({"sorce.snr_db": 3}, "Did you mean 'source'"),
        ({"snr_db": 3}, "BLOCK.KEY"),
        ({"source.snr_db": "loud"}, "source.snr_db cannot be 'loud': it should be a valid number"),
        ({"source.snr_db": float("nan")}, "source.snr_db"),
        ({"source.paths": True}, "source.paths cannot be True"),
        ({"source.snapshots": 70_000}, "65,536"),
        ({"source.snapshots": 65_536, "array.elements": 256}, "64 MiB"),
        ({"source.drift_deg": 1}, "moving scene"),
        ({"combiner.mode": "steer"}, "'fixed', 'random' or 'steered'"),
        ({"combiner.rf_chains": 3}, "3 paths need at least 4 RF chains"),
        ({"array.elements": 4, "combiner.rf_chains": 8}, "fewer than the 8 RF chains"),
        ({"array.spacing_m": 535}, "check the array's units"),
        ({"estimator.method": "music"}, "Did you mean 'music-tri'"),
        ({"estimator.method": "clkl", "estimator.track": True}, "clkl-ml only"),
        ({"estimator.paths": 0}, "greater than or equal to 1 or be 'auto'"),
        ({"region.angle_deg": "20,60"}, r"\[20, 60\]"),
        (
            {
                f"endpoints.{edge}": "tcp://127.0.0.1:9"
                for edge in ("source -> meter", "estimator -> meter")
            },
            "give each output its own",
        ),
        ({"meter.block": "metre"}, "Did you mean 'meter'"),
        ({"meter.block": "nowhere:Thing"}, "cannot load"),
        ({"meter.block": "pathlib:Path"}, "not a block"),
        ({"endpoints.accumulator -> estimator": "localhost:1"}, "tcp://HOST:PORT"),
    ],
    ids=str,
)
def test_bad_settings(settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        nfrx.Flowgraph.load("emulate", settings)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([], "work.tick is not connected"),
        (["count -> work", "other -> work"], "work.tick is driven twice"),
        (["count -> wrok"], "Did you mean 'work'"),
        (["count.tock -> work"], "Did you mean 'tick'"),
        (["count -> work -> work"], "work sends number, and work takes tick"),
        (["count work"], "cannot read the edge"),
    ],
)
def test_bad_edges(edges, message):
    graph = nfrx.Flowgraph().add("count", Count).add("other", Count).add("work", Work)
    with pytest.raises(nfrx.InputError, match=message):
        graph.connect(*edges).check()


def test_a_cycle_needs_a_lag():
    graph = nfrx.Flowgraph().add("count", Count).add("echo", Echo, lag=0).add("work", Work)
    with pytest.raises(nfrx.InputError, match=r"cycle .* has no lag"):
        graph.connect("count -> echo -> work -> echo").check()


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ({"slots": -1}, {}, "run.slots"),
        ({"only": ["estimator"]}, {}, "accumulator.covariance -> estimator.covariance"),
        ({}, {"run.placement": [["estimater"]]}, "Did you mean 'estimator'"),
    ],
)
def test_bad_runs(arguments, settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        nfrx.Flowgraph.load("emulate", settings).run(**arguments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_as_people_save_it(encoding, newline):
    text = 'include = "emulate"\n# 20° off\n[source]\nsnr_db = 7\npilots = "QPSK"\n'
    Path("graph.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    source = nfrx.Flowgraph.load("graph.toml").check().blocks["source"]
    assert (source.snr_db, source.pilots) == (7, "qpsk")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"[source\n", "not valid TOML.*line 1"),
        (b"# caf\xe9\n", "line 1: this is not UTF-8"),
        (b'include = "graph.toml"', "circle"),
        (b'include = "emulat"', "Did you mean 'emulate'"),
        (b"snr_db = 3", "not a table"),
        (b'include = "receiver"', "no source"),
    ],
)
def test_bad_files(content, message):
    Path("graph.toml").write_bytes(content)
    with pytest.raises(nfrx.InputError, match=message):
        nfrx.Flowgraph.load("graph.toml")
