import math
from dataclasses import replace

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, REGION, long_case, score_point, slot, spherical
from nfrx.estimators.ml.clkl_ml import fresh_effort
from nfrx.estimators.ml.pools import Slot
from nfrx.kernels.solution import Solution
from nfrx.tools.studies import Method, Scenario

LMMSE = Method("clkl-ml", reconstruction="lmmse")
AUTO = replace(LMMSE, count_paths=True)


def score(method="clkl-ml", trials=400, **scenario):
    method = Method(method) if isinstance(method, str) else method
    return score_point(Scenario(**scenario), method, trials, seed=1)


@pytest.mark.parametrize(
    ("scenario", "gap_db"),
    [({"snr_db": snr_db}, 0.4) for snr_db in (0, 10, 20, 40)]
    + [({"elements": elements}, 0.5) for elements in (32, 256)]
    + [({"chains": chains}, 0.5) for chains in (12, 16)]
    + [({"paths": paths}, 0.5) for paths in (1, 4)]
    + [({"angle_deg": (10, 170)}, 0.5), ({"far_rayleigh": 1e4}, 0.5)],
    ids=str,
)
def test_ls_is_nearly_as_good_as_on_the_true_geometry(scenario, gap_db):
    assert score(**scenario)["nmse_db"] - score("true-geometry", **scenario)["nmse_db"] < gap_db


def test_angles_reach_the_bound_and_error_bars_are_honest():
    row = score(trials=1000)
    assert row["angle_median_deg"] < 0.06
    assert 0.90 < row["within_2_std_rate"] < 0.99


def test_error_bars_are_the_bound_at_the_fit():
    seen = slot(np.random.default_rng(0), [30, 50], [2, 4])
    fit = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 2).estimate(seen.r, seen.w, 64)
    paths = fit.angle_deg, fit.range_m, fit.power
    bound = nfrx.crb(ARRAY, seen.w, *paths, fit.noise_power, 64, model="exact")
    np.testing.assert_allclose([fit.angle_std_deg, fit.range_std_m], bound, rtol=1e-6)


def test_the_count_is_found():
    row = score(AUTO, trials=1000)
    assert row["count_right_rate"] >= 0.9
    assert row["nmse_db"] < -12.7
    assert score(AUTO, paths=0, trials=1000)["count_right_rate"] >= 0.98
    assert max(score(AUTO, snr_db=snr_db)["nmse_db"] for snr_db in (-15, -10, -5)) < 0.3
    assert score(AUTO, snr_db=20, path_power_db=(0, -10, -20))["nmse_db"] < -22


@pytest.mark.parametrize(
    ("snr_db", "ls_db", "lmmse_db"), [(10, -10, -14.5), long_case(20, -19.5, -24)]
)
def test_coherent_echoes(snr_db, ls_db, lmmse_db):
    assert score(trials=200, snr_db=snr_db, correlation=1)["nmse_db"] < ls_db
    assert score(LMMSE, trials=200, snr_db=snr_db, correlation=1)["nmse_db"] < lmmse_db


def test_model_error_keeps_imperfections_from_becoming_paths():
    ripple = 0.3 * np.cos(0.7 * np.arange(64))[:, None]  # in the gains, which makes two ghosts
    rng, counts = np.random.default_rng(0), {-math.inf: [], -10: []}
    for model_error_db, found in counts.items():
        estimator = nfrx.make_estimator(
            "clkl-ml", ARRAY, REGION, "auto", model_error_db=model_error_db
        )
        for _ in range(10):
            looks = [slot(rng, [40], [3], 30) for _ in range(8)]
            w = np.array([seen.w for seen in looks])
            y = w.conj().mT @ ((1 + ripple) * [seen.x for seen in looks])
            found.append(len(estimator.estimate(y @ y.conj().mT / 64, w, 64).power))
    assert np.mean(counts[-10]) < 1.2 < 1.8 < np.mean(counts[-math.inf])


def test_a_dead_chain_is_left_out():
    seen = slot(np.random.default_rng(0), [30, 50], [2, 4], snr_db=30)
    seen.y[2] = 0
    estimator = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 2)
    fit = estimator.estimate(seen.y @ seen.y.conj().T / 64, seen.w, 64)
    assert fit.angle_deg == pytest.approx([30, 50], abs=0.02)
    assert nfrx.nmse_db(nfrx.reconstruct(ARRAY, fit, seen.y, seen.w), seen.h) < -30


def test_an_estimate_depends_on_its_arguments_alone():
    rng, estimator = np.random.default_rng(0), nfrx.make_estimator("clkl-ml", ARRAY, REGION, 1)
    first, second = slot(rng, [30], [2]), slot(rng, [50], [2])
    estimator.estimate(first.r, first.w, 64)
    first.w[:] = second.w  # the same buffer, refilled
    alone = nfrx.make_estimator("clkl-ml", ARRAY, REGION, 1).estimate(second.r, second.w, 64)
    assert estimator.estimate(second.r, first.w, 64).angle_deg == alone.angle_deg


def test_a_plane_wave_has_an_infinite_range():
    seen, region = slot(np.random.default_rng(0), [90], [2]), nfrx.Region((10, 170), (1, math.inf))
    diverging = seen.w.conj().T @ spherical([80], [20]).conj()  # curved the wrong way
    covariance = diverging @ diverging.conj().T + 0.01 * seen.w.conj().T @ seen.w
    fit = nfrx.make_estimator("clkl-ml", ARRAY, region, 1).estimate(covariance, seen.w, 64)
    assert (fit.angle_deg[0], fit.range_m[0]) == (pytest.approx(100, abs=0.1), math.inf)


def test_a_covariance_must_be_one():
    seen = slot(np.random.default_rng(0), [30], [2])
    with pytest.raises(ValueError, match="Hermitian"):
        nfrx.make_estimator("clkl-ml", ARRAY, REGION).estimate(seen.y @ seen.y.T, seen.w, 64)


def test_a_wrong_first_pick_is_taken_back():
    """On a large array, some point of the whole view often fits three sources better than any."""
    array, rng = nfrx.Array.ula(256, 28e9), np.random.default_rng(0)
    estimator, misled = nfrx.make_estimator("clkl-ml", array, nfrx.Region(), "auto"), 0
    for _ in range(30):
        steering = array.steering(rng.uniform(15, 165, 3), rng.uniform(20, 300, 3))
        w = np.exp(2j * np.pi * rng.random((256, 8)))
        r = w.conj().T @ (steering @ steering.conj().T / 3 + 0.1 * np.eye(256)) @ w
        pool = estimator.pool([Slot(0, estimator.observe(r, w, 64))])
        found = estimator.search(
            pool, Solution.empty(pool.still), fresh_effort(pool, estimator.rules)
        )
        misled += found.statistics.misfit
    assert misled <= 3  # it is 10 with no backtracking
