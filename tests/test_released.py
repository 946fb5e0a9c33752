"""Both promises to users, on files that each release wrote and on code written for it."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import nfrx
from helpers import cli, records_in, run, strongest, untimed
from nfrx.captures.tables.loading import load_calibration

RELEASED = Path(__file__).with_name("released")


def column(report, key):
    return [path[key] for path in report["paths"]]


@pytest.mark.parametrize("name", ["input", "chains", "windowed"])
def test_old_recordings_replay_with_the_defaults_of_their_time(name):
    now = untimed(run("capture", {"source.path": RELEASED / name})[0])
    for old, new in zip(records_in(RELEASED / f"{name}.jsonl"), now, strict=True):
        assert old.keys() - new.keys() == {"latency_s"}
        assert (new["slot"], new["reference"], new["looks"]) == (old["slot"], old["reference"], 1)
        assert column(new, "angle_deg") == pytest.approx(column(old, "angle_deg"), abs=0.1)
        assert new["nmse_db"] == pytest.approx(old["nmse_db"], abs=0.1)
        assert new["residual_db"] == pytest.approx(old["residual_db"], abs=0.2)


def test_an_old_calibration_opens_whole():
    gains, noise = load_calibration(RELEASED / "calibration.npz")
    stored = np.load(RELEASED / "calibration.npz")
    np.testing.assert_array_equal(gains, stored["gains"])
    np.testing.assert_allclose(noise, stored["noise_covariance"], atol=1e-4)


@pytest.mark.parametrize("name", ["tones", "panel"])
def test_recordings_of_the_second_release_replay_as_they_did(name):
    now = untimed(run("capture", {"source.path": RELEASED / "second" / name})[0])
    for old, new in zip(records_in(RELEASED / "second" / f"{name}.jsonl"), now, strict=True):
        assert old.keys() - new.keys() == {"latency_s"}
        assert old["paths"][0].keys() <= new["paths"][0].keys()
        assert (new["slot"], new["looks"]) == (old["slot"], old["looks"])
        apart_deg = np.subtract(column(new, "angle_deg"), column(old, "angle_deg"))
        assert (np.abs(apart_deg) < column(old, "angle_std_deg")).all()
        assert new["nmse_db"] == pytest.approx(old["nmse_db"], abs=0.2)


def test_a_graph_of_the_second_release_still_shares_its_reconstructor():
    second = RELEASED / "second"
    reports = run(second / "shared.toml", {"source.path": second / "drops.npz"})[0]
    assert [report.nmse_db < -15 for report in reports] == [True] * 8


@pytest.mark.parametrize("name", ["walk", "sweep"])
def test_recordings_of_the_third_release_replay_as_they_did(name):
    now = untimed(run("capture", {"source.path": RELEASED / "third" / name})[0])
    for old, new in zip(records_in(RELEASED / "third" / f"{name}.jsonl"), now, strict=True):
        assert old.keys() - new.keys() == {"latency_s"}
        assert (new["slot"], new["looks"]) == (old["slot"], old["looks"])
    ours, theirs = strongest([new, old])
    assert ours.keys() == theirs.keys()
    assert abs(ours["angle_deg"] - theirs["angle_deg"]) < theirs["angle_std_deg"]
    assert new["residual_db"] == pytest.approx(old["residual_db"], abs=0.2)


def test_a_saved_run_of_the_third_release_gives_its_table_with_the_columns_in_their_places():
    assert cli("monitor", RELEASED / "third" / "walk.jsonl", "--csv", "now.csv").status == 0
    old, now = (Path(x).read_text().splitlines() for x in (RELEASED / "third/walk.csv", "now.csv"))
    assert [row[: len(was)] for was, row in zip(old, now, strict=True)] == old


@pytest.mark.parametrize("script", ["script.py", "second/script.py", "third/script.py"])
def test_an_old_script_runs(script):
    assert isinstance(runpy.run_path(str(RELEASED / script))["fit"], nfrx.Fit)


@pytest.mark.parametrize(
    "tones", [[], ["--set=source.tone_spacing_hz=1e5"]], ids=["times", "tones"]
)
def test_old_blocks_run_in_an_old_graph(tones):
    source = f"--set=source.path={RELEASED / 'input'}"
    done = cli("run", RELEASED / "limited.toml", source, *tones, "--jsonl", "-")
    assert [report["estimator"] for report in done.records] == ["clkl-ml", "scan"] * 6
    for ours, theirs in zip(done.records[::2], done.records[1::2], strict=True):
        apart_deg = np.subtract(column(ours, "angle_deg"), column(theirs, "angle_deg"))
        assert np.abs(apart_deg).min() < 7  # the beam is this wide
