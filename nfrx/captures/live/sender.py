"""SlotSender: feeding `nfrx run live` from Python."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from nfrx.captures.storage.stored import as_complex
from nfrx.envelope import End, Message
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.messages import Snapshots
from nfrx.numeric import as_matrix, as_vector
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
        timeout_ms = round(min(timeout_s, 2e6) * 1000)
        self._socket = self._network.socket(
            zmq.PUSH, immediate=1, sndhwm=64, sndtimeo=min(timeout_ms, 200), linger=timeout_ms
        )
        self._dialler = self._network.dial(
            self._socket, endpoint, None if server_key is None else Path(server_key)
        )

    def send(
        self,
        samples: ArrayLike,
        weights: ArrayLike | None = None,
        offset_hz: ArrayLike | None = None,
    ) -> None:
        """Send channels × samples, of any length. A hybrid front end may add its W (M×K).

        With `offset_hz`, the columns are tones at those offsets from the carrier, and one slot.
        """
        values = np.asarray(samples)
        is_matrix = values.ndim == 2 and values.dtype.kind in "iufc"
        if not (is_matrix and 0 < len(values) <= MAX_ELEMENTS):
            raise InputError(
                f"samples must be numbers, channels × samples, with 1 to {MAX_ELEMENTS:,} "
                f"channels; these are {values.dtype} of shape {values.shape}"
            )
        values = as_complex(values)
        used = None if weights is None else as_matrix(weights, "weights", "elements × chains")
        offsets = None if offset_hz is None else as_vector(offset_hz, "offset_hz")
        if offsets is not None and len(offsets) != values.shape[1]:
            raise InputError(
                f"there are {values.shape[1]} tones, but offset_hz has {len(offsets)}; give one "
                "for each"
            )
        step = FRAME_BYTES // (len(values) * values.itemsize) if offsets is None else len(offsets)
        for start in range(0, values.shape[1], step):
            piece = values[:, start : start + step]
            self._put(
                Snapshots(
                    slot=self._number,
                    time=time.time(),
                    samples=piece,
                    weights=used,
                    offset_hz=offsets,
                )
            )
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
            with suppress(zmq.Again):
                self._socket.send(encode(End()))
            self._network.close()

    def _receiver_has_left(self) -> bool:
        """As it does by itself after --slots. It then needs no word of the end."""
        until = time.monotonic() + self._timeout_s
        while self._number and not self._socket.poll(20, zmq.POLLOUT) and time.monotonic() < until:
            self._dialler.tend()
            if self._dialler.hung_up:
                return True
        return False

    def _put(self, message: Message) -> None:
        if self._socket.closed:
            raise InputError("this SlotSender is closed; make a new one")
        frame, until = encode(message), time.monotonic() + self._timeout_s
        while True:
            with suppress(zmq.Again):
                self._socket.send(frame)
                return
            self._dialler.tend()
            if time.monotonic() >= until:
                raise self._timeout()

    def _timeout(self) -> TimeoutError:
        if self._dialler.refused:
            return TimeoutError(
                f"{self._endpoint} has refused this key; add it to the receiver's --allow"
            )
        return TimeoutError(
            f"nothing at {self._endpoint} took samples for {self._timeout_s:g} s; "
            "is `nfrx run live` listening there?"
        )
