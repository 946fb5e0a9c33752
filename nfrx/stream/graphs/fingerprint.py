"""A graph's settings in a form that the parts of a split graph can compare."""

import hashlib
import os
from typing import Any

import numpy as np

from nfrx.limits import MAX_TEXT_BYTES
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.settings import Shared

_LOCAL = {"path", "endpoint", "rate_hz", "overflow"}  # these matter only where their block runs


def fingerprint_of(graph: Graph) -> dict[str, str]:
    """Every setting that decides a result, by its name. A file stands for its contents."""
    fingerprint = {}
    for name, block in graph.blocks.items():
        fingerprint[f"{name}.block"] = type(block).__name__
        for key in type(block).model_fields.keys() - _LOCAL:
            if isinstance(value := getattr(block, key), Shared):
                for inner in type(value).model_fields:
                    fingerprint[f"{key}.{inner}"] = _shown(getattr(value, inner))
            else:
                fingerprint[f"{name}.{key}"] = _shown(value)
    return fingerprint


def differences(ours: dict[str, str], theirs: Any) -> str:
    """Those of the settings that both have, in words; empty if there are none."""
    shared = sorted(ours.keys() & theirs.keys()) if type(theirs) is dict else []
    found = [
        f"{key} is {ours[key]} here and {theirs[key]!s:.60} there"
        for key in shared
        if ours[key] != theirs[key]
    ]
    return "; ".join(found[:6]) + "; and more" * (len(found) > 6)


def _shown(value: Any) -> str:
    is_file = isinstance(value, str | os.PathLike) and os.path.isfile(value)
    if is_file and os.path.getsize(value) < MAX_TEXT_BYTES:
        with open(value, "rb") as file:
            return f"a file with the digest {hashlib.file_digest(file, 'sha256').hexdigest()[:8]}"
    if isinstance(value, np.ndarray):
        value = np.round(value, 12).tolist()
    text = "unset" if value is None else str(value)
    if len(text) < 60:
        return text
    return f"a table with the digest {hashlib.sha256(text.encode()).hexdigest()[:8]}"
