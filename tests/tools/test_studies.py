import csv
import signal
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

import nfrx
from custom_blocks import Counter, Guess
from helpers import (
    BIN,
    MODE,
    all_gone,
    cli,
    covariance,
    finish,
    free_endpoint,
    lines_in,
    one_thread,
    phases,
    read_until,
    receive,
    some_of,
    start,
    stream,
    wait_until,
)
from nfrx.tools.cli.reproduce import _STUDIES
from nfrx.tools.studies import STUDIES, Method, Scenario, Study, engine, pools, sweep
from nfrx.tools.studies.figures import _label, draw, draw_for_paper
from nfrx.tools.studies.trials import Experiment

SMALL = Study("small", "snr_db", [0, 10], ["clkl-ml", "dl-omp", "true-geometry"])


def table(path):
    with open(path, newline="") as file:
        return [row | {"runtime_s": None} for row in csv.DictReader(file)]


@pytest.fixture(autouse=True)
def _blank_figures(monkeypatch):
    """Drawing takes longer than these few trials, so a test that reads a figure asks for it."""
    for name in () if MODE.is_thorough else ("draw", "draw_for_paper"):
        monkeypatch.setattr(engine, name, lambda study, rows, path: path.touch())


def test_every_study_writes_a_figure_and_a_tidy_table(monkeypatch):
    drawn = [study.name for study in STUDIES.values()]
    short = [replace(study, values=list(study.values)[:2]) for study in STUDIES.values()]
    if not MODE.is_thorough:
        short[1:] = [replace(study, values=study.values[:1]) for study in short[1:]]
        short[1:] = [  # these studies differ from the first only in their scenes
            replace(s, methods=s.methods[:2]) if s.methods == short[0].methods else s
            for s in short[1:]
        ]
        drawn = ["snr", "runtime", "convergence", "looks", "benchmark"]  # each kind of figure

    def draw_some(study, rows, path):
        return draw(study, rows, path) if study.name in drawn else path.touch()

    monkeypatch.setattr(engine, "draw", draw_some)
    sweep(short, trials=1, out="out")
    for study in short:
        rows = table(f"out/{study.name}.csv")
        assert len(rows) == len(study.values) * len(study.methods) * len(study.variants)
        assert all(
            np.isfinite(float(row["nmse_db"])) for row in rows if row["variant"] != "noise only"
        )
        assert study.name in _STUDIES
    assert all(Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG") for name in drawn)
    assert [row["published_nmse_db"] for row in table("out/snr.csv")[2:4]] == ["10.19", "5.76"]


@pytest.mark.workers
def test_results_depend_neither_on_workers_nor_on_a_cluster():
    with pytest.MonkeyPatch.context() as patch:
        if not MODE.is_thorough:
            patch.setattr(pools, "_local_pool", one_thread)
        sweep(SMALL, 10, "one", workers=1)
    sweep(SMALL, 10, "two", workers=2)
    address, quiet = free_endpoint(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    subprocess.Popen([BIN / "dask", "scheduler", "--host", address, *local], **quiet)
    command = BIN / "dask", "worker", address, "--host", "127.0.0.1", "--no-nanny", *local
    worker = subprocess.Popen(command, **quiet)
    sweep(SMALL, 10, "cluster", scheduler=address)
    assert table("one/small.csv") == table("two/small.csv") == table("cluster/small.csv")

    process = start("reproduce", "snr", "--trials", 20, "--scheduler", address)
    wait_until(lambda: lines_in("results/points.jsonl"))
    worker.kill()
    read_until(process.stderr, "waiting for a worker")


def test_an_interrupted_run_resumes_and_other_results_are_not_overwritten():
    arguments = "reproduce", "snapshots", "--trials", 4, "--out", "out"
    process = start(*arguments, "--workers", 1)
    wait_until(lambda: lines_in("out/points.jsonl") >= 3)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert "resumes" in finish(process).err
    wait_until(lambda: all_gone(children))
    kept = Path("out/points.jsonl").read_text()
    assert "reusing" in cli(*arguments).err
    assert Path("out/points.jsonl").read_text().startswith(kept)
    assert lines_in("out/points.jsonl") - 1 == len(table("out/snapshots.csv")) == 32
    with pytest.raises(nfrx.InputError, match="--force"):
        sweep(STUDIES["snapshots"], 4, "out", seed=1)


def test_points_are_reused_only_while_nothing_behind_them_changes(caplog):
    def reuses(angle_deg, **options):
        caplog.clear()
        method = Method("guess", partial(Guess, angle_deg=angle_deg))
        sweep(Study(f"at {angle_deg}", "snr_db", [0], [method]), 2, "out", workers=1, **options)
        return "reusing 1 of 1" in caplog.text

    assert [reuses(90), reuses(90), reuses(40), reuses(90, force=True)] == [
        False,
        True,
        False,
        False,
    ]


def test_a_capture_with_its_truth_is_a_study(monkeypatch):
    monkeypatch.setattr(engine, "draw", draw)
    np.save("x.npy", stream())
    Path("truth.csv").write_text(
        "slot,angle_deg,range_m\n" + "".join(f"{n},{50 + 5 * n},2\n" for n in range(6))
    )
    given = "--capture", "x.npy", "--set=source.layout=channel-time", "--set=array.carrier_hz=28e9"
    assert cli("reproduce", "measured", *given).status == 2
    assert (
        cli("reproduce", "measured", *given, "--truth", "truth.csv", "--trials", some_of(6)).status
        == 0
    )
    row = table("results/measured.csv")[5]
    assert (row["method"], row["value"], row["within_1_deg_rate"]) == ("clkl-ml auto", "8", "1")
    assert float(row["range_median_percent"]) < 3


def test_each_trial_of_traced_channels_takes_the_next_drop():
    h = stream(3).reshape(64, 3, 64).swapaxes(0, 1)
    np.savez("h.npz", H=h, carrier_hz=28e9, offset_hz=1e6 * np.arange(64))
    experiment = Experiment(Scenario(channels="h.npz", tones=64), Method("p-somp"))
    channels = [outcome.channel for [outcome] in experiment.trials(0, range(3))]
    np.testing.assert_allclose(channels / np.array(channels)[:, :1, :1], h / h[:, :1, :1], 1e-4)


def test_users_can_sweep_their_own_methods(monkeypatch):
    monkeypatch.setattr(engine, "draw", draw)  # with a name that is no valid mathtext
    study = Study("mine", "pilots", ["gaussian", "qpsk"], [Method("=guess $\x1b", Guess), "p-somp"])
    rows = sweep(study, 5, "out")["mine"]
    assert rows[2]["nmse_db"] < -3 < 0 < rows[0]["nmse_db"]
    assert table("out/mine.csv")[0]["method"] == r"'=guess $\x1b"


def test_a_method_that_takes_looks_is_given_the_windows_oldest_first():
    given = []

    class Keeper(Guess):
        takes_looks = True

        def estimate(self, covariance, combiner, snapshots):
            given.append((covariance, combiner, snapshots))
            return super().estimate(covariance, combiner, snapshots)

    w = np.array([phases(np.random.default_rng(n // 2)) for n in range(6)])
    y = w.conj().mT @ stream().reshape(64, 6, 64).swapaxes(0, 1)
    results = receive(y, source__weights=w, estimator__method=Keeper, accumulator__window=4)
    assert [result.looks for result in results] == [1, 2, 3, 4, 4, 4]
    for seen, wanted in zip(given[-1], (covariance(y[2:]), w[2:], 64), strict=True):
        np.testing.assert_allclose(seen, wanted)


def test_a_method_with_one_look_is_labelled_and_has_the_bound_of_one(monkeypatch):
    monkeypatch.setattr(engine, "draw_for_paper", draw_for_paper)
    methods = ["pilot-ml", Method("several", Counter), Method("lone", Guess)]
    rows = sweep(
        Study("fair", "snr_db", [10], methods, Scenario(looks=4, tones=64)), 2, "out", workers=1
    )
    assert [(row["input"], row["looks"]) for row in table("out/fair.csv")] == [
        ("Y", "4"),
        ("R", "4"),
        ("R", "1"),
    ]
    ours, several, lone = (row["bound_nmse_db"] for row in rows["fair"])
    assert ours == several < lone - 4
    assert [_label(rows["fair"], name) for name in ("several", "lone")] == [
        "several",
        "lone (1 look)",
    ]
    assert b"/FontFile2" in Path("out/fair.pdf").read_bytes()


def test_a_study_grows_by_what_is_new_and_ends_as_if_it_had_run_at_once(caplog):
    tracked = Method("tracked", "clkl-ml", track=True)
    small = Study("grown", "snr_db", [0], ["clkl-ml", tracked])
    large = replace(small, values=[0, 10], methods=[*small.methods, "p-somp"])
    sweep(small, 3, "grown", workers=1)
    sweep(large, 5, "grown", workers=1)
    assert "6 of 30 trials" in caplog.text
    sweep(large, 5, "whole", workers=1)
    assert table("grown/grown.csv") == table("whole/grown.csv")
    with pytest.raises(nfrx.InputError, match="--force"):
        sweep(small, 3, "grown")
