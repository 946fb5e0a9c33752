"""Opening sockets: on loopback unless told otherwise, with CURVE where there are keys."""

import errno
import logging
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from nfrx.errors import InputError
from nfrx.stream.sockets.dialler import Dialler
from nfrx.stream.sockets.endpoint import bindable, check_endpoint
from nfrx.stream.sockets.keys import allowed_keys, read_key

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

Socket = zmq.Socket[bytes]


class Network:
    """One process's sockets, and who may connect to them."""

    def __init__(
        self, key: Path | None = None, allow: list[Path] | None = None, insecure: bool = False
    ) -> None:
        if allow and key is None:
            raise InputError("allowed keys need this host's own key too; add --key NAME.key_secret")
        self._pair = None if key is None else (read_key(key), read_key(key, "secret"))
        self._allowed, self._insecure = allowed_keys(allow or []), insecure
        self._gate: ThreadAuthenticator | None = None
        self._sockets: list[Socket] = []
        self._refused: set[bytes] = set()
        self._files: list[Path] = []

    def socket(self, kind: int, **options: int) -> Socket:
        """A socket that `close` will close. Options are named as in zmq, such as rcvhwm."""
        opened = self._context.socket(kind)
        for name, value in ({"linger": 0} | options).items():
            setattr(opened, name, value)
        self.adopt(opened)
        return opened

    def adopt(self, socket: Socket) -> None:
        """Have `close` close a socket that was opened some other way."""
        self._sockets.append(socket)

    def permit(self, endpoint: str) -> str:
        """The address to bind for an endpoint, if listening there is allowed."""
        address, local = bindable(endpoint)
        if self._pair and not self._allowed:
            raise InputError(f"no one may connect to {endpoint}; list keys with --allow NAME.key")
        if not (local or self._pair or self._insecure):
            raise InputError(
                f"{endpoint} is open beyond loopback, where anyone could connect; make keys with "
                "`nfrx keys` and give --key and --allow, or accept the risk with --insecure"
            )
        return address

    def listen(self, socket: Socket, endpoint: str) -> str:
        """Bind at an endpoint that the user named, and return it with any wildcard filled in."""
        address = self.permit(endpoint)
        if self._pair:
            self._guard()
            socket.curve_publickey, socket.curve_secretkey = self._pair
            socket.curve_server = True
        host, resolved = (text[6:].rpartition(":")[0] for text in (endpoint, address))
        if host not in (resolved, "localhost") and address.startswith("tcp://127."):
            text = (
                f"{host} is {address} here, which other hosts cannot reach; give this host's IP "
                "address"
            )
            logging.getLogger("nfrx").warning(f"warning: {text}")
        socket.ipv6 = "[" in address
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 10
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            cause = f"{error.strerror}; the address must be one of this machine's"
            if error.errno == errno.EADDRINUSE:
                cause = "the port is in use; stop the program that holds it, or choose another"
            raise InputError(f"cannot listen at {endpoint}: {cause}") from None
        if address.startswith("ipc://"):
            self._files.append(Path(address.removeprefix("ipc://")))
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def dial(
        self, socket: Socket, endpoint: str, server_key: Path | None = None, plain: bool = False
    ) -> Dialler:
        """Connect to an endpoint that the user named, in the background.

        `plain` is for a peer that has no CURVE, whatever keys this host holds.
        """
        if server_key is not None and self._pair is None:
            raise InputError(f"{endpoint} needs this host's own key too; add --key NAME.key_secret")
        if server_key is None and self._pair is not None and not plain:
            raise InputError(f"give the public key of the host at {endpoint} as its server key")
        if server_key is not None and self._pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self._pair
            socket.curve_serverkey = read_key(server_key)
        socket.ipv6 = "[" in endpoint
        try:
            dialler = Dialler(socket, check_endpoint(endpoint))
        except zmq.ZMQError:
            raise InputError(f"cannot connect to {endpoint}; name one host and one port") from None
        self.adopt(dialler.events)
        return dialler

    def callback(self, domain: str, key: bytes) -> bool:
        """ZeroMQ's question: may the client with this public key connect?"""
        if key not in self._allowed and key not in self._refused and len(self._refused) < 8:
            self._refused.add(key)
            text = (
                f"refused a peer whose public key, {key.decode(errors='replace')}, is not in "
                "--allow"
            )
            logging.getLogger("nfrx").warning(text)
        return key in self._allowed

    def close(self) -> None:
        """Close every socket, waiting as long as each one's linger allows."""
        for socket in self._sockets:
            if not socket.closed:
                socket.disable_monitor()
        for socket in self._sockets:
            socket.close()
        if self._gate is not None:
            self._gate.stop()
            self._gate = None
        if "_context" in vars(self):
            self._context.term()
        while self._files:
            self._files.pop().unlink(missing_ok=True)

    @cached_property
    def _context(self) -> zmq.Context[Socket]:
        """A run with no sockets makes none, since a Ctrl-C is lost if it meets its finaliser."""
        return zmq.Context()

    def _guard(self) -> None:
        """Without an authenticator, anyone who knows the server's public key would get in."""
        if self._gate is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._gate = ThreadAuthenticator(self._context)
            self._gate.configure_curve_callback(credentials_provider=self)
            self._gate.start()
