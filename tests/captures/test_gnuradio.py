import shutil
import struct
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from helpers import (
    ROOT,
    cli,
    finish,
    free_endpoint,
    paths_of,
    read_until,
    replay,
    start,
    stream,
    strongest_deg,
    system_python,
    wait_until,
)
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pmt import Reader
from nfrx.captures.live.gnuradio import GnuRadioStream
from nfrx.stream.sockets.wire import FrameError

needs_gnuradio = pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed")
X = stream()


def receiver(endpoint, slots):
    sets = f"--set=source.endpoint={endpoint}", "--set=array.carrier_hz=28e9"
    return "run", "gnuradio", *sets, "--slots", slots, "--jsonl", "-", "--summary", "-"


def through_gnuradio(kind, tags, slots, overflow_at=0):
    X.T.tofile("x.dat")
    command = [*system_python(), Path(__file__).with_name("gnuradio_sender.py")]
    arguments = [endpoint := free_endpoint(), kind, tags, str(overflow_at)]
    with subprocess.Popen(
        command + arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as sender:
        assert sender.stdout.readline() == b"bound\n"
        process = start(*receiver(endpoint, slots)) if kind == "pub" else None
        if process:  # PUB drops all that it sends before we subscribe, which follows the connection
            wait_until(lambda: is_connected(sender.pid))
            time.sleep(1)
        sender.stdin.write(b"go\n")
        sender.stdin.flush()
        return finish(process) if process else cli(*receiver(endpoint, slots))


def is_connected(pid):
    return any(link.raddr for link in psutil.Process(pid).net_connections("tcp"))


@pytest.fixture(scope="module")
def from_the_file(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("file") / "x.npy", X)
    return paths_of(replay(path, source__layout="channel-time")[0])


@needs_gnuradio
@pytest.mark.parametrize(("kind", "tags"), [("push", "tags"), ("push", "plain"), ("pub", "tags")])
def test_a_stock_sink_gives_the_paths_of_the_file(kind, tags, from_the_file):
    done = through_gnuradio(kind, tags, slots=6)
    assert paths_of(done.records[:-1]) == from_the_file
    assert f"{kind.upper()} sink, {'with' if tags == 'tags' else 'without'} tags" in done.err


@needs_gnuradio
def test_a_radio_overflow_is_a_gap():
    *reports, summary = through_gnuradio("push", "tags", slots=6, overflow_at=128).records
    assert [report["slot"] for report in reports] == [0, 1, 12, 13, 14, 15]
    assert (summary["warnings"], summary["dropped"]) == ({"gaps": 1}, 10)


@needs_gnuradio
def test_the_example_compiles_and_runs(tmp_path):
    example = ROOT / "examples" / "array_to_nfrx.grc"
    subprocess.run(
        ["grcc", "-o", tmp_path, example],
        check=True,
        capture_output=True,
        env={"HOME": tmp_path, "PATH": "/usr/bin:/bin"},
    )
    command = [*system_python(), "array_to_nfrx.py", "--address", endpoint := free_endpoint()]
    with subprocess.Popen(command) as radio:
        try:
            *reports, _ = cli(*receiver(endpoint, 20)).records
        finally:
            radio.kill()
    assert strongest_deg(reports) == pytest.approx([70] * 20, abs=0.05)


def serialised(value):
    match value:
        case None:
            return b"\x06"
        case bool():
            return b"\x00" if value else b"\x01"
        case int():
            return b"\x0d" + struct.pack(">q", value)
        case float():
            return b"\x04" + struct.pack(">d", value)
        case str():
            return b"\x02" + struct.pack(">H", len(value.encode())) + value.encode()
        case bytes():
            return b"\x0a\x00" + struct.pack(">IB", len(value), 1) + b"\0" + value
    return b"\x0c" + struct.pack(">I", len(value)) + b"".join(map(serialised, value))


def message(first, items, tags=()):
    body = b"".join(
        struct.pack("<Q", item) + b"".join(map(serialised, (*pair, False))) for item, *pair in tags
    )
    return struct.pack("<HBQQ", 0x5FF0, 1, first, len(tags)) + body + bytes(16 * items)


def new_stream():
    return GnuRadioStream(2, Datatype.parse("cf32_le"))


PMTS = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=6,
)


@given(PMTS)
def test_pmts_are_walked_exactly(value):
    reader = Reader(serialised(value) + b"rest")
    assert (reader.value(), reader.take(4)) == (value, b"rest")


@given(
    st.lists(
        st.tuples(
            st.integers(0, 9),
            st.sampled_from(["rx_time", "rx_rate", "rx_freq"]),
            PMTS | st.tuples(st.integers(0, 2**62), st.floats()),
        )
    )
)
def test_any_tags_leave_the_samples_whole(tags):
    assert sum(chunk.samples.shape[1] for chunk in new_stream().chunks(message(0, 8, tags))) == 8


@given(st.integers(0, 80), st.integers(0, 8), st.binary(max_size=12))
def test_damaged_messages_are_used_or_refused(at, cut, junk):
    data = message(0, 2, [(0, "rx_time", (5, 0.5)), (1, "taps", b"abc")])
    with suppress(FrameError):
        assert all(
            len(chunk.samples) == 2
            for chunk in new_stream().chunks(data[:at] + junk + data[at + cut :])
        )


def test_a_drop_moves_the_position_and_a_wrong_vector_length_is_named():
    radio = new_stream()
    assert [radio.chunks(message(first, 5))[0].position for first in (0, 5, 40)] == [0, 5, 40]
    with pytest.raises(FrameError, match="vector length"):
        radio.chunks(message(45, 5)[:-8])
    with pytest.raises(FrameError, match="nested"):
        Reader(b"\x0c\0\0\0\x01" * 5000).value()


def test_the_item_index_shows_a_wrong_vector_length():
    radio = new_stream()
    radio.chunks(message(0, 8))
    with pytest.raises(FrameError, match="vector length is 4, where 2"):
        radio.chunks(message(4, 8))


def test_a_receiver_that_joins_late_takes_a_first_time_tag_for_a_break():
    radio = new_stream()
    radio.chunks(message(500, 8))
    chunks = radio.chunks(message(508, 8, [(511, "rx_time", (5, 0.5))]))
    assert [(chunk.position, chunk.broken) for chunk in chunks] == [(508, False), (511, True)]


def test_a_given_rate_wins_over_the_radios_behind_a_decimator():
    radio = GnuRadioStream(2, Datatype.parse("cf32_le"), rate_hz=100.0)
    tags = [(0, "rx_rate", 1000.0), (0, "rx_time", (5, 0.0)), (4, "rx_time", (5, 0.1))]
    assert [chunk.position for chunk in radio.chunks(message(0, 8, tags))] == [0, 10]


def test_a_message_sink_is_read_once_it_replaces_a_sink_of_the_wrong_kind():
    pdu = (
        b"\x07\x06\x0a\x0a" + struct.pack(">IBB", 4096, 1, 0) + X[:, :64].T.astype(">c8").tobytes()
    )
    process = start(*receiver(endpoint := free_endpoint(), 1))
    with zmq.Context() as context, context.socket(zmq.REP) as wrong:
        wrong.bind(endpoint)
        read_until(process.stderr, "nothing has arrived")
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.sndtimeo = 30_000
        sink.bind(endpoint)
        sink.send(pdu)
        assert strongest_deg(finish(process).records[:1]) == pytest.approx([50], abs=0.05)
