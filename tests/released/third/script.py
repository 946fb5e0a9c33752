"""A script as a user of the third release wrote it. It must stay as it is."""

from itertools import islice

import numpy as np

import nfrx
from nfrx.messages import Channel, Combined, Paths
from nfrx.tools.studies import Method, Scenario, Study, sweep

rng = np.random.default_rng(0)
array, offset_hz = nfrx.Array.ula(32, 28e9), 1e6 * np.arange(-8, 8)
ramps = np.exp(-2j * np.pi * np.outer([20e-9, 300e-9], offset_hz))


def channel(slot):
    gains = [1, 0.6 * np.exp(2j * np.pi * 0.05 * slot)]
    return array.steering([70, 120], [1, 2]) * gains @ ramps


estimator = nfrx.make_estimator("pilot-ml", array, nfrx.Region(), "auto", phase="shared")
tracker = nfrx.Tracker(estimator, window="auto")
for slot in range(8):
    w = np.exp(2j * np.pi * rng.random((32, 8)))
    x = channel(slot) + 0.05 * rng.normal(size=(32, 32)).view(complex)
    fit = tracker.update_from_pilots(w.conj().T @ x, w, offset_hz)
assert np.allclose(fit.doppler_per_slot, [0, 0.05], atol=0.005)
assert nfrx.nmse_db(nfrx.frequency_response(array, fit, offset_hz, ahead_slots=1), channel(8)) < -25


class Matched(nfrx.Block):
    def process(
        self, combined: nfrx.Batch[Combined], paths: nfrx.Batch[Paths]
    ) -> nfrx.Batch[Channel]:
        h = combined.weights @ combined.samples
        return nfrx.Batch(Channel, combined.slots, channel=h, residual_db=[0.0] * len(h))


[made] = Matched().process(
    nfrx.Batch(Combined, range(1), samples=np.ones((1, 8, 4), complex), weights=w), None
)
assert (made.slot, made.channel.shape) == (0, (32, 4))

with nfrx.Flowgraph.load("emulate").run(slots=0) as run:
    run.set({"source.snr_db": 30})
    assert next(report for report in run if report.changed).changed == {"source.snr_db": 30}
    assert max(report.noise_power for report in islice(run, 5)) < 0.01

method = Method("windowed", "pilot-ml", count_paths=True, settings={"accumulator.window": 2})
study = Study("mine", "snr_db", [20], [method], Scenario(tones=16, looks=2, whole_view=True))
[row] = sweep(study, trials=2, workers=1)["mine"]
assert (row["looks"], row["nmse_db"] < -15) == (2, True)
