"""One graph in parts, on loopback."""

import signal
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import zmq

import nfrx
from helpers import (
    all_gone,
    cli,
    finish,
    flags,
    free_endpoint,
    lines_in,
    read_until,
    records_in,
    run,
    start,
    stream,
    untimed,
    wait_until,
)
from nfrx.stream.sockets.keys import make_keys, read_key
from nfrx.stream.sockets.network import Network

FRONT = "--only", "source,combiner,accumulator,reconstructor,meter"
BACK = "--only", "estimator"


def write_graph(base="emulate", keys=False):
    paths = free_endpoint()
    edges = {"accumulator -> estimator": (free_endpoint(), "back")}
    edges |= {
        f"estimator -> {block}": (paths, "front")
        for block in ("reconstructor", "meter", "combiner")
    }
    lines = [f'include = "{base}"', "[endpoints]"]
    for edge, (address, host) in edges.items():
        place = (
            f'{{ address = "{address}", server_key = "{host}.key" }}' if keys else f'"{address}"'
        )
        lines.append(f'"{edge}" = {place}')
    Path("split.toml").write_text("\n".join(lines))


def test_two_launchers_give_the_reports_of_one_and_strangers_get_nothing():
    write_graph(keys=True)
    for name in ("front", "back", "stranger"):
        make_keys(Path(name))
    assert Path("front.key_secret").stat().st_mode & 0o077 == 0
    keys = "--key", "front.key_secret", "--allow", "back.key"
    front = start("run", "split.toml", *FRONT, *keys, "--slots", 200, "--jsonl", "out.jsonl")

    stranger = start(
        "run",
        "split.toml",
        *BACK,
        "--key",
        "stranger.key_secret",
        "--allow",
        "front.key",
        "--summary",
        "-",
    )
    read_until(stranger.stderr, "has refused this host's key")
    stranger.send_signal(signal.SIGINT)
    assert finish(stranger).records[0]["slots"] == lines_in("out.jsonl") == 0

    back = cli("run", "split.toml", *BACK, "--key", "back.key_secret", "--allow", "front.key")
    assert (back.status, finish(front).status) == (0, 0)
    assert untimed(records_in("out.jsonl")) == untimed(run("emulate", slots=200)[0])


def test_a_killed_part_rejoins_and_lost_slots_are_counted():
    write_graph("closed-loop")
    back = start("run", "split.toml", *BACK)
    front = start(
        "run", "split.toml", *FRONT, "--slots", 0, "--jsonl", "out.jsonl", "--summary", "-"
    )
    wait_until(lambda: lines_in("out.jsonl") > 100)
    children = psutil.Process(back.pid).children()
    for process in (back, *children):
        process.kill()
    wait_until(lambda: all_gone(children))
    read_until(front.stderr, "waiting for estimator")
    before, back = lines_in("out.jsonl"), start("run", "split.toml", *BACK)
    wait_until(lambda: lines_in("out.jsonl") > before + 100)
    front.send_signal(signal.SIGINT)
    [summary], slots = finish(front).records, [report["slot"] for report in records_in("out.jsonl")]
    assert finish(back).status == 0
    assert slots == sorted(set(slots))
    assert summary["lost"] == summary["dropped"] == slots[-1] + 1 - len(slots) > 0


def test_a_restarted_source_carries_on_after_the_slots_already_seen():
    write_graph()
    back = start("run", "split.toml", *BACK)
    front = start("run", "split.toml", *FRONT, "--slots", 0, "--jsonl", "first.jsonl")
    wait_until(lambda: lines_in("first.jsonl") > 100)
    children = psutil.Process(front.pid).children()
    front.kill()
    wait_until(lambda: all_gone(children))
    second = cli("run", "split.toml", *FRONT, "--slots", 30, "--jsonl", "-")
    assert (second.status, finish(back).status, len(second.records)) == (0, 0, 30)
    assert second.records[0]["slot"] >= lines_in("first.jsonl")
    assert f"resumes at slot {second.records[0]['slot']:,}" in second.err


def test_a_part_with_other_settings_is_refused_by_name_and_the_one_that_waited_goes_on():
    write_graph()
    back = start("run", "split.toml", *BACK)
    read_until(back.stderr, "waiting for")
    wrong = cli("run", "split.toml", *FRONT, "--set=array.carrier_hz=26e9", "--jsonl", "-")
    assert (wrong.status, wrong.records, "array.carrier_hz is" in wrong.err) == (2, [], True)
    right = cli("run", "split.toml", *FRONT, "--slots", 5, "--jsonl", "-")
    done = finish(back)
    assert (len(right.records), done.status, "it is ignored" in done.err) == (5, 0, True)


def test_a_refused_sender_gets_through_once_its_key_is_allowed():
    for name in ("host", "radio", "other"):
        make_keys(Path(name))
    live = "run", "live", *flags(source__endpoint=(endpoint := free_endpoint())), "--jsonl", "-"
    keys = {"key": "radio.key_secret", "server_key": "host.key", "timeout_s": 4}
    with nfrx.SlotSender(endpoint, **keys) as radio:
        strict = start(*live, "--key", "host.key_secret", "--allow", "other.key")
        read_until(strict.stderr, "listening")
        with pytest.raises(TimeoutError, match="refused this key"):
            radio.send(stream(1))
        strict.terminate()
        finish(strict)
        mended = start(*live, "--key", "host.key_secret", "--allow", "radio.key")
        read_until(mended.stderr, "listening")
        radio.send(stream(1))
    assert len(finish(mended).records) == 1


@pytest.mark.parametrize(
    ("client", "admitted"), [("friend", True), ("stranger", False), (None, False)]
)
def test_only_allowed_keys_get_anything_in_or_out(client, admitted):
    for name in ("host", "friend", "stranger"):
        make_keys(Path(name))
    with (
        closing(Network(Path("host.key_secret"), [Path("friend.key")])) as network,
        zmq.Context() as context,
    ):
        server = network.socket(zmq.DEALER)
        endpoint = network.listen(server, "tcp://127.0.0.1:*")
        with context.socket(zmq.DEALER) as peer:
            peer.linger = 0
            if client:
                peer.curve_publickey = read_key(Path(f"{client}.key"))
                peer.curve_secretkey = read_key(Path(f"{client}.key_secret"), "secret")
                peer.curve_serverkey = read_key(Path("host.key"))
            peer.connect(endpoint)
            if peer.poll(0, zmq.POLLOUT):
                peer.send(b"in")
            wait_ms = 10_000 if admitted else 400
            assert bool(server.poll(wait_ms)) == bool(server.poll(0, zmq.POLLOUT)) == admitted


def test_listening_beyond_loopback_takes_keys_or_a_flag():
    """Only the permission is asked for; nothing is bound."""
    for endpoint in ("tcp://*:5555", "tcp://0.0.0.0:5555"):
        with pytest.raises(nfrx.InputError, match="--insecure"):
            Network().permit(endpoint)
        assert Network(insecure=True).permit(endpoint) == endpoint
    assert Network().permit("tcp://localhost:5555") == "tcp://127.0.0.1:5555"


def test_an_ipc_endpoint_never_replaces_a_file():
    Path("notes").write_text("precious")
    with pytest.raises(nfrx.InputError, match="in use"):
        Network().permit("ipc://notes")
