import math

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, POSITIONS_M, REGION, long_case, score_point, slot
from nfrx.estimators import METHODS
from nfrx.tools.studies import Method, Scenario
from nfrx.tools.studies.catalogue import STUDIES

WITHOUT_PILOTS = sorted(METHODS.keys() - {"pilot-ml", "ls"})  # ls finds no paths
every_method = pytest.mark.parametrize("method", WITHOUT_PILOTS)

# Degrees, and the share of the range. clkl's unnormalised score is biased even without noise.
RESOLUTION = {
    "clkl-ml": (1e-3, 1e-3),
    "clkl": (1.0, 0.6),
    "p-somp": (0.4, 0.3),
    "dl-omp": (0.05, 0.03),
    "music-tri": (0.05, 0.03),
    "dfrft-nomp": (0.2, 0.03),  # a chirp lacks the cubic term
    "bf-somp": (0.4, 0.3),
}


def fit(method, x, w, paths=3, array=ARRAY):
    estimator = nfrx.make_estimator(method, array, REGION, paths=paths)
    if hasattr(estimator, "estimate_from_array"):
        return estimator.estimate_from_array(x, w)
    y = w.conj().T @ x
    return estimator.estimate(y @ y.conj().T / x.shape[1], w, snapshots=x.shape[1])


def three_paths(**changes):
    return slot(np.random.default_rng(3), [28, 41, 55], [1.5, 6, 3], **changes)


@every_method
@pytest.mark.parametrize(("angle_deg", "range_m"), [(52.3, 1.4), (41.7, 1.9)])
def test_one_clean_path_is_found(method, angle_deg, range_m):
    seen = slot(np.random.default_rng(0), [angle_deg], [range_m], snr_db=math.inf, chains=16)
    found = fit(method, seen.x, seen.w, paths=1)
    assert found.angle_deg == pytest.approx([angle_deg], abs=RESOLUTION[method][0])
    assert found.range_m == pytest.approx([range_m], rel=RESOLUTION[method][1])


@pytest.mark.parametrize("method", sorted({*WITHOUT_PILOTS} - {"clkl"}))
def test_elements_may_be_uneven_shuffled_and_miscalibrated(method):
    rng = np.random.default_rng(1)
    positions_m = POSITIONS_M + np.pad(rng.uniform(-1e-3, 1e-3, 62), 1)
    positions_m, gains = rng.permutation(positions_m), np.exp(2j * np.pi * rng.random(64))
    seen = slot(rng, [47], [1.5], snr_db=40, chains=16, positions_m=positions_m)
    array = nfrx.Array(positions_m, 28e9, gains=gains)
    found = fit(method, gains[:, None] * seen.x, seen.w, 1, array)
    assert found.angle_deg == pytest.approx([47], abs=0.4)


@every_method
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_changes_only_the_powers(method, scale):
    seen = three_paths()
    plain, scaled = fit(method, seen.x, seen.w), fit(method, scale * seen.x, seen.w)
    assert (np.diff(plain.angle_deg) >= 0).all()
    assert scaled.angle_deg == pytest.approx(plain.angle_deg, abs=1e-6)
    assert scaled.power / scale**2 == pytest.approx(plain.power, rel=1e-4)


@every_method
@pytest.mark.parametrize(
    "case", ["one snapshot", "no noise", "equal columns", "zeros", "one column"]
)
def test_singular_input_gives_finite_answers(method, case):
    seen = three_paths(snapshots=1 if case == "one snapshot" else 64)
    x = {"no noise": seen.h, "zeros": 0 * seen.x}.get(case, seen.x)
    seen.w[:, 1 : {"equal columns": 2, "one column": 8}.get(case, 1)] = seen.w[:, :1]
    found = fit(method, x, seen.w)
    assert len(found.power) == 3
    assert np.isfinite([*found.angle_deg, *found.range_m, *found.power, found.noise_power]).all()
    for way in ("ls", "lmmse"):
        assert np.isfinite(nfrx.reconstruct(ARRAY, found, seen.w.conj().T @ x, seen.w, way)).all()


@every_method
def test_bad_input_is_named(method):
    seen = three_paths()
    with pytest.raises(ValueError, match="8 paths need at least 9 RF chains"):
        fit(method, seen.x, seen.w, paths=8)
    with pytest.raises(ValueError, match="shape"):
        fit(method, seen.x[:60], seen.w[:60])
    seen.x[3, 3] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        fit(method, seen.x, seen.w)


@pytest.mark.parametrize("method", sorted({*WITHOUT_PILOTS} - {"clkl-ml"}))
def test_the_papers_methods_say_that_they_need_a_line(method):
    with pytest.raises(ValueError, match=r"on a line only.*use clkl-ml"):
        nfrx.make_estimator(method, nfrx.Array.upa(8, 8, 28e9), nfrx.Region())


def test_names_and_options_are_checked():
    with pytest.raises(ValueError, match="Did you mean 'clkl-ml'"):
        nfrx.make_estimator("clkl_ml", ARRAY, REGION)
    with pytest.raises(ValueError, match="unknown clkl option 'scna'"):
        nfrx.make_estimator("clkl", ARRAY, REGION, scna=False)
    with pytest.raises(ValueError, match="cannot count paths"):
        nfrx.make_estimator("p-somp", ARRAY, REGION, paths="auto")
    huge = nfrx.Array.ula(4096, 28e9)
    with pytest.raises(ValueError, match="past the limit"):
        nfrx.make_estimator("clkl-ml", huge, nfrx.Region.whole_view(huge))


@pytest.mark.parametrize("method", ["p-somp", "dl-omp", "music-tri", "dfrft-nomp", "bf-somp"])
@pytest.mark.parametrize("snr_db", [0, 10, 25])
def test_baselines_do_at_least_as_well_as_published(method, snr_db):
    published = STUDIES["snr"].published["nmse_db"][method][(snr_db + 15) // 5]
    row = score_point(Scenario(snr_db), Method(method), trials=60, seed=1)
    assert row["nmse_db"] < published + 0.75


@pytest.mark.parametrize(
    ("snr_db", "published"), [long_case(-10, 5.76), (0, -1.02), long_case(10, -5.16)]
)
def test_clkl_gives_the_papers_figures(snr_db, published):
    row = score_point(Scenario(snr_db), Method("clkl"), trials=100, seed=1)
    assert row["nmse_db"] == pytest.approx(published, abs=0.75)


def test_adaptive_bf_somp_counts():
    seen = three_paths()
    assert fit("bf-somp", seen.x, seen.w, "auto").angle_deg == pytest.approx([28, 41, 55], abs=0.6)
    assert len(fit("bf-somp", seen.x - seen.h, seen.w, "auto").power) == 0
