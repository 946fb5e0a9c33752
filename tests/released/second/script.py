"""A script as a user of the second release wrote it. It must stay as it is."""

import numpy as np

import nfrx
from nfrx.messages import Paths, Reference, path_records
from nfrx.tools.studies import Method, Scenario, Study, sweep

rng = np.random.default_rng(0)
panel = nfrx.Array.upa(4, 4, 28e9)
region = nfrx.Region(azimuth_deg=(30, 150), elevation_deg=(-30, 30))
w = np.exp(2j * np.pi * rng.random((6, 16, 4)))
source, noise = panel.steering_at(70, 10, 0.3), 0.05 * rng.normal(size=(6, 16, 32))

y = w.conj().mT @ (source @ rng.normal(size=(6, 1, 32)) + noise)
fit = nfrx.make_estimator("clkl-ml", panel, region, "auto").estimate(y @ y.conj().mT / 32, w, 32)
assert (fit.looks, fit.doubts, fit.weak_paths) == (6, {}, None)
assert np.allclose([fit.azimuth_deg, fit.elevation_deg], [[70], [10]], atol=0.3)
assert nfrx.reconstruct(panel, fit, y, w, "lmmse", 28e9).shape == (6, 16, 32)

offset_hz = 1e6 * np.arange(-16, 16)
h = source * np.exp(-2j * np.pi * offset_hz * 40e-9)
pilot = nfrx.make_estimator("pilot-ml", panel, region, 1, phase="free", model_error_db=-10)
fit = pilot.estimate_from_pilots(w.conj().mT @ (h + noise), w, offset_hz)
assert abs(fit.delay_s[0] - 40e-9) < 4 * fit.delay_std_s[0] < 1e-9
assert nfrx.nmse_db(nfrx.frequency_response(panel, fit, offset_hz), h) < -30
tracker = nfrx.Tracker(pilot)
for x in h + noise:
    fit = tracker.update_from_pilots(tones=x, combiner=np.eye(16), offset_hz=offset_hz)
    assert (fit.id.tolist(), fit.looks, fit.holdout_db) == ([0], 1, None)
assert path_records(Paths(**vars(fit), slot=0, method="mine"))[0]["id"] == 0
assert Reference(slot=0, name="truth", delay_s=np.zeros(1)).doubts is None

x = np.hstack(source @ rng.normal(size=(6, 1, 32)) + noise)
settings = {"array.carrier_hz": 28e9, "array.shape": [4, 4], "source.snapshots": 32}
last = list(nfrx.receive(x, settings))[-1]
assert (last.looks, last.channel.shape, round(last.paths[0]["azimuth_deg"])) == (6, (16, 32), 70)

study = Study("mine", "looks", [2], [Method("pilot-ml", count_paths=True)], Scenario(tones=16))
[row] = sweep(study, trials=3, workers=1)["mine"]
assert row["nmse_db"] < -10
