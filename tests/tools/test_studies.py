import csv
import signal
import subprocess
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
import pytest

import nfrx
from custom_blocks import Guess
from helpers import (
    BIN,
    all_gone,
    cli,
    finish,
    free_endpoint,
    lines_in,
    read_until,
    start,
    stream,
    wait_until,
)
from nfrx.tools.cli.reproduce import _STUDIES
from nfrx.tools.studies import STUDIES, Method, Scenario, Study, sweep
from nfrx.tools.studies.trials import Bench

SMALL = Study("small", "snr_db", [0, 10], ["clkl-ml", "dl-omp", "true-geometry"])


def table(path):
    with open(path, newline="") as file:
        return [row | {"runtime_s": None} for row in csv.DictReader(file)]


def test_every_study_writes_a_figure_and_a_tidy_table():
    short = [replace(study, values=list(study.values)[:2]) for study in STUDIES.values()]
    sweep(short, trials=1, out="out")
    for study in short:
        rows = table(f"out/{study.name}.csv")
        assert len(rows) == 2 * len(study.methods) * len(study.variants)
        assert all(
            np.isfinite(float(row["nmse_db"])) for row in rows if row["variant"] != "noise only"
        )
        assert Path(f"out/{study.name}.png").read_bytes().startswith(b"\x89PNG")
        assert study.name in _STUDIES
    assert [row["published_nmse_db"] for row in table("out/snr.csv")[2:4]] == ["10.19", "5.76"]


def test_results_depend_neither_on_workers_nor_on_a_cluster():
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
    process = start(*arguments)
    wait_until(lambda: lines_in("out/points.jsonl") >= 3)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert "resumes" in finish(process).err
    wait_until(lambda: all_gone(children))
    kept = Path("out/points.jsonl").read_text()
    assert "reusing" in cli(*arguments).err
    assert Path("out/points.jsonl").read_text().startswith(kept)
    assert lines_in("out/points.jsonl") == len(table("out/snapshots.csv")) == 32
    with pytest.raises(nfrx.InputError, match="--force"):
        sweep(STUDIES["snapshots"], 5, "out")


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


def test_a_capture_with_its_truth_is_a_study():
    np.save("x.npy", stream())
    Path("truth.csv").write_text(
        "slot,angle_deg,range_m\n" + "".join(f"{n},{50 + 5 * n},2\n" for n in range(6))
    )
    given = "--capture", "x.npy", "--set=source.layout=channel-time", "--set=array.carrier_hz=28e9"
    assert cli("reproduce", "measured", *given).status == 2
    assert cli("reproduce", "measured", *given, "--truth", "truth.csv", "--trials", 6).status == 0
    row = table("results/measured.csv")[5]
    assert (row["method"], row["value"], row["within_1_deg_rate"]) == ("clkl-ml auto", "8", "1")
    assert float(row["range_median_percent"]) < 3


def test_each_trial_of_traced_channels_takes_the_next_drop():
    h = stream(3).reshape(64, 3, 64).swapaxes(0, 1)
    np.savez("h.npz", H=h, carrier_hz=28e9, offset_hz=1e6 * np.arange(64))
    bench = Bench(Scenario(channels="h.npz", tones=64), Method("p-somp"))
    channels = [outcome.channel for [outcome] in islice(bench.trials(0), 3)]
    np.testing.assert_allclose(channels / np.array(channels)[:, :1, :1], h / h[:, :1, :1], 1e-4)


def test_users_can_sweep_their_own_methods():
    study = Study("mine", "pilots", ["gaussian", "qpsk"], [Method("=guess $", Guess), "p-somp"])
    rows = sweep(study, 5, "out")["mine"]
    assert rows[2]["nmse_db"] < -3 < 0 < rows[0]["nmse_db"]
    assert table("out/mine.csv")[0]["method"] == "'=guess $"
