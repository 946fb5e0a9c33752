"""Endpoints as users type them: tcp://HOST:PORT or ipc://PATH."""

import ipaddress
import re
import socket
from pathlib import Path

from nfrx.errors import InputError

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)")
MAX_IPC_BYTES = 103  # the shortest limit among Unix systems


def check_endpoint(endpoint: str) -> str:
    """`endpoint`, if it is well formed."""
    tcp = _TCP.fullmatch(endpoint)
    if tcp and (tcp[2] == "*" or 0 < int(tcp[2]) < 65536):
        return endpoint
    if endpoint.startswith("ipc://") and 0 < len(endpoint.encode()) - 6 <= MAX_IPC_BYTES:
        return endpoint
    raise InputError(
        f"{endpoint!r} is not an endpoint; write tcp://HOST:PORT, as in tcp://127.0.0.1:5555, "
        f"or ipc://PATH with a path of at most {MAX_IPC_BYTES} bytes"
    )


def bindable(endpoint: str) -> tuple[str, bool]:
    """The endpoint with its host as an address, and whether only this machine can reach it."""
    tcp = _TCP.fullmatch(check_endpoint(endpoint))
    if tcp is None:
        _refuse_to_replace(Path(endpoint.removeprefix("ipc://")))
        return endpoint, True
    host, port = tcp.groups()
    if host == "*":
        return endpoint, False
    try:
        if not host.startswith("["):
            host = socket.gethostbyname(host)
        return f"tcp://{host}:{port}", ipaddress.ip_address(host.strip("[]")).is_loopback
    except (OSError, ValueError):
        raise InputError(f"cannot listen at {endpoint}: no such host; use an IP address") from None


def _refuse_to_replace(path: Path) -> None:
    """ZeroMQ would delete whatever is at an ipc path, a live socket included."""
    if not path.exists():
        return
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)):
                return  # left by a process that has gone
    raise InputError(f"cannot listen at ipc://{path}: that path is in use; choose another")
