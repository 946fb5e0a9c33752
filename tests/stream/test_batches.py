"""Blocks take batches of slots, and no result depends on where those are cut."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nfrx
from custom_blocks import Bulk, Count, Cut, Evens, Louder, Number
from helpers import (
    ARRAY,
    covariance,
    long_case,
    named,
    phases,
    receive,
    slot,
    some_of,
    stream,
    untimed,
)
from nfrx.batch import coalesced
from nfrx.estimators.ml.batches import BatchTracker
from nfrx.messages import Combined, Paths
from nfrx.stream.running.local import LocalRun
from nfrx.stream.running.source_stage import MAX_IN_FLIGHT, FlowControl

SLOTS, GAPS = 70, [7, 8, 41]
RECEIVERS = {
    "a capture's defaults": {"source__is_still": False},
    "a window": {"source__is_still": True, "accumulator__window": 3, "combiner__mode": "fixed"},
    "tracked": {
        "source__is_still": True,
        "accumulator__window": 1,
        "estimator__track": True,
        "combiner__mode": "fixed",
    },
    "steered": {"source__is_still": True, "accumulator__window": 1, "combiner__mode": "steered"},
}


def receiver(name, cuts, **more):
    graph = nfrx.Flowgraph({"include": "receiver"}).add("source", Cut, cuts=cuts, gaps=GAPS)
    graph.add("louder", Louder).connect("combiner -> louder -> accumulator")
    return graph.set(named(array__elements=32, run__slots=SLOTS, **RECEIVERS[name], **more))


def in_this_process(graph):
    run = LocalRun(graph.check(), [("meter", "report")], lambda text: None)
    return untimed(report for (report,) in filter(None, run.slots()))


@cache
def slot_by_slot(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nfrx.stream.running.stage.MAX_BATCH_SLOTS", 1)
        return in_this_process(receiver(name, []))


@settings(max_examples=some_of(21))
@given(st.sampled_from(list(RECEIVERS)), st.lists(st.integers(1, SLOTS), max_size=20))
def test_any_cuts_give_the_reports_of_lone_slots(name, cuts):
    reports = in_this_process(receiver(name, cuts))
    assert [report["slot"] for report in reports] == np.delete(range(SLOTS), GAPS).tolist()
    assert reports == slot_by_slot(name)


def test_the_compiled_loop_takes_most_slots_and_gives_what_the_tracker_would(monkeypatch):
    followed, follow = [], BatchTracker.follow
    monkeypatch.setattr(BatchTracker, "follow", lambda *x: followed.append(x) or follow(*x))
    reports = in_this_process(receiver("tracked", []))
    assert len(followed) < SLOTS / 2
    monkeypatch.setattr(BatchTracker, "_alone_among", lambda *_: 0)
    for own, slowly in zip(reports, in_this_process(receiver("tracked", [])), strict=True):
        assert (own["paths"], own["nmse_db"]) == (slowly["paths"], slowly["nmse_db"])


@pytest.mark.parametrize(
    ("name", "placement", "transport"),
    [
        long_case("a capture's defaults", "per-block", "ipc"),
        ("tracked", "per-block", "inproc"),
        ("steered", [["estimator", "louder"]], "tcp"),
        ("a capture's defaults", "single", "ipc"),
        long_case("a window", "single", "ipc"),
    ],
)
@pytest.mark.workers
def test_so_does_every_placement(name, placement, transport):
    cuts = np.random.default_rng(0).integers(SLOTS, size=9).tolist()
    running = receiver(name, cuts, run__placement=placement, run__transport=transport).run()
    assert untimed(running) == slot_by_slot(name)
    assert running.summary["dropped"] == len(GAPS)


@pytest.mark.parametrize("track", [False, True])
def test_the_compiled_loop_gives_what_the_estimator_gives_for_each_slot(track):
    rng, region = np.random.default_rng(0), {"region__angle_deg": [20, 60]}
    x = [slot(rng, [30 + 0.02 * n, 50], [2, 5]).x for n in range(24)]
    w = np.array([phases(rng) for _ in x])
    given = {"estimator__paths": 2, "estimator__track": track, "estimator__holdout": False}
    settings = named(source__weights=w, accumulator__window=1, **given, **region)
    estimator = nfrx.make_estimator("clkl-ml", ARRAY, nfrx.Region((20, 60)), 2)
    call = nfrx.Tracker(estimator).update if track else estimator.estimate
    for result, y, weights in zip(
        nfrx.receive(w.conj().mT @ x, settings), w.conj().mT @ x, w, strict=True
    ):
        fit = call(covariance(y), weights, 64)
        for key in ("angle_deg", "range_m", "power", "angle_std_deg"):
            assert [path[key] for path in result.paths] == pytest.approx(getattr(fit, key))


def test_slots_that_a_batch_leaves_out_are_counted():
    running = (
        nfrx.Flowgraph().add("count", Count).add("work", Evens).connect("count -> work").run(400)
    )
    assert [report.slot for report in running] == list(range(0, 400, 2))
    assert running.summary["dropped"] == 200


def sizes(block, slots, monkeypatch, **pace):
    monkeypatch.setattr("nfrx.stream.running.stage.TURN_S", 1e3)  # so that time bounds nothing
    graph = nfrx.Flowgraph({"run": {"slots": slots}}).add("count", Count, **pace).add("work", block)
    run = LocalRun(graph.connect("count -> work").check(), [("work", "number")], print)
    return (number.value for (number,) in filter(None, run.slots()))


def test_a_batch_is_bounded_in_slots_and_in_bytes(monkeypatch):
    assert 2 < max(sizes(Evens, 2000, monkeypatch)) <= 64
    assert 2 < max(sizes(Bulk, 200, monkeypatch)) <= 8


def test_a_lone_slot_does_not_wait_for_company(monkeypatch):
    assert next(sizes(Evens, 0, monkeypatch, rate_hz=1e-4)) == 1


def test_batches_join_whichever_defaults_they_spell_out():
    figures = dict.fromkeys(("angle_deg", "range_m", "power"), np.ones(2))
    figures |= {"noise_power": 1.0, "method": "mine"}
    weak = nfrx.Fit(np.ones(1), np.ones(1), np.ones(1), 1.0)
    parts = [
        nfrx.Batch(Paths, range(2), **figures),
        nfrx.Batch.of(Paths(slot=2, looks=4, holdout_db=-9.0, **figures)),
        nfrx.Batch.of(Paths(slot=3, weak_paths=weak, **figures)),
    ]
    joined, apart = coalesced(parts, 10**6)
    assert [(x.looks, x.holdout_db) for x in joined] == [(1, None), (1, None), (4, -9.0)]
    assert apart.slots == range(3, 4)


@pytest.mark.parametrize(
    ("seconds", "room"), [(1e-5, MAX_IN_FLIGHT), (1 / 64, 14), (1 / 16, 5), (3, 4)]
)
def test_a_young_run_has_credit_for_a_tenth_of_a_second_at_its_rate(seconds, room):
    flow = FlowControl(2)
    flow.in_flight.extend(range(flow.credit(0, now=10)))
    assert flow.credit(2, now=10 + seconds) == room


def test_a_batch_shares_one_array_and_gives_back_its_messages():
    samples, weights = np.arange(24).reshape(3, 2, 4), np.ones((5, 2))
    batch = nfrx.Batch(Combined, range(4, 7), samples=samples, weights=weights, sample_rate_hz=1e6)
    assert (batch.weights.shape, batch.sample_rate_hz, batch.offset_hz) == ((3, 5, 2), 1e6, None)
    last = list(batch.replace(samples=-samples)[1:])[-1]
    assert (last.slot, last.samples.tolist()) == (6, (-samples[2]).tolist())


@pytest.mark.parametrize(
    ("message_type", "fields", "cause"),
    [
        (Combined, {"samples": np.ones((2, 2, 4)), "weights": np.ones((5, 2))}, "2 entries"),
        (Combined, {"samples": np.ones((3, 2, 4)), "weights": np.ones((5, 3))}, "wrong shape"),
        (Combined, {"samples": np.ones((3, 2, 4))}, "weights"),
        (Number, {"value": 1, "valve": 2}, "valve"),
    ],
)
def test_a_batch_checks_its_fields(message_type, fields, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        nfrx.Batch(message_type, range(3), **fields)


def test_replicas_in_this_process_give_every_report():
    given = {"accumulator__window": 1, "estimator__holdout": False}
    alone, shared = (receive(stream(), reconstructor__replicas=n, **given) for n in (1, 2))
    assert untimed(shared) == untimed(alone)


def test_a_source_may_end_with_its_iterator():
    values = iter([5, 6])

    class Listed(nfrx.Source):
        def process(self, slot: int) -> Number:
            return Number(slot=slot, value=next(values))

    assert [number.value for number in nfrx.Flowgraph().add("source", Listed).run()] == [5, 6]
