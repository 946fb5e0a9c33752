"""Panels, circles and free points."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfrx
from helpers import (
    WAVELENGTH_M,
    circle_m,
    covariance,
    error_db,
    gaussian,
    panel_m,
    paths_of,
    phases,
    receive,
    run,
    strongest,
    towards,
)


def heard(rng, steering, snapshots=64, noise_power=0.01):
    h = steering @ gaussian(rng, steering.shape[1], snapshots) / np.sqrt(steering.shape[1])
    return h, h + noise_power**0.5 * gaussian(rng, *h.shape)


@pytest.mark.parametrize(("side", "chains"), [(8, 8), (16, 16)])
def test_a_panel_is_nearly_as_good_as_the_true_geometry(side, chains):
    rng, array, gaps_db = np.random.default_rng(0), nfrx.Array.upa(side, side, 28e9), []
    range_m = np.array([0.05, 1]) * array.rayleigh_distance_m
    region = nfrx.Region(azimuth_deg=(30, 150), elevation_deg=(-30, 30), range_m=tuple(range_m))
    estimator = nfrx.make_estimator("clkl-ml", array, region)
    for _ in range(150):
        places = rng.uniform(30, 150, 3), rng.uniform(-30, 30, 3), rng.uniform(*range_m, 3)
        h, x = heard(rng, steering := towards(panel_m(side, side), *places), noise_power=0.1)
        w = np.linalg.qr(phases(rng, side**2, chains))[0]
        fit = estimator.estimate(covariance(y := w.conj().T @ x), w, 64)
        best = steering @ np.linalg.lstsq(w.conj().T @ steering, y)[0]
        gaps_db.append(error_db(nfrx.reconstruct(array, fit, y, w), h) - error_db(best, h))
    assert np.mean(gaps_db) < 0.6


def test_a_circle_of_five_finds_any_azimuth():
    rng, radius_m = np.random.default_rng(0), 0.35 * WAVELENGTH_M
    azimuths_deg = rng.permutation(np.arange(0, 360, 15))
    x = np.hstack([heard(rng, towards(circle_m(5, radius_m), a, 0, 1e3))[1] for a in azimuths_deg])
    results = receive(x, array__radius_m=radius_m, combiner__rf_chains=5)
    found_deg = np.array([path["azimuth_deg"] for path in strongest(results)])
    assert np.abs((found_deg - azimuths_deg + 180) % 360 - 180).max() < 1


def test_points_come_from_settings_a_table_or_sigmf():
    rng, points_m = np.random.default_rng(0), panel_m(6, 4)
    x = heard(rng, towards(points_m, 70, 20, 0.2))[1].astype("<c8")
    np.savetxt("points.csv", 1000 * points_m, delimiter=",", header="x_mm,y_mm,z_mm", comments="")
    segment = {"core:frequency": 28e9}
    segment["spatial:element_geometry"] = [{"point": point} for point in points_m.tolist()]
    header = {"core:datatype": "cf32_le", "core:num_channels": 24}
    Path("x.sigmf-meta").write_text(json.dumps({"global": header, "captures": [segment]}))
    x.T.tofile("x.sigmf-data")
    for results in (
        receive(x, array__shape=[6, 4]),
        receive(x, array__positions_m="points.csv"),
        run("capture", {"source.path": "x"})[0],
    ):
        [[path]] = paths_of(results)
        assert (path["azimuth_deg"], path["elevation_deg"]) == pytest.approx((70, 20), abs=0.3)
        assert path["angle_deg"] == pytest.approx(71.25, abs=0.3)
        assert 0 < path["elevation_std_deg"] < 0.3


def test_equal_bounds_pin_a_coordinate_and_azimuth_wraps():
    x = heard(np.random.default_rng(0), towards(circle_m(8, 0.006), 350, 10, 1e3))[1]
    region = {"region__azimuth_deg": [300, 20], "region__elevation_deg": [10, 10]}
    [path] = strongest(receive(x, array__radius_m=0.006, **region))
    assert (path["azimuth_deg"], path["elevation_deg"]) == pytest.approx((350, 10), abs=0.3)


def test_a_panel_is_steered_recorded_and_replayed():
    graph = nfrx.Flowgraph.load("closed-loop", {"array.shape": [8, 8]})
    made = list(graph.add("tape", "recorder", path="r").connect("source -> tape").run(slots=60))
    assert np.median([report.nmse_db for report in made[20:]]) < -19
    assert paths_of(run("capture", {"source.path": "r"})[0]) == paths_of(made)


def test_the_bound_off_a_line_is_the_error_bar():
    rng, array = np.random.default_rng(0), nfrx.Array.upa(8, 8, 28e9)
    y = (w := phases(rng)).conj().T @ heard(rng, towards(panel_m(8, 8), 70, 20, 0.2))[1]
    fit = nfrx.make_estimator("clkl-ml", array, nfrx.Region(), 1).estimate(covariance(y), w, 64)
    place = fit.azimuth_deg, fit.range_m, fit.power, fit.noise_power, 64, "exact"
    bound = nfrx.crb(array, w, *place, elevation_deg=fit.elevation_deg)
    np.testing.assert_allclose(bound[2:], [fit.azimuth_std_deg, fit.elevation_std_deg], rtol=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"region.elevation_deg": [-10, 10]}, "line"),
        ({"array.shape": [8, 8], "region.azimuth_deg": [-170, 170]}, "front from back"),
        ({"array.shape": [8, 8], "region.angle_deg": [20, 60]}, "azimuth_deg"),
        ({"array.shape": [8, 8], "array.elements": 32}, "shape makes 64"),
        ({"array.shape": [8, 8], "array.radius_m": 1}, "keep one"),
    ],
    ids=str,
)
def test_a_region_that_the_array_cannot_resolve_is_refused(settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        nfrx.Flowgraph.load("emulate", settings)
