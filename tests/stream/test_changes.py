"""Settings change while a run goes on, at one slot in every block."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import nfrx
from helpers import (
    finish,
    free_endpoint,
    long_case,
    replay,
    run_here,
    start,
    strongest_deg,
    untimed,
)


def around(running, change, before=20, after=40):
    """Reports before the slot that says it has the change, and from that slot on."""
    reports = list(islice(running, before))
    running.set(change)
    while not reports[-1].changed:
        reports.append(next(running))
    return reports[:-1], [reports[-1], *islice(running, after - 1)]


def mean_nmse_db(reports):
    return np.mean([report.nmse_db for report in reports])


def test_each_change_holds_from_the_slot_that_says_so_and_a_refusal_changes_nothing(caplog):
    graph = nfrx.Flowgraph.load("emulate")
    with graph.run(slots=0) as running:
        loud, quiet = around(running, {"source.snr_db": 0}, 200, 200)
        assert quiet[0].as_dict()["changed"] == {"source.snr_db": 0}
        assert mean_nmse_db(quiet) - mean_nmse_db(loud) == pytest.approx(10, abs=1)
        assert max(r.noise_power for r in loud) < 0.3 < min(r.noise_power for r in quiet)

        for change, cause in (
            ({"source.snr_db": 30, "combiner.rf_chains": 2}, "3 paths need at least 4"),
            ({"source.snr_db": "loud"}, "source.snr_db cannot be"),
            ({"estimator.method": "this:Module"}, "estimator.method cannot change"),
            ({"array.calibration": "gains.csv"}, "array.calibration cannot change"),
        ):
            with pytest.raises(nfrx.InputError, match=cause):
                running.set(change)
        three, two = around(running, {"source.paths": 2, "region.angle_deg": [90, 120]})
        assert two[0].changed == {
            "source.paths": 2,
            "estimator.paths": 2,
            "region.angle_deg": [90, 120],
        }
        assert {(len(r.paths), len(r.true_paths), r.noise_power > 0.3) for r in three} == {
            (3, 3, True)
        }
        assert {(len(r.paths), len(r.true_paths), r.noise_power > 0.3) for r in two} == {
            (2, 2, True)
        }
        assert max(strongest_deg(three)) <= 60 < 90 <= min(strongest_deg(two))

        one, four = around(running, {"source.snr_db": 10, "accumulator.window": 4})
        assert (four[0].changed["source.snr_db"], one[-1].looks, four[-1].looks) == (10, 1, 4)
        reports = [*loud, *quiet, *three, *two, *one, *four]
        assert [report.slot for report in reports] == list(range(len(reports)))
        assert sum("changed" in report.as_dict() for report in reports) == 3
        graph.set({"source.snr_db": 5})
    assert "`run.set` changes the one going on" in caplog.text
    with pytest.raises(nfrx.InputError, match="has ended"):
        running.set({"source.snr_db": 0})


def test_the_combiner_begins_to_steer_and_the_paths_move_on_from_where_they_were():
    settings = {"source.scene": "moving", "estimator.track": True, "source.rate_hz": 500}
    with nfrx.Flowgraph.load("emulate", settings).run(slots=0) as running:
        change = {
            "combiner.mode": "Steered",
            "source.drift_deg": 0.04,
            "region.range_m": [1.0625, 22],
        }
        random, steered = around(running, change, 100, 100)
    assert mean_nmse_db(steered[10:]) < mean_nmse_db(random) - 6
    steps_deg = np.abs(
        np.diff([[p["angle_deg"] for p in r.true_paths] for r in random + steered], axis=0)
    )
    assert (np.median(steps_deg[:90]), steps_deg.max()) == pytest.approx((0.02, 0.04))
    assert [path["id"] for path in steered[0].paths] == [path["id"] for path in random[-1].paths]


def test_a_user_who_speeds_up_does_not_jump():
    graph = nfrx.Flowgraph.load("room", {"array.elements": 16, "estimator.paths": 1})
    with graph.run(slots=0) as running:
        slow, fast = around(running, {"source.speed_m_s": 6}, 10, 5)
    direct = [max(report.true_paths, key=lambda path: path["power"]) for report in slow + fast]
    assert direct[-1]["doppler_hz"] / direct[0]["doppler_hz"] == pytest.approx(4, rel=0.1)
    assert np.abs(np.diff([path["range_m"] for path in direct])).max() <= 6 * 0.5e-3


@pytest.mark.workers
@pytest.mark.parametrize("placement", [[["source", "combiner"]], long_case("per-block")], ids=str)
def test_a_change_reaches_every_process_and_host_at_one_slot(placement):
    back = free_endpoint()
    Path("split.toml").write_text(f"""
        include = "emulate"
        run.placement = {placement!r}
        [endpoints]
        "accumulator -> estimator" = "{free_endpoint()}"
        "estimator -> reconstructor" = "{back}"
        "estimator -> meter" = "{back}"
    """)
    far = start("run", "split.toml", "--only", "estimator")
    here = ["source", "combiner", "accumulator", "reconstructor", "meter"]
    change = {"source.paths": 5, "source.snr_db": 20, "combiner.rf_chains": 12}
    with nfrx.Flowgraph.load("split.toml").run(slots=0, only=here) as running:
        with pytest.raises(nfrx.InputError, match=r"needs the edge estimator\.paths -> combiner"):
            running.set({"combiner.mode": "steered"})
        before, after = around(running, change)
        running.stop()
        list(running)
    assert (finish(far).status, running.summary["dropped"]) == (0, 0)
    assert untimed(before) == run_here("emulate", slots=len(before))
    expected = run_here("emulate", change, slots=len(before) + len(after))[len(before) :]
    assert untimed(after) == [expected[0] | {"changed": after[0].changed}, *expected[1:]]


def test_a_recording_replays_as_its_run_went_or_the_change_is_refused():
    graph = nfrx.Flowgraph.load("emulate", {"source.rate_hz": 300})
    graph.add("recorder", "recorder", path="saved").connect("source -> recorder")
    with graph.run(slots=0) as running:
        for change in ({"combiner.rf_chains": 6}, {"source.paths": 2}):
            with pytest.raises(nfrx.InputError, match="records the run"):
                running.set(change)
        before, after = around(running, {"source.snr_db": 20})
        running.stop()
        reports = [*before, *after, *running]
    assert [r.paths for r in replay("saved.sigmf-meta")[0]] == [r.paths for r in reports]


@pytest.mark.workers
def test_a_change_that_no_slot_is_left_to_carry_is_refused():
    with nfrx.Flowgraph.load("emulate").run(slots=40) as running:
        reports = list(islice(running, 38))
        try:
            running.set({"source.snr_db": 0})
        except nfrx.InputError:
            assert running.graph.blocks["source"].snr_db == 10
        else:
            assert any(report.changed for report in [*reports, *running])


def test_none_unsets_a_setting():
    with nfrx.Flowgraph.load("emulate", {"region.angle_deg": [90, 120]}).run(slots=0) as running:
        assert around(running, {"region.angle_deg": None}, 1, 1)[1][0].changed == {
            "region.angle_deg": [20, 60]
        }


def test_music_tri_runs_in_the_far_field_alone():
    settings = {"estimator.method": "music-tri", "region.range_m": [np.inf, np.inf]}
    reports = run_here("emulate", settings, slots=10)
    assert {path["range_m"] for report in reports for path in report["paths"]} == {None}
