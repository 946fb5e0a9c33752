"""Baselines get every look, and a study takes any method, channel and setting."""

import sys

import cloudpickle
import h5py
import numpy as np
import pytest

import nfrx
from helpers import ARRAY, cli, gaussian, phases, receive, run, some_of, spherical
from nfrx.accuracy.metrics import beam_gains
from nfrx.tools.studies import Method, Scenario, Study, sweep
from nfrx.tools.studies.trials import Experiment

# A study's workers cannot import this module, so its methods travel as a script's would.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

SOUNDED = Scenario(tones=16, looks=8)
LAYOUT = "--set=source.layout=channel-time", "--set=array.carrier_hz=28e9"


def rows_of(parameter, values, methods, scenario=SOUNDED, trials=3, **options):
    study = Study("s", parameter, values, methods, scenario)
    return sweep(study, trials, workers=1, **options)["s"]


def levels_db(*arguments, **options):
    return np.array([row["nmse_db"] for row in rows_of(*arguments, **options)])


@pytest.mark.parametrize("method", ["p-somp", "bf-somp", "dl-omp", "music-tri", "dfrft-nomp"])
def test_a_baseline_gains_from_eight_looks(method):
    one, eight = rows_of("looks", [1, 8], [method], Scenario(tones=16, snr_db=0), some_of(24))
    assert eight["nmse_db"] < one["nmse_db"] - 4
    assert (one["looks"], eight["looks"]) == (1, 8)


def test_p_somp_places_paths_better_with_more_looks_at_unknown_symbols():
    one, eight = rows_of("looks", [1, 8], ["p-somp"], Scenario(snr_db=0), 24)
    assert eight["within_half_deg_rate"] > one["within_half_deg_rate"] + 0.1


def test_a_method_whose_published_form_has_one_look_is_labelled_so():
    [row] = rows_of("snr_db", [10], ["clkl"], Scenario(looks=4), 1)
    assert (row["looks"], row["has_fewer_looks"]) == (1, True)


def test_the_oracle_has_the_error_of_three_unknown_amplitudes():
    """Each of the looks × chains × tones numbers sees the channel at the SNR of one element."""
    looks = np.array([1, 4, 16])
    expected_db = 10 * np.log10(3 * 0.1 / (looks * 8 * 16))
    found_db = levels_db("looks", looks, ["true-geometry"], trials=40)
    assert found_db == pytest.approx(expected_db - 0.8, abs=1.3)  # a mean of dB lies 0.8 lower


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(correlation=1),
        Scenario(model="fresnel", snr_db=30, range_m=1.1),
        Scenario(tones=16, looks=8, settings={"source.timing_jitter_s": 2e-8}),
        Scenario(tones=16, looks=8, partly_seen=1),
        Scenario(tones=16, looks=8, phase_error_deg=10),
        Scenario(speed_m_s=15, looks=8, elements=32),
    ],
    ids=["echoes", "fresnel", "jitter", "partly seen", "flawed", "moving"],
)
def test_the_oracle_bounds_our_method(scenario):
    name = "pilot-ml" if scenario.tones or scenario.moves else "clkl-ml"
    methods = [Method(name, count_paths=True, reconstruction="lmmse"), "true-geometry"]
    trials = 1 if scenario.moves else 6
    ours, oracle = levels_db("snr_db", [scenario.snr_db], methods, scenario, trials)
    assert oracle < ours + 0.1


def test_the_oracle_of_a_graph_pools_only_the_looks_of_one_scene():
    given = {"source.tone_spacing_hz": 1e6, "source.snapshots": 8, "source.hold_slots": 3}
    reports = run("compare", given | {"accumulator.window": 8, "clkl.method": "ls"}, slots=6)[0]
    assert [x.looks for x in reports if x.estimator == "true-geometry"] == [1, 2, 3] * 2


@pytest.mark.parametrize("phase", ["shared", "free"])
def test_ls_is_the_least_squares_solution_of_the_looks_that_share_a_phase(phase):
    rng = np.random.default_rng(0)
    w = np.linalg.qr([phases(rng) for _ in range(12)])[0]
    y = gaussian(rng, 12, 8, 4)
    given = {"estimator__method": "ls", "estimator__phase": phase, "accumulator__window": 12}
    last = receive(y, source__weights=w, source__tone_spacing_hz=1e6, **given)[-1]
    used = slice(None if phase == "shared" else -1, None)
    expected = np.linalg.lstsq(np.vstack(w[used].conj().mT), np.vstack(y[used]))[0]
    np.testing.assert_allclose(last.channel, expected, atol=1e-4)
    assert (last.paths, last.looks) == ([], len(y[used]))


class Backprojection:
    takes_looks = True

    def __init__(self, array, region, paths, spoil=lambda h: h):
        self.spoil = spoil

    def estimate_from_pilots(self, tones, combiner, offset_hz):
        return self.spoil(8 * np.mean(combiner @ tones, axis=0))


def test_a_method_may_return_the_channel_itself():
    w, y = np.array([phases(rng := np.random.default_rng(0))]), gaussian(rng, 1, 8, 4)
    given = {"source__weights": w, "source__tone_spacing_hz": 1e6}
    [result] = receive(y, estimator__method=Backprojection, **given)
    np.testing.assert_allclose(result.channel, 8 * w[0] @ y[0], atol=1e-4)
    few, many = rows_of("looks", [8, 64], [Method("mine", Backprojection)])
    assert many["nmse_db"] == pytest.approx(few["nmse_db"] - 9, abs=1.5)
    assert "failure_rate" not in many


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (np.transpose, "with 64 rows"),
        (lambda h: h[:, :3], r"which is \(64, 16\)"),
        (lambda h: h * np.nan, "NaN"),
        (list, "returned a list"),
    ],
)
def test_a_channel_that_cannot_be_one_is_named(spoil, cause):
    with pytest.raises(nfrx.InputError, match=cause):
        rows_of("looks", [2], [Method("mine", Backprojection, {"spoil": spoil})])


def one_path(rng):
    return 1e-4 * spherical([rng.uniform(100, 140)], [3]) * np.ones(8)


def test_a_scenario_may_draw_its_own_channels():
    ours, plain = levels_db("snr_db", [10], ["pilot-ml", "ls"], Scenario(draw=one_path, looks=16))
    assert (ours < -30, plain) == (True, pytest.approx(-11, abs=2))
    h = gaussian(np.random.default_rng(0), 5, 64, 4)
    experiment = Experiment(Scenario(draw=lambda rng: h, looks=3), Method("ls"))
    [[last]] = experiment.trials(0, range(1))
    np.testing.assert_allclose(last.channel, h[-1] / np.sqrt(np.mean(abs(h) ** 2)), rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "method", "cause"),
    [
        ({"draw": lambda rng: np.ones((8, 64))}, "ls", "8 elements × 64 tones"),
        ({"draw": lambda rng: np.zeros((64, 8))}, "ls", "not all zero"),
        ({"draw": lambda rng: np.ones((2, 64, 8)), "looks": 4}, "ls", "gave 2 slots"),
        ({"draw": one_path}, "true-geometry", "needs the paths"),
        ({"far_rayleigh": 0.02}, "ls", "far_rayleigh cannot be 0.02"),
        ({"range_m": (3, 2)}, "ls", "range_m must be"),
        ({"range_m": 2, "speed_m_s": 1}, "ls", "not for speed_m_s"),
        ({"settings": {"combiner.adc_bit": 2}}, "ls", "Did you mean 'combiner.adc_bits'"),
    ],
)
def test_a_scenario_that_cannot_be_is_named(fields, method, cause):
    with pytest.raises(nfrx.InputError, match=cause):
        rows_of("snr_db", [10], [method], Scenario(**fields))


def test_paths_are_drawn_at_a_range_that_the_methods_are_not_told():
    experiment = Experiment(Scenario(range_m=(2, 2)), Method("clkl-ml"))
    [[slot]] = experiment.trials(0, range(1))
    assert slot.scene.range_m.tolist() == [2, 2, 2]
    assert experiment.estimator.region.range_m == (ARRAY.aperture_m, np.inf)
    assert len(rows_of("range_m", [(1, 1), (2, 4), 0.2], ["clkl-ml"], Scenario(), out="out")) == 3


def test_any_setting_may_be_swept():
    coarse, fine = levels_db("combiner.adc_bits", [1, None], ["pilot-ml"], out="out")
    assert fine < coarse - 4
    methods, flawed = ["pilot-ml", "p-somp"], Scenario(tones=16, looks=16, phase_error_deg=20)
    fixed, learnt, one, other = levels_db("estimator.gains", ["fixed", "learn"], methods, flawed)
    assert (learnt < fixed - 5, one) == (True, other)
    point = next(Study("s", "array.carrier_hz", [2.8e9], ["clkl-ml"]).points())
    region = Experiment(point.scenario, point.method).estimator.region
    assert region.range_m[1] == pytest.approx(10 * ARRAY.rayleigh_distance_m)


def test_a_beam_loses_what_the_estimate_misses_of_the_channels_direction():
    h = np.array([[1, 1, 2], [0, 1j, 0]])
    assert beam_gains(np.array([[5j, 1, 0], [0, 0, 0]]), h) == pytest.approx([1, 1, 2])
    [row] = rows_of("snr_db", [20], ["true-geometry"], Scenario(tones=16, paths=1))
    assert row["beam_loss_db"] == pytest.approx(0, abs=1e-3)
    assert row["rate_bps_hz"] == pytest.approx(np.log2(1 + 64 * 100), abs=0.01)


def test_a_training_set_holds_what_the_chains_saw_and_the_true_channel():
    done = cli("run", "ofdm", "--slots=70", "--set=estimator.method=ls", "--save-training=set.h5")
    assert done.status == 0, done.err
    with h5py.File("set.h5") as file:
        y, w, h, noise = (file[name][:] for name in ("Y", "W", "H", "noise_power"))
        assert (file["slot"][:].tolist(), len(file["offset_hz"])) == (list(range(70)), 64)
    assert np.mean(abs(y - w.conj().mT @ h) ** 2) == pytest.approx(noise.mean(), rel=0.05)
    assert "--force" in cli("run", "--slots=1", "--save-training=set.h5").err
    np.save("x.npy", h[0])
    assert "only an emulated run" in cli("replay", "x.npy", *LAYOUT, "--save-training=x.h5").err
