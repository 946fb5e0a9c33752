from dataclasses import replace

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, REGION, slot
from nfrx.tools.studies.catalogue import LOOP, MOVING
from nfrx.tools.studies.scores import score_point


def test_ids_last_through_motion_births_deaths_and_silence():
    rng = np.random.default_rng(0)
    tracker, ids = nfrx.Tracker(nfrx.make_estimator("clkl-ml", ARRAY, REGION, "auto")), {}
    for n in range(150):
        angles = {
            "old": 50 - 0.02 * n,
            "dying": 40 if n < 100 else None,
            "born": 28 if n >= 50 else None,
        }
        alive = {name: angle for name, angle in angles.items() if angle}
        seen = slot(rng, list(alive.values()), [3] * len(alive), snr_db=15)
        fit = tracker.update(seen.r * (n != 70), seen.w, 64)
        if n == 70:
            assert len(fit.id) == 0
            continue
        for name, angle in alive.items():
            nearest = np.abs(fit.angle_deg - angle).argmin()
            assert fit.angle_deg[nearest] == pytest.approx(angle, abs=0.3)
            ids.setdefault(name, set()).add(fit.id[nearest])
    assert sorted(map(len, ids.values())) == [1, 1, 1]
    assert len(set.union(*ids.values())) == 3
    assert len(fit.id) == 2


def loop(method=LOOP, **changes):
    return score_point(replace(MOVING, **changes), method, trials=50, seed=1, descent=False)


@pytest.mark.parametrize(("snr_db", "target_db"), [(10, -22.3), (0, -12.5)])
def test_the_closed_loop_nears_a_full_array(snr_db, target_db):
    exact = loop(snr_db=snr_db)["nmse_db"]
    assert exact < target_db
    assert loop(replace(LOOP, phase_bits=4), snr_db=snr_db)["nmse_db"] < exact + 0.5


def test_the_closed_loop_finds_a_new_path():
    assert loop(replace(LOOP, count_paths=True), birth=True)["found_rate"] >= 0.9
