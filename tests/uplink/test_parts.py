"""The maths of the uplink, each part by itself."""

import numpy as np
import pytest

import nfrx
from helpers import ARRAY, error_db, gaussian, spherical
from nfrx.accuracy.metrics import aligned
from nfrx.model.combiner import as_built
from nfrx.rules import Rules
from nfrx.uplink.locator import Locator
from nfrx.uplink.precoding import hybrid_beams, rates_bps_hz
from nfrx.uplink.prefix import likely_framing
from nfrx.uplink.separation import Separator
from nfrx.uplink.sounding import Listener, Sounding, srs


# The roots are worked by hand from TS 38.211: q = ⌊N·(u + 1)/31 + ½⌋.
@pytest.mark.parametrize(
    ("tones", "srs_id", "prime", "root"),
    [(36, 0, 31, 1), (192, 47, 191, 111), (1632, 29, 1627, 1575)],
)
def test_the_sounding_signal_is_a_zadoff_chu_sequence_that_repeats(tones, srs_id, prime, root):
    import sdr

    expected = np.resize(sdr.zadoff_chu_sequence(prime, root), tones)
    np.testing.assert_allclose(srs(tones, srs_id), expected, atol=1e-8)


@pytest.mark.parametrize("shifts", [[0, 6], [0, 3, 6, 9], "pilots of their own"])
def test_users_on_one_comb_are_parted_and_the_noise_stays_white(shifts):
    rng, tone = np.random.default_rng(0), np.arange(192)
    if isinstance(shifts, str):
        pilots = np.exp(2j * np.pi * rng.random((2, 192)))
    else:
        pilots = srs(192, 3) * np.exp(2j * np.pi * np.outer(shifts, tone) / 12)
    own, *others = (Sounding(4 * tone, each) for each in pilots)
    delays = rng.uniform(0, 20, (len(pilots), 3, 1)) / 1024
    h = gaussian(rng, len(pilots), 8, 3) @ np.exp(-2j * np.pi * delays * own.subcarriers)
    received = (h * pilots[:, None]).sum(axis=0) / own.pilots
    separate = Separator(Listener(own, others), 72 / 1024)
    left = separate(received + 0.3 * gaussian(rng, 8, 192), 0.09, rng) - h[0]
    over_delays = np.square(np.abs(np.fft.ifft(left, norm="ortho"))).reshape(8, 8, 24)
    if isinstance(shifts, str):  # such pilots are not orthogonal, which costs up to 3 dB
        assert over_delays.mean(axis=(0, 2)) == pytest.approx([0.13] * 8, abs=0.055)
    else:
        assert over_delays.mean(axis=(0, 2)) == pytest.approx([0.09] * 8, rel=0.45)
        assert over_delays.mean() == pytest.approx(0.09, rel=0.15)


def symbols(rng, size, prefix, period, comb, count=8):
    bins = gaussian(rng, count, 4, size) * (np.arange(size) % comb == 0)
    frames = 0.05 * gaussian(rng, count, 4, period)
    frames[..., 30 : 30 + prefix + size] += np.fft.ifft(bins, norm="ortho")[
        ..., np.arange(-prefix, size)
    ]
    return np.hstack(frames)


@pytest.mark.parametrize("comb", [1, 2, 4, 8])
@pytest.mark.parametrize("framing", [(1024, 72, 2560), (256, 64, 900), (1536, 108, 4000)])
def test_a_cyclic_prefix_is_noticed_and_a_comb_does_not_pass_for_one(framing, comb):
    size, prefix, period = likely_framing(symbols(np.random.default_rng(0), *framing, comb))
    assert (size, prefix, period) == (
        framing[0],
        pytest.approx(framing[1], rel=0.12),
        pytest.approx(framing[2], abs=1),
    )


def test_noise_tones_and_narrow_signals_have_no_prefix():
    rng, time = np.random.default_rng(0), np.arange(20_000)
    narrow = np.convolve(gaussian(rng, 20_000), np.hanning(12), "same")
    for wave in (
        0 * time,
        np.exp(0.3j * time),
        narrow,
        narrow * (time % 3000 < 700),
        gaussian(rng, 20_000),
    ):
        assert likely_framing(wave + 0.05 * gaussian(rng, 4, 20_000)) is None


def test_a_common_phase_and_delay_are_taken_out_of_an_error():
    rng = np.random.default_rng(0)
    h = gaussian(rng, 16, 48)
    assert error_db(aligned(h * np.exp(2j - 0.777j * np.arange(48)), h), h) < -100


def fit_of(rng, *places_m, power=(1, 0.3)):
    """The paths from these places, with errors as their bars say."""
    x, y = np.transpose(places_m)
    bars = {"angle_std_deg": np.full(len(x), 0.02), "range_std_m": np.full(len(x), 0.03)}
    angle_deg = np.degrees(np.arctan2(y, x)) + 0.02 * rng.normal(size=len(x))
    range_m = np.hypot(x, y) + 0.03 * rng.normal(size=len(x))
    return nfrx.Fit(
        angle_deg, range_m, np.array(power[: len(x)]), 0.1, delay_s=np.hypot(x, y) / 3e8, **bars
    )


def test_the_locator_follows_a_turn_and_takes_no_echo_for_a_user_who_is_out_of_sight():
    rng, locate = np.random.default_rng(0), Locator(ARRAY, 0.01, Rules())
    steps_m = np.repeat([[0.012, 0], [-0.012, 0.005]], 150, axis=0)
    places_m = np.array([0, 3]) + steps_m.cumsum(axis=0)
    is_hidden = np.arange(300) // 80 == 2
    fixes = []
    for slot, (x, y) in enumerate(places_m):
        seen = [(x, y), (x, np.hypot(y, 3))][int(is_hidden[slot] & (slot > 180)) :]
        fixes.append(locate(slot, fit_of(rng, *seen)))
    assert [slot for slot, fix in enumerate(fixes) if not fix["in_sight"]] == list(range(181, 240))
    misses = places_m - [fix["place_m"] for fix in fixes]
    squares = np.vecdot(
        misses, np.linalg.solve([fix["covariance_m2"] for fix in fixes], misses[..., None])[..., 0]
    )
    assert np.mean(squares < 5.99) > 0.95
    assert np.linalg.norm(misses, axis=1).max() < 0.4
    assert np.mean([fix["velocity_m_s"] for fix in fixes[50:150]], 0) == pytest.approx(
        [1.2, 0], abs=0.1
    )


def test_the_locator_begins_again_where_the_user_turns_up_elsewhere():
    rng, locate = np.random.default_rng(0), Locator(ARRAY, 0.001, Rules())
    fixes = [locate(slot, fit_of(rng, (1, 2) if slot < 20 else (-2, 4))) for slot in range(30)]
    assert (fixes[-1]["place_m"], fixes[-1]["in_sight"]) == (pytest.approx([-2, 4], abs=0.1), True)


@pytest.mark.parametrize(("subarrays", "bits"), [(False, None), (False, 3), (True, 4)])
def test_zero_forcing_leaves_no_leak_within_what_the_hardware_can_do(subarrays, bits):
    rng = np.random.default_rng(0)
    h = np.array(
        [spherical([a, a + 30], [2, 5]) * [1, 0.3] @ gaussian(rng, 2, 6) for a in (60, 61, 100)]
    )

    def beams(method):
        return hybrid_beams(h, 8, method, lambda w: as_built(w, subarrays, bits))

    analogue, digital = beams("zero-forcing")
    assert np.unique(np.abs(analogue).round(9)).size == 1 + subarrays
    assert (
        not bits
        or len(np.unique(np.round(np.angle(analogue[analogue != 0]) % (2 * np.pi), 6)))
        <= 2**bits + 1
    )
    gains = np.einsum("mk,tku,vmt->tuv", analogue.conj(), digital.conj(), h)
    assert np.abs(gains * (1 - np.eye(3))).max() < 1e-9
    assert np.linalg.norm(analogue @ digital, axis=(1, 2)) == pytest.approx(1)
    by_hand = np.log2(1 + np.abs(np.diagonal(gains, 0, 1, 2)) ** 2 / 0.01).mean(axis=0)
    assert rates_bps_hz(h, analogue, digital, 0.01) == pytest.approx(by_hand)
    assert by_hand.sum() > rates_bps_hz(h, *beams("matched"), 0.01).sum()
