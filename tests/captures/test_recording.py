from pathlib import Path

import numpy as np
import psutil
import pytest
import sigmf

import nfrx
from helpers import all_gone, cli, gaussian, paths_of, run, start, stream, wait_until
from nfrx.captures.formats.files import open_capture


def test_a_recording_is_valid_and_replays_its_run():
    np.save("gains.npy", 1 + 0.3 * gaussian(np.random.default_rng(0), 64))
    sets = "--set=array.calibration=gains.npy", "--set=region.range_m=[1, inf]"
    sinks = "--record", "input", "--save-combined", "chains.sigmf-meta", "--save-channel", "h.npy"
    made = cli("run", "closed-loop", "--slots", 30, "--seed", 4, *sets, *sinks, "--jsonl", "-")
    Path("gains.npy").unlink()
    for name, channels in (("input", 64), ("chains", 8)):
        recording = sigmf.fromfile(f"{name}.sigmf-meta")
        recording.validate()
        assert recording.read_samples().shape == (30 * 64, channels)
        assert paths_of(run("capture", {"source.path": name})[0]) == paths_of(made.records)
    x = sigmf.fromfile("input.sigmf-meta").read_samples().reshape(30, 64, 64).swapaxes(1, 2)
    y = sigmf.fromfile("chains.sigmf-meta").read_samples().reshape(30, 64, 8).swapaxes(1, 2)
    np.testing.assert_allclose(np.load("chains.weights.npy").conj().mT @ x, y, atol=1e-4)
    assert nfrx.nmse_db(np.load("h.npy"), x) == pytest.approx(-10, abs=1)


def test_skipped_slots_stay_gaps_and_a_fixed_combiner_is_saved_once():
    x = stream()
    x[0, [0, 200]] = np.nan
    np.save("x.npy", x)
    sets = "source.layout=channel-time", "array.carrier_hz=28e9", "combiner.mode=fixed"
    made = cli(
        "replay",
        "x.npy",
        *(f"--set={s}" for s in sets),
        "--record",
        "r",
        "--save-combined",
        "c",
        "--jsonl",
        "-",
    )
    sigmf.fromfile("r.sigmf-meta").validate()
    again = run("capture", {"source.path": "r"})[0]
    assert [report.slot for report in again] == [1, 2, 4, 5]
    assert paths_of(again) == paths_of(made.records)
    assert np.load("c.weights.npy").shape == (1, 64, 8)


def test_nothing_is_overwritten_without_force_and_an_input_never():
    Path("r.sigmf-data").write_text("precious")
    refused = cli("run", "--slots", 2, "--record", "r", "--jsonl", "out.jsonl")
    assert (refused.status, "--force" in refused.err) == (2, True)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [
        ("r.sigmf-data", "precious")
    ]
    assert cli("run", "--slots", 2, "--record", "r", "--force").status == 0
    assert "is an input" in cli("replay", "r.sigmf-meta", "--record", "r", "--force").err
    assert Path("r.sigmf-data").stat().st_size == 2 * 64 * 64 * 8


def test_a_killed_recording_replays_to_its_last_whole_slot():
    process = start(
        "run", "--slots", 0, "--set=source.rate_hz=200", "--record", "r", "--save-combined", "c"
    )
    data = Path("r.sigmf-data")
    wait_until(lambda: data.exists() and data.stat().st_size > 20 * 32_768)
    children = psutil.Process(process.pid).children()
    for victim in (*children, process):
        victim.kill()
    wait_until(lambda: all_gone(children))
    whole = data.stat().st_size // 32_768
    data.write_bytes(data.read_bytes()[: whole * 32_768] + bytes(1001))
    reports, summary = run("capture", {"source.path": data})
    assert len(reports) == whole
    assert summary["warnings"].items() >= {"cut_files": 1, "partial_slots": 1}.items()
    assert open_capture([Path("c")]).weights(0).shape == (64, 8)
