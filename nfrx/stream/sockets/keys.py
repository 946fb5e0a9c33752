"""CURVE key files, in ZeroMQ's own certificate format."""

import os
import re
from pathlib import Path

import zmq
from zmq.utils import z85

from nfrx.errors import InputError
from nfrx.outputs import writable
from nfrx.text import read_text


def make_keys(name: Path, force: bool = False) -> tuple[Path, Path]:
    """Write NAME.key, for other hosts, and NAME.key_secret, which only its owner can read."""
    paths = [writable(Path(f"{name}{suffix}"), force) for suffix in (".key", ".key_secret")]
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    paths[0].write_text(text)
    paths[1].unlink(missing_ok=True)
    with open(paths[1], "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(f'{text}    secret-key = "{secret}"\n')
    return paths[0], paths[1]


def read_key(path: Path, half: str = "public") -> bytes:
    """The "public" or "secret" key in a file."""
    found = re.search(rf'^\s*{half}-key\s*=\s*"(.{{40}})"', read_text(path), re.MULTILINE)
    if found is None or not set(found[1].encode()) <= set(z85.Z85CHARS):
        suffix = ".key_secret" if half == "secret" else ".key"
        raise InputError(f"{path} holds no {half} key; use a {suffix} file made by `nfrx keys`")
    return found[1].encode()


def allowed_keys(paths: list[Path]) -> set[bytes]:
    """The public keys in these files, and in the .key files of these folders."""
    files = [
        file for path in paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])
    ]
    return {read_key(file) for file in files}
