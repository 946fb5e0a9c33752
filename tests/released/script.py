"""A script as a user of the first release wrote it. It must stay as it is."""

import dataclasses

import numpy as np

import nfrx

array = nfrx.Array(positions_m=0.005 * np.arange(32), carrier_hz=28e9)
assert array.positions_m.shape == (array.elements,)
region = nfrx.Region((20, 120), (0.5, array.rayleigh_distance_m))
rng = np.random.default_rng(0)
x = array.steering([35, 80], [1.5, 2], "exact") @ rng.normal(size=(2, 64))
w = np.exp(2j * np.pi * rng.random((32, 8)))
y = w.conj().T @ (x + 0.05 * rng.normal(size=x.shape))
r = y @ y.conj().T / 64

estimator = nfrx.make_estimator("clkl-ml", array, region, 2, model_error_db=-10)
fit = nfrx.Tracker(estimator).update(covariance=r, combiner=w, snapshots=64)
assert fit.id.tolist() == [0, 1]
truth = nfrx.Fit(np.array([35.0, 80]), np.array([1.5, 2]), np.ones(2), 0.0025)
angle_deg, range_m, fitted, true = nfrx.path_errors(fit, truth)
assert np.abs(angle_deg).max() < 0.1
angle_std_deg, range_std_m = nfrx.crb(array, w, [35, 80], [1.5, 2], 1, 0.0025, 64, "exact")
assert np.allclose(angle_std_deg, fit.angle_std_deg, rtol=0.3)
for paths in (truth, dataclasses.replace(estimator.estimate(r, w, 64), power=np.ones(2))):
    assert nfrx.nmse_db(nfrx.reconstruct(array, paths, y, w, "lmmse"), x) < -30
