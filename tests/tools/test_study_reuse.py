"""A trial is reused only while all that lies behind it is unchanged."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import ENV, ROOT, phases
from nfrx.tools.studies import Method, Scenario, Study, sweep

SCRIPT = """
import numpy as np
import helper
from nfrx.tools.studies import Method, Scenario, Study
from nfrx.tools.studies.keys import point_key

TRAINED = np.load("trained.npy")

class Mine:
    def __init__(self, array, region, paths):
        from lazy import factor
        self.weights = np.load("weights.npy") * TRAINED * helper.scale() * factor

methods = [Method("mine", Mine), Method("book", "p-somp", settings={"combiner.weights": "w.npy"})]
for point in Study("s", "snr_db", [0], [*methods, "ls"]).points():
    print(point_key(point))
"""


def keys():
    command = [sys.executable, "-B", "script.py"]
    return subprocess.check_output(command, env=ENV, text=True).split()


@pytest.mark.timeout(300)
def test_each_change_renews_the_points_that_it_may_touch_and_no_others():
    Path("script.py").write_text(SCRIPT)
    Path("helper.py").write_text("def scale(): return 1\n")
    Path("lazy.py").write_text("factor = 1\n")
    for name in ("trained", "weights", "w"):
        np.save(name, np.ones(3))
    changes = [
        (lambda: Path("unrelated.py").write_text("x = 1"), []),
        (lambda: Path("helper.py").write_text("def scale(): return 2\n"), [0]),
        (lambda: Path("lazy.py").write_text("factor = 2\n"), [0]),
        (lambda: np.save("trained", np.zeros(3)), [0]),
        (lambda: np.save("weights", np.zeros(3)), [0]),
        (lambda: np.save("w", np.zeros(3)), [1]),
    ]
    before = keys()
    for change, renewed in changes:
        change()
        after = keys()
        assert np.flatnonzero(np.not_equal(before, after)).tolist() == renewed
        before = after


def levels_db(path):
    with open(path) as file:
        return [row["nmse_db"] for row in csv.DictReader(file)]


def test_an_outdated_table_is_computed_anew_and_kept_beside_the_new_one(caplog):
    method = Method("book", "p-somp", settings={"combiner.weights": "w.npy"})
    study = Study("s", "snr_db", [10], [method], Scenario(paths=1))
    for seed, out in (0, "first"), (0, "out"), (1, "out"), (1, "second"):
        np.save("w.npy", phases(np.random.default_rng(seed)))
        sweep(study, 3, out, workers=1)
    assert levels_db("out/s.1.csv") == levels_db("first/s.csv") != levels_db("out/s.csv")
    assert levels_db("out/s.csv") == levels_db("second/s.csv")
    assert "the earlier table is now s.1.csv" in caplog.text


def test_the_folder_of_a_study_of_the_third_release_opens():
    shutil.copytree(ROOT / "tests/released/third/study", "out")
    earlier = Path("out/kept.csv").read_bytes()
    sweep(Study("kept", "snr_db", [0, 10], ["clkl-ml", "true-geometry"]), 3, "out", workers=1)
    assert Path("out/kept.1.csv").read_bytes() == earlier
    now, then = (np.array(levels_db(f"out/{name}.csv"), float) for name in ("kept", "kept.1"))
    assert now == pytest.approx(then, abs=0.05)  # a descent stops just short of its optimum
