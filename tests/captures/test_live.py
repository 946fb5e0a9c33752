import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import hypothesis
import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import nfrx
from helpers import (
    cli,
    finish,
    free_endpoint,
    gaussian,
    paths_of,
    phases,
    read_until,
    replay,
    run_here,
    spherical,
    start,
    stream,
    strongest,
    strongest_deg,
)
from nfrx.captures.slots import Chunk, StreamSlots
from nfrx.stream.sockets.wire import pack_array

X = stream()


def live(endpoint, *settings):
    sets = [f"source.endpoint={endpoint}", "array.carrier_hz=28e9", *settings]
    return "run", "live", "--jsonl", "-", "--summary", "-", *(f"--set={text}" for text in sets)


def frame(number, samples, **changes):
    packed = {"dtype": "<c8", "shape": samples.shape, "data": samples.astype("<c8").tobytes()}
    return msgpack.packb(
        {"v": 1, "kind": "snapshots", "slot": number, "arrays": {"samples": packed}} | changes
    )


def send_raw(endpoint, frames):
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        push.linger = 60_000
        push.connect(endpoint)
        for data in [*frames, msgpack.packb({"v": 1, "kind": "end"})]:
            push.send(data)


def send_pieces(endpoint, pieces, **options):
    with nfrx.SlotSender(endpoint) as radio:
        for piece in pieces:
            radio.send(piece, **options)


def received(send, *settings):
    """The outcome of a live run, while a thread calls `send` with its endpoint."""
    with ThreadPoolExecutor() as thread:
        sent = thread.submit(send, endpoint := free_endpoint())
        done = cli(*live(endpoint, *settings))
        sent.result()
    return done


def test_any_lengths_give_the_paths_of_the_file():
    pieces = np.split(np.hstack([X, X[:, :9]]), [1, 50, 300], axis=1)
    *reports, summary = received(partial(send_pieces, pieces=pieces)).records
    np.save("x.npy", X)
    assert paths_of(reports) == paths_of(replay("x.npy", source__layout="channel-time")[0])
    assert summary["warnings"] == {"partial_slots": 1}


def test_bad_frames_are_counted_and_good_ones_still_work():
    slots = np.split(X, 6, axis=1)
    bad = [b"garbage", frame(18, slots[1], v=2), frame(18, slots[1][:8]), bytes(2**26 + 1)]
    rest = frame(18, slots[1]), frame(19, np.nan * slots[2]), frame(22, slots[5])
    done = received(partial(send_raw, frames=[frame(17, slots[0]), *bad, *rest]))
    *reports, summary = done.records
    assert [report["slot"] for report in reports] == [17, 18, 22]
    assert strongest_deg(reports) == pytest.approx([50, 55, 75], abs=0.05)
    causes = "bad_frames wrong_version_frames wrong_shape_frames oversize_frames nan_slots gaps"
    assert summary["warnings"] == dict.fromkeys(causes.split(), 1)
    assert (done.status, summary["dropped"], summary["lost"]) == (0, 3, 0)


def test_weights_cycle_by_the_senders_slot_number():
    rng = np.random.default_rng(0)
    np.save("w.npy", stack := np.array([phases(rng) for _ in range(3)]))
    slots = np.split(X, 6, axis=1)
    frames = [frame(n, stack[n % 3].conj().T @ slots[n]) for n in (4, 5, 0, 2)]
    *reports, _ = received(partial(send_raw, frames=frames), "source.weights=w.npy").records
    assert strongest_deg(reports) == pytest.approx([70, 75, 50, 60], abs=0.05)
    assert all(r["nmse_db"] is r["reference"] is None and r["residual_db"] < -15 for r in reports)


def test_frames_may_bring_their_own_tones():
    offset_hz, x = np.arange(-12, 12) * 2e6, spherical([70], [2])
    tones = x * np.exp(-2j * np.pi * offset_hz * 30e-9) + X[:, :24] / 99
    send = partial(send_pieces, pieces=[tones] * 2, offset_hz=offset_hz)
    *reports, _ = received(send, "estimator.method=pilot-ml").records
    delays_s = [path["delay_s"] for path in strongest(reports)]
    assert delays_s == pytest.approx([30e-9] * 2, abs=0.2e-9)


def test_a_real_front_end_can_close_the_loop():
    endpoint, published = free_endpoint(), free_endpoint()
    settings = (
        "combiner.mode=steered",
        "combiner.lag_slots=1",
        "combiner.phase_bits=4",
        "estimator.track=true",
    )
    process = start(*live(endpoint, *settings), "--publish-weights", published)
    weights, gains = phases(np.random.default_rng(0)), []
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as shifters,
        nfrx.SlotSender(endpoint) as radio,
    ):
        shifters.subscribe(b"")
        shifters.connect(published)
        while len(gains) < 6:
            radio.send(y := weights.conj().T @ X[:, :64], weights=weights)
            if shifters.poll(500):
                packed = msgpack.unpackb(shifters.recv())["arrays"]["weights"]
                weights = np.frombuffer(packed["data"], packed["dtype"]).reshape(packed["shape"])
                gains.append(np.mean(np.abs(y) ** 2))
    assert finish(process).status == 0
    assert gains[-1] > 5 * gains[0]
    np.testing.assert_allclose((8 * weights) ** 16, 1, atol=1e-9)


def test_a_fast_sender_is_shed_and_counted():
    endpoint = free_endpoint()
    settings = {"source.endpoint": endpoint, "array.carrier_hz": 28e9, "source.overflow": "drop"}
    slow = {"estimator.method": "clkl", "estimator.paths": 1}
    running = nfrx.Flowgraph.load("live", settings | slow).run()
    frames = [frame(n, X[:, :64]) for n in range(2000)]
    sender = threading.Thread(target=send_raw, args=(endpoint, frames))
    sender.start()
    reported = len(list(running))
    sender.join()
    assert 0 < reported == 2000 - running.summary["dropped"] < 1000


def test_silence_is_explained_and_the_sender_outlives_the_receiver():
    process = start(*live(endpoint := free_endpoint()), "--slots", 1)
    assert endpoint in read_until(process.stderr, "nothing has arrived")
    with nfrx.SlotSender(endpoint) as radio:
        radio.send(X)
        assert finish(process).records[-1]["slots"] == 1


def test_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        done = cli(*live(f"tcp://127.0.0.1:{holder.getsockname()[1]}"))
    assert done.status == 2
    assert "the port is in use" in done.err


def test_a_sender_with_no_receiver_gives_up():
    with (
        pytest.raises(TimeoutError, match="nfrx run live"),
        nfrx.SlotSender(free_endpoint(), timeout_s=0.1) as radio,
    ):
        radio.send(X)


@given(
    st.lists(st.tuples(st.integers(0, 20), st.sampled_from([0, 0, 0, 1, 9, -30])), max_size=12),
    st.booleans(),
)
def test_no_slot_spans_a_gap(pieces, aligned):
    slots, position, numbers = StreamSlots(4, aligned, from_zero=False), 1000, []
    for length, jump in pieces:
        position += jump
        slots.push(Chunk(np.arange(position, position + length)[None], position))
        position += length
        while cut := slots.pop():
            numbers.append(cut[0])
            assert np.diff(cut[1][0]).tolist() == [1, 1, 1]
            assert not aligned or cut[1][0, 0] == 4 * (cut[0] - slots.shift)
    assert numbers == sorted(set(numbers))


NUMBERS = st.sampled_from([0.0, -1.0, 1e-300, 1e-20, 1e6, 5e10, 9e14, 1e200, np.nan, np.inf])
ODD_FIELDS = st.fixed_dictionaries(
    {},
    optional={
        "samples": NUMBERS,
        "weights": NUMBERS | st.none(),
        "offset_hz": NUMBERS | st.none(),
        "sample_rate_hz": NUMBERS | st.text(max_size=2),
        "chains": st.integers(0, 9),
        "columns": st.integers(0, 20),
    },
)


def odd_frame(number, has_tones, sample_rate_hz=None, chains=4, columns=16, **scales):
    """Each array is a sound one times its scale, or is left out if that is None."""
    rng = np.random.default_rng(number)
    weights = phases(rng, 8, chains)
    arrays = {
        "weights": weights,
        "samples": weights.conj().T @ (1 + 0.1 * gaussian(rng, 8, columns)),
    }
    if has_tones or "offset_hz" in scales:
        arrays["offset_hz"] = 1e5 * np.arange(columns)
    with np.errstate(all="ignore"):
        kept = {
            key: x * scale for key, x in arrays.items() if (scale := scales.get(key, 1)) is not None
        }
    meta = {} if sample_rate_hz is None else {"sample_rate_hz": sample_rate_hz}
    return frame(number, X, meta=meta, arrays={key: pack_array(x) for key, x in kept.items()})


@hypothesis.settings(max_examples=hypothesis.settings().max_examples // 2)
@given(st.lists(ODD_FIELDS, min_size=1, max_size=6), st.booleans())
def test_whatever_some_frames_hold_the_run_goes_on(odd_ones, has_tones):
    frames = [odd_frame(n, has_tones, **x) for n, x in enumerate([{}, *odd_ones, {}, {}])]
    given = {"source.endpoint": (endpoint := free_endpoint()), "source.snapshots": 16}
    given |= {"array.elements": 8, "array.carrier_hz": 28e9}
    given["estimator.method"] = "pilot-ml" if has_tones else "clkl-ml"
    with ThreadPoolExecutor() as thread:
        thread.submit(send_raw, endpoint, frames)
        reports = run_here("live", given)
    assert len(reports) >= 2
    assert strongest_deg(reports[:1]) == pytest.approx([90], abs=2)
