"""SlotSender: feeding `nfrx run live` from Python."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from nfrx.captures.formats.stored import as_complex
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.messages import Snapshots
from nfrx.numeric import as_matrix
from nfrx.stream.envelope import End, Message
from nfrx.stream.sockets.network import Network
from nfrx.stream.sockets.wire import encode

FRAME_BYTES = 2**20  # longer input is split, so that no queue holds much


class SlotSender:
    """Sends samples to the `live` graph, which cuts them into slots. Closing it ends that run.

    A send waits for a receiver that is slow or not yet up, and raises TimeoutError after
    `timeout_s`. `key` is this host's secret key file, and `server_key` the receiver's public one.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5555",
        *,
        timeout_s: float = 60.0,
        key: str | Path | None = None,
        server_key: str | Path | None = None,
    ) -> None:
        self._endpoint, self._timeout_s, self._number = endpoint, timeout_s, 0
        self._network = Network(None if key is None else Path(key))
        self._timeout_ms = timeout_ms = round(min(timeout_s, 2e6) * 1000)
        self._socket = self._network.socket(
            zmq.PUSH, immediate=1, sndhwm=64, sndtimeo=timeout_ms, linger=timeout_ms
        )
        self._departures = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._network.adopt(self._departures)
        self._network.dial(self._socket, endpoint, None if server_key is None else Path(server_key))

    def send(self, samples: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Send channels × samples, of any length. A hybrid front end may add its W (M×K)."""
        values = np.asarray(samples)
        if (
            values.ndim != 2
            or values.dtype.kind not in "iufc"
            or not 0 < len(values) <= MAX_ELEMENTS
        ):
            raise InputError(
                f"samples must be numbers, channels × samples, with 1 to {MAX_ELEMENTS:,} "
                f"channels; these are {values.dtype} of shape {values.shape}"
            )
        values = as_complex(values)
        used = None if weights is None else as_matrix(weights, "weights", "elements × chains")
        step = FRAME_BYTES // (len(values) * values.itemsize)
        for start in range(0, values.shape[1], step):
            piece = values[:, start : start + step]
            self._put(Snapshots(slot=self._number, time=time.time(), samples=piece, weights=used))
            self._number += 1

    def close(self) -> None:
        """Tell the receiver that the stream has ended, and wait until all has left."""
        if self._socket.closed:
            return
        try:
            if not self._receiver_has_left():
                self._put(End())
        finally:
            began = time.monotonic()
            self._network.close()
        if time.monotonic() - began >= self._timeout_s:
            raise self._timeout()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self.close()
        elif not self._socket.closed:
            self._socket.linger, self._socket.sndtimeo = 500, 0
            with suppress(TimeoutError):
                self._put(End())
            self._network.close()

    def _receiver_has_left(self) -> bool:
        """As it does by itself after --slots. It then needs no word of the end."""
        if not self._number:
            return False
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLOUT)
        poller.register(self._departures, zmq.POLLIN)
        return [ready for ready, _ in poller.poll(self._timeout_ms)] == [self._departures]

    def _put(self, message: Message) -> None:
        if self._socket.closed:
            raise InputError("this SlotSender is closed; make a new one")
        try:
            self._socket.send(encode(message))
        except zmq.Again:
            raise self._timeout() from None

    def _timeout(self) -> TimeoutError:
        return TimeoutError(
            f"nothing at {self._endpoint} took samples for {self._timeout_s:g} s; "
            "is `nfrx run live` listening there?"
        )
