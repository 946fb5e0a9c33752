"""The emulator's flawed hardware, and what the user is told of it."""

import csv
import json
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, cli, error_db, gaussian, phases, replay, run, stream, untimed
from nfrx.checks.elements import judged
from nfrx.model.flaws import as_shifted, coupling_matrix, digitised, gain_errors

QUICK = {"source.snapshots": 16, "source.tone_spacing_hz": 6.25e6}


def late_nmse_db(reports):
    return np.mean([report.nmse_db for report in reports[-8:]])


# The distortion of the best uniform quantiser of a Gaussian, from table II of Max (1960).
@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (4, 0.01154)])
def test_an_adc_keeps_the_signals_gain_and_adds_the_least_distortion(bits, distortion):
    y = 7 * gaussian(np.random.default_rng(0), 2, 3, 20_000)
    coarse = digitised(y, bits)
    assert len(np.unique(coarse[0, 0].real)) == 2**bits
    assert np.vdot(y, coarse) / np.vdot(y, y) == pytest.approx(1, abs=0.01)
    expected_db = 10 * np.log10(distortion / (1 - distortion))
    assert error_db(coarse, y) == pytest.approx(expected_db, abs=0.2)


def test_coupling_falls_with_distance_and_keeps_the_power():
    matrix = coupling_matrix(ARRAY, -20)
    assert matrix[30, 28:33] / matrix[30, 30] == pytest.approx([0.05, -0.1, 1, -0.1, 0.05], 1e-3)
    assert np.linalg.norm(matrix) ** 2 == pytest.approx(64, 1e-4)


def test_a_shifter_makes_the_same_error_whenever_it_is_in_the_same_state():
    rng = np.random.default_rng(0)
    weights = np.array([w := phases(rng), w, -w])
    first, again, other = as_shifted(weights, gain_errors(rng, (64, 8, 32), 1, 10)) / weights
    np.testing.assert_array_equal(first, again)
    assert np.angle(first, deg=True).std() == pytest.approx(10, rel=0.1)
    assert np.angle(first / other, deg=True).std() == pytest.approx(10 * 2**0.5, rel=0.1)


@pytest.mark.parametrize(
    "flaw",
    [
        {"source.gain_error_db": 2},
        {"source.phase_error_deg": 10},
        {"source.dead_elements": [3, 9]},
        {"source.coupling_db": -6, "array.spacing_m": 0.004},
        {"combiner.shifter_error_db": 2},
        {"combiner.shifter_error_deg": 10},
        {"combiner.adc_bits": 2},
    ],
    ids=lambda flaw: next(iter(flaw)),
)
def test_each_flaw_costs_a_receiver_that_is_not_told_from_the_slot_in_which_it_is_set(flaw):
    (name, value), *others = flaw.items()
    with nfrx.Flowgraph.load("emulate", dict(others) | {"source.snr_db": 40}).run(slots=0) as on:
        before = list(islice(on, 8))
        on.set({name: value})
        next(report for report in on if report.changed)
        assert late_nmse_db(list(islice(on, 8))) > late_nmse_db(before) + 10


@pytest.mark.parametrize(
    ("graph", "settings", "cause"),
    [
        ("emulate", {"source.dead_elements": [64]}, "numbered from 0 to 63"),
        ("emulate", {"source.dead_elements": list(range(64))}, "every element"),
        ("live", {"source.weights": np.eye(64)[:, :8], "combiner.adc_bits": 3}, "a real one"),
    ],
)
def test_flaws_that_cannot_be_are_refused(graph, settings, cause):
    with pytest.raises(nfrx.InputError, match=cause):
        run(graph, settings | {"array.carrier_hz": 28e9}, slots=1)


def test_the_hardware_graph_names_its_dead_elements_and_saves_gains_that_serve_another_run():
    quick = [f"--set={key}={value}" for key, value in QUICK.items()]
    outputs = "--save-calibration", "gains.npz", "--summary", "summary.json", "--jsonl", "-"
    done = cli("run", "hardware", "--slots", 40, *quick, *outputs, "--record", "saved")
    summary = json.loads(Path("summary.json").read_text())
    assert summary["faulty_elements"] == [12, 40]
    assert "faulty: elements 12, 40" in done.err
    assert summary["learnt_gains"]["phase_error_deg"] == pytest.approx(20, abs=5)
    assert np.mean([record["nmse_db"] for record in done.records[-8:]]) < -16

    again = untimed(replay("saved.sigmf-meta")[0])
    assert [report["paths"] for report in again] == [record["paths"] for record in done.records]
    fixed = {"estimator__gains": "fixed", "run__slots": 16}
    calibrated = replay("saved.sigmf-meta", array__calibration="gains.npz", **fixed)[0]
    assert late_nmse_db(calibrated) < late_nmse_db(replay("saved.sigmf-meta", **fixed)[0]) - 2


def test_gains_that_are_not_learnt_cannot_be_saved_and_the_cure_is_named():
    done = cli("run", "--slots", 1, "--save-calibration", "gains.npz")
    assert (done.status, Path("gains.npz").exists()) == (2, False)
    assert "estimator.gains=learn" in done.err
    assert "estimator.gains=learn" in cli("run", "--slots=1", "--set=source.gain_error_db=1").err


def test_an_element_is_faulty_only_if_it_is_far_from_the_others():
    gains = gain_errors(np.random.default_rng(0), (64,), 1, 10)
    assert judged(ARRAY, gains)[0] == []
    gains[[5, 20, 33]] *= [0.01, -1, 3]
    faulty, errors = judged(ARRAY, gains)
    assert faulty == [5, 20, 33]
    assert (errors["gain_error_db"], errors["phase_error_deg"]) == pytest.approx((1, 10), rel=0.2)


def test_behind_real_chains_the_expected_nmse_is_the_headline():
    np.save("w.npy", weights := phases(np.random.default_rng(0)))
    np.save("y.npy", weights.conj().T @ stream())
    sets = "--set=source.weights=w.npy", "--set=array.carrier_hz=28e9"
    done = cli("replay", "y.npy", *sets, "--jsonl", "-", "--csv", "paths.csv")
    expected_db = [record["expected_nmse_db"] for record in done.records]
    assert f"mean expected NMSE {np.mean(expected_db):.2f} dB" in done.err
    with open("paths.csv") as table:
        assert float(next(csv.DictReader(table))["expected_nmse_db"]) == expected_db[0]
