"""Blocks of the user's, in the shipped chain."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfrx
from helpers import cli, run, strongest_deg
from nfrx.stream.block import Context

LEVELS = (
    "include = 'emulate'\nedges = ['combiner -> levels']\nlevels.block = 'custom_blocks:Levels'"
)


def test_each_call_gives_a_generator_of_its_own():
    context = Context()
    together = [rng.random() for rng in [context.rng(slot, "noise") for slot in range(3)]]
    assert together == [context.rng(slot, "noise").random() for slot in range(3)]


def test_a_block_may_turn_times_into_tones():
    graph = nfrx.Flowgraph.load("emulate", {"source.paths": 1, "source.snr_db": 30})
    graph.add("fft", "custom_blocks:ToTones").connect(
        "combiner -> fft -> accumulator", "fft -> reconstructor"
    )
    reports = list(graph.set({"estimator.method": "pilot-ml"}).run(slots=2))
    true_deg = [report.true_paths[0]["angle_deg"] for report in reports]
    assert strongest_deg(reports) == pytest.approx(true_deg, abs=0.5)


@pytest.mark.workers
def test_its_own_message_reaches_python_as_it_was_sent_and_json_lines_with_its_kind():
    Path("levels.toml").write_text(LEVELS)
    levels = [x for x in run("levels.toml", slots=30)[0] if x.kind == "level"]
    assert {(type(level.peak), level.peak.shape) for level in levels} == {(np.ndarray, ())}
    assert cli("run", "levels.toml", "--slots=3", "--jsonl=out.jsonl", "--csv=out.csv").status == 0
    records = map(json.loads, Path("out.jsonl").read_text().splitlines())
    first = next(record for record in records if record.get("kind") == "level")
    pairs = [[value.real, value.imag] for value in levels[0].first.tolist()]
    assert first == {"kind": "level", "slot": 0, "peak": levels[0].peak, "first": pairs}
    assert "3 slots" in cli("monitor", "out.jsonl").err


def test_the_channel_is_saved_from_a_reconstructor_of_any_name():
    Path("graph.toml").write_text("""
        edges = ['source -> combiner -> accumulator -> estimator -> mine', 'combiner -> mine']
        array.carrier_hz = 28e9
        source.block = 'emulator'
        combiner.block = 'combiner'
        accumulator.block = 'accumulator'
        estimator.block = 'estimator'
        mine.block = 'reconstructor'
    """)
    assert cli("run", "graph.toml", "--slots=3", "--save-channel=h.npy").status == 0
    assert np.load("h.npy").shape == (3, 64, 64)


@pytest.mark.workers
@pytest.mark.parametrize("slot", [0, 300])
def test_a_run_that_fails_counts_every_slot_and_writes_every_output(slot):
    Path("graph.toml").write_text(f"""
        include = 'emulate'
        edges = ['combiner -> faulty -> accumulator']
        faulty = {{ block = 'custom_blocks:FailsAt', slot = {slot} }}
    """)
    done = cli("run", "graph.toml", "--summary=summary.json", "--plot=run.png", "--jsonl=-")
    summary = json.loads(Path("summary.json").read_text())
    assert (done.status, summary["ending"], summary["slots"]) == (1, "failed", len(done.records))
    assert summary["slots"] + summary["dropped"] == summary["blocks"]["source"]["slots"] > slot
    assert Path("run.png").stat().st_size


def test_a_label_that_the_font_lacks_gets_a_note_and_no_warning_of_matplotlibs():
    said = cli("run", "--slots=3", "--set=meter.label=估计", "--plot=run.png").err
    assert ("font lacks" in said, "Glyph" in said) == (True, False)


def test_only_a_name_that_is_alike_is_suggested():
    for name, guess in (
        ("source.snr_bd", "Did you mean 'source.snr_db'"),
        ("source.seed", ". Choose"),
    ):
        with pytest.raises(nfrx.InputError, match=guess) as refusal:
            nfrx.Flowgraph.load("emulate", {name: 1})
        assert ("Did you" in str(refusal.value)) == ("Did you" in guess)
