"""Keeping a connection up. ZeroMQ itself never dials again after a handshake has been refused."""

import math
from contextlib import suppress
from time import monotonic

import zmq
from zmq.utils.monitor import recv_monitor_message

REDIAL_S = 1.0
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED


class Dialler:
    """One socket's connection to one endpoint. Call `tend` now and then, from its own thread."""

    def __init__(self, socket: "zmq.Socket[bytes]", endpoint: str) -> None:
        self._socket, self.endpoint = socket, endpoint
        self.events = socket.get_monitor_socket(_EVENTS)
        self.refused = False  # the peer does not allow this host's key
        self.hung_up = False  # the peer was there, and has gone
        self._up, self._redial_at = False, math.inf
        # Without these, a peer that has vanished with its host is never noticed.
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 10
        socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 2, 5
        socket.connect(endpoint)

    def tend(self) -> None:
        while self.events.poll(0):
            event = recv_monitor_message(self.events)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._up, self.refused, self.hung_up, self._redial_at = True, False, False, math.inf
            elif self._up:  # ZeroMQ mends a connection that once worked
                self._up, self.hung_up = False, True
            else:
                self.refused |= event == zmq.EVENT_HANDSHAKE_FAILED_AUTH
                self._redial_at = min(self._redial_at, monotonic() + REDIAL_S)
        if monotonic() >= self._redial_at:
            self._redial_at = math.inf
            with suppress(zmq.ZMQError):  # it may have given up already
                self._socket.disconnect(self.endpoint)
            self._socket.connect(self.endpoint)
