"""One source is one path, and no answer is sure unless the looks rule the others out."""

import numpy as np
import pytest

import nfrx
from helpers import WAVELENGTH_M, gaussian, paths_of, receive, spherical, strongest, strongest_deg
from nfrx.rules import trying

TONES_HZ = 240e3 * np.arange(-48, 48)
PILOTS = {"source__offset_hz": TONES_HZ, "estimator__method": "pilot-ml"}


def line(elements, angle_deg, spacing=0.5):
    return spherical(angle_deg, 1e3, (np.arange(elements) - elements / 2) * spacing * WAVELENGTH_M)


def packets(rng, elements=6, angle_deg=(50, 105), slots=10, spacing=0.5):
    """A path and its weaker echo. Each packet has a phase and a timing of its own."""
    delay_s = np.array([60e-9, 400e-9])[: len(angle_deg)] + rng.uniform(0, 1e-7, (slots, 1))
    ramps = np.exp(2j * np.pi * (rng.random((slots, 1, 1)) - delay_s[..., None] * TONES_HZ))
    return line(elements, angle_deg, spacing) * [1, 0.6][: len(angle_deg)] @ ramps


def noisy(rng, h):
    return h + 0.06 * gaussian(rng, *h.shape)


def doubts_of(results):
    return [result.doubts for result in results]


@pytest.mark.parametrize(
    "pattern",
    [
        np.where(TONES_HZ < -5e6, -1, 1),
        np.cos(TONES_HZ / 11e6) * np.exp(0.3j * np.sin(TONES_HZ / 4e6)),
    ],
    ids=["a step in phase", "a filter"],
)
def test_a_pattern_over_the_tones_leaves_each_source_one_path(pattern):
    rng = np.random.default_rng(0)
    first, second = receive(noisy(rng, pattern * packets(rng)), **PILOTS)[-1].paths
    assert [first["angle_deg"], second["angle_deg"]] == pytest.approx([50, 105], abs=1)
    assert abs(second["delay_s"] - first["delay_s"] - 340e-9) < 3 * second["delay_std_s"]


def test_a_pattern_that_repeats_each_path_far_off_is_named():
    rng = np.random.default_rng(0)
    signs = np.resize([1, 1, 1, -1], len(TONES_HZ))
    x = noisy(rng, signs * packets(rng, slots=3))
    assert all("tone_pattern" in doubts for doubts in doubts_of(receive(x, **PILOTS)))
    assert not any(doubts_of(receive(x, source__pilot_symbols=signs, **PILOTS)))


def test_the_weak_paths_that_draw_a_half_hidden_source_are_not_listed():
    rng = np.random.default_rng(0)
    h = spherical([100], [2]) * (np.arange(64) > 30)[:, None] * np.ones(32)
    x = h + 0.2 * gaussian(rng, 7, 64, 32)
    settings = PILOTS | {"source__offset_hz": 3e6 * np.arange(-16, 16)}
    results = receive(x, **settings)
    assert np.mean([len(result.weak_paths) for result in results[3:]]) < 0.5
    assert nfrx.nmse_db(results[-1].channel, h) < -10
    with trying(least_detour=0):
        assert np.mean([len(result.weak_paths) for result in receive(x, **settings)[3:]]) > 2


def test_an_id_survives_a_sudden_stop_and_a_turn():
    rng, steps_deg = np.random.default_rng(0), np.repeat([0.45, 0, -0.45], 40)
    h = spherical(70 + steps_deg.cumsum(), 3).T[..., None] * gaussian(rng, 120, 1, 64)
    results = receive(noisy(rng, h), estimator__track=True, accumulator__window=1)
    assert len({path["id"] for path in strongest(results)}) == 1


def test_a_step_in_phase_between_two_boards_does_not_pass_for_echoes():
    rng = np.random.default_rng(0)
    h = line(8, [75]) * np.repeat([1, 1j], 4)[:, None] * gaussian(rng, 6, 1, 64)
    assert all("misfit" in doubts for doubts in doubts_of(receive(noisy(rng, h))))


def test_an_exact_alias_keeps_its_doubt_until_the_region_rules_it_out():
    rng = np.random.default_rng(0)
    x = noisy(rng, packets(rng, 4, [40], spacing=0.9))
    settings = PILOTS | {"array__spacing_m": 0.9 * WAVELENGTH_M}
    assert doubts_of(receive(x, **settings)) == [["ambiguous"]] * len(x)
    narrowed = receive(x, region__angle_deg=[20, 80], **settings)
    assert not any(doubts_of(narrowed))
    assert strongest_deg(narrowed) == pytest.approx([40] * len(x), abs=0.3)


def test_a_clean_log_of_three_antennas_is_sure_but_where_one_is_off():
    rng = np.random.default_rng(0)
    x = noisy(rng, packets(rng, 3))
    x[[3, 7], 1] = 0
    results = receive(x, **PILOTS)
    assert ["silent_elements" in doubts for doubts in doubts_of(results) if doubts] == [True] * 2
    for paths in paths_of(result for result in results if result.slot not in (3, 7)):
        assert [path["angle_deg"] for path in paths] == pytest.approx([50, 105], abs=1)


BEAMS = np.array([np.kron(np.eye(2), np.ones((4, 1))) * line(8, [x]) for x in range(40, 141, 4)])


def swept(rng, weights):
    return weights.conj().mT @ noisy(rng, line(8, [112]) * gaussian(rng, len(weights), 1, 64))


def test_a_sound_sweep_is_sure_only_once_its_beams_leave_no_alias():
    results = receive(swept(np.random.default_rng(0), BEAMS), source__weights=BEAMS)
    assert results[0].doubts == ["ambiguous"]
    sure = [result for result in results if not result.doubts]
    assert len(sure) > len(results) / 2
    assert strongest_deg(sure) == pytest.approx([112] * len(sure), abs=1)


@pytest.mark.parametrize("lag", [1, -1])
def test_a_sweep_whose_samples_are_a_beam_off_is_in_doubt_and_the_cure_is_right(lag, caplog):
    y = swept(np.random.default_rng(0), true := np.roll(BEAMS, lag, axis=0))
    assert all("stale_weights" in x for x in doubts_of(receive(y, source__weights=BEAMS)))
    assert f"Roll source.weights by {lag} " in caplog.text
    assert not receive(y, source__weights=true)[-1].doubts


def test_a_sweep_behind_a_gain_control_is_in_doubt_and_one_of_noise_is_not():
    rng = np.random.default_rng(0)
    y = swept(rng, BEAMS)
    y /= np.linalg.norm(y, axis=2, keepdims=True)
    assert all("steady_level" in x for x in doubts_of(receive(y, source__weights=BEAMS)))
    assert not any(doubts_of(receive(gaussian(rng, *y.shape), source__weights=BEAMS)))
