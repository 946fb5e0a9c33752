"""The shipped graphs, and blocks on their own."""

import numpy as np
import pytest

import nfrx
from helpers import measured, named, phases, receive, replay, run, some_of, stream, strongest_deg
from nfrx.blocks.accumulator import CovarianceAccumulator
from nfrx.messages import Combined, Snapshots
from nfrx.stream.running.local import LocalRun

BACKWALL = {"source.layout": "channel-time", "array.carrier_hz": 5e6, "array.speed_m_s": 6300}


def mean_db(reports):
    return np.mean([report.nmse_db for report in reports])


def test_the_default_graph():
    reports, summary = run("emulate", slots=1000)
    assert [report.slot for report in reports] == list(range(1000))
    assert mean_db(reports) < -12.2
    assert (summary["slots"], summary["dropped"]) == (1000, 0)
    doubts = [doubt for report in reports for doubt in report.doubts]
    assert sum(summary["warnings"].values()) == len(doubts) <= 20
    assert all(report.holdout_db is None for report in reports)
    assert reports[0].paths[0].keys() == {
        "angle_deg",
        "range_m",
        "power",
        "angle_std_deg",
        "range_std_m",
    }


def test_compare_feeds_every_method_the_same_slots():
    reports = run("compare", slots=some_of(25))[0]
    names = ["clkl-ml", "clkl", "p-somp", "dl-omp", "true-geometry"]
    assert [(r.slot, r.estimator) for r in reports] == [
        (n, name) for n in range(some_of(25)) for name in names
    ]
    assert all(report.true_paths == reports[0].true_paths for report in reports[:5])
    assert all(
        path["angle_std_deg"] > 0
        for report in reports[:4]
        for path in report.paths
        if path["power"]
    )
    assert mean_db(reports[4::5]) < mean_db(reports[0::5]) < mean_db(reports[1::5]) - 4


def test_the_closed_loop():
    reports = run("closed-loop", {"combiner.phase_bits": 4}, slots=200)[0]
    assert mean_db(reports[20:]) < -22.3 < -15 < mean_db(reports[:4])
    assert len({path["id"] for report in reports[20:] for path in report.paths}) == 3


def test_births_and_deaths_turn_counting_on():
    reports = run("closed-loop", {"source.lifetime_slots": 200}, slots=1000)[0]
    assert np.mean([len(report.paths) == len(report.true_paths) for report in reports]) > 0.9
    assert {len(report.true_paths) for report in reports} >= {2, 3}


def test_a_capture_can_be_steered():
    np.save("x.npy", np.hstack([stream(1, seed, snr_db=0) for seed in range(20)]))
    reports = replay("x.npy", array__elements=64, combiner__mode="steered", estimator__track=True)[
        0
    ]
    assert np.median([report.residual_db for report in reports[5:]]) < reports[0].residual_db - 5


def test_a_hybrid_capture_bypasses_the_combiner():
    rng = np.random.default_rng(0)
    np.save("w.npy", stack := np.array([phases(rng) for _ in range(4)]))
    np.save(
        "y.npy", [stack[n % 4].conj().T @ x for n, x in enumerate(np.split(stream(), 6, axis=1))]
    )
    reports = replay("y.npy", source__weights="w.npy")[0]
    assert strongest_deg(reports) == pytest.approx([50, 55, 60, 65, 70, 75], abs=0.05)
    assert all(report.nmse_db is None and report.residual_db < -15 for report in reports)


def test_silence_and_noise_are_reported_with_no_path():
    rng = np.random.default_rng(0)
    np.save("x.npy", np.hstack([np.zeros((64, 64)), rng.standard_normal((64, 128)).view(complex)]))
    reports = replay("x.npy", source__layout="channel-time")[0]
    assert [(report.paths, report.nmse_db) for report in reports] == [([], 0), ([], 0)]


@pytest.mark.parametrize(("paths", "chains"), [(1, 8), ("auto", 8), ("auto", 16)])
def test_the_measured_back_wall(paths, chains):
    truth = np.loadtxt(measured("ultrasound/backwall_truth.csv"), delimiter=",", skiprows=1)
    x = np.load(measured("ultrasound/backwall.npy"))
    reports = receive(x, **BACKWALL, estimator__paths=paths, combiner__rf_chains=chains)
    found = [max(report.paths, key=lambda path: path["power"]) for report in reports]
    assert np.mean(np.abs([path["angle_deg"] for path in found] - truth[:, 1]) < 1) >= 0.9
    assert np.median(np.abs([path["range_m"] or np.inf for path in found] / truth[:, 2] - 1)) < 0.06
    assert np.median([report.nmse_db for report in reports]) <= -7.5


def test_the_combiner_uses_given_weights_in_turn():
    rng = np.random.default_rng(0)
    stack, x = np.array([phases(rng, chains=4) for _ in range(2)]), stream(1)
    combiner = (
        nfrx.Flowgraph.load("emulate", {"combiner.weights": stack}).check().blocks["combiner"]
    )
    combined, _ = combiner.process(nfrx.Batch(Snapshots, range(5, 8), samples=x))
    np.testing.assert_allclose(combined.samples, stack[[1, 0, 1]].conj().mT @ x)


def test_a_block_runs_without_a_graph():
    block, weights = CovarianceAccumulator(window=2), np.ones((4, 2))
    samples = np.multiply.outer([9, 1, 3], np.ones((2, 5)))
    *_, result = block.process(nfrx.Batch(Combined, range(3), samples=samples, weights=weights))
    assert (result.covariance.tolist(), result.snapshots) == ([[5, 5], [5, 5]], 10)


def said_by(graph, slots, **settings):
    said, checked = [], nfrx.Flowgraph.load(graph, named(run__slots=slots, **settings)).check()
    reports = [
        report for (report,) in LocalRun(checked, [("meter", "report")], said.append).slots()
    ]
    return " ".join(said), reports


def test_a_lone_doubt_is_counted_and_not_explained():
    said, reports = said_by("emulate", 3000)
    assert (said, any(report.doubts for report in reports)) == ("", True)


def test_a_sweep_says_what_limits_its_nmse_and_blames_no_emulated_array():
    said = said_by("sweep", 70)[0]
    assert ("NMSE is about -1.8 dB" in said, "calibrate" in said) == (True, False)


def test_more_paths_than_a_fit_holds_are_not_blamed_on_the_chains():
    with pytest.raises(nfrx.InputError, match="at most 48 paths, not 49"):
        nfrx.Flowgraph.load("ofdm", {"estimator.paths": 49, "combiner.rf_chains": 50})
