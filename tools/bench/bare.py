"""A bare ZeroMQ chain shaped like the receiver's: the same hops and sizes, and no work.

A front process sends R and W to a relay, takes the paths back, and sends a report to the caller.
"""

import os
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing

import zmq

from nfrx.errors import RunError
from nfrx.stream.sockets.network import Network, Socket

COVARIANCE_BYTES, PATHS_BYTES, REPORT_BYTES = 9_400, 500, 600


def run_bare(slots: int, rate_hz: float = 0.0) -> tuple[float, list[float]]:
    """The rate in slots a second, and each slot's latency. A rate of 0 is flat out."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="nfrx-"))
        reports = _pull(stack.enter_context(closing(Network())), folder, "reports")
        for role in ("front", "relay"):
            command = [sys.executable, "-P", __file__, role, folder, str(slots), str(rate_hz)]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            stack.enter_context(process)
        arrivals, latencies_s = [], []
        try:
            for _ in range(slots):
                [sent_at] = struct.unpack_from("d", reports.recv())
                arrivals.append(time.time())
                latencies_s.append(arrivals[-1] - sent_at)
        except zmq.Again:
            raise RunError("the bare ZeroMQ chain stalled") from None
    return (slots - 1) / (arrivals[-1] - arrivals[0]), latencies_s


def _pull(network: Network, folder: str, name: str) -> Socket:
    socket = network.socket(zmq.PULL, rcvtimeo=30_000)
    socket.bind(f"ipc://{folder}/{name}")
    return socket


def _push(network: Network, folder: str, name: str) -> Socket:
    socket = network.socket(zmq.PUSH, immediate=1)
    socket.connect(f"ipc://{folder}/{name}")
    return socket


def _front(folder: str, slots: int, rate_hz: float) -> None:
    network = Network()
    paths = _pull(network, folder, "paths")
    covariances, reports = _push(network, folder, "covariances"), _push(network, folder, "reports")
    covariances.send(bytes(PATHS_BYTES))  # once round, so that every hop is up
    paths.recv()
    began, sent, done = time.time(), 0, 0
    while done < slots:
        wait_s = began + sent / rate_hz - time.time() if rate_hz else 0.0
        may_send = sent < min(slots, done + 256)
        if may_send and wait_s <= 0:
            covariances.send(struct.pack("d", time.time() + wait_s).ljust(COVARIANCE_BYTES))
            sent += 1
        elif not may_send or paths.poll(0):
            reports.send(paths.recv().ljust(REPORT_BYTES))
            done += 1
        else:
            time.sleep(wait_s)
    threading.Event().wait()


def _relay(folder: str) -> None:
    network = Network()
    covariances, paths = _pull(network, folder, "covariances"), _push(network, folder, "paths")
    while True:
        paths.send(covariances.recv()[:PATHS_BYTES])


if __name__ == "__main__":
    role, folder, slots, rate_hz = sys.argv[1:]
    work = (
        (_front, (folder, int(slots), float(rate_hz))) if role == "front" else (_relay, (folder,))
    )
    threading.Thread(target=work[0], args=work[1], daemon=True).start()
    os.read(0, 1)  # until the caller closes the pipe, or dies
    os._exit(0)
