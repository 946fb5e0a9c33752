"""A graph's description: TOML files, their includes, and overrides."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Tables
from nfrx.text import read_text

MAX_INCLUDE_DEPTH = 16


@dataclass
class Config:
    """Tables of settings, and edges in layers. A later layer may rewire an earlier one's input."""

    tables: Tables = field(default_factory=dict)
    layers: list[list[str]] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    def merge(
        self, document: Mapping[str, Any], origin: Path | None = None, depth: int = 0
    ) -> None:
        """Lay a document, read from `origin` if it is a file, over what is here."""
        where = f"{origin}: " if origin else ""
        if depth > MAX_INCLUDE_DEPTH:
            raise InputError(f"{where}the includes go round in a circle; remove one")
        for name in _strings(document.get("include", []), f"{where}include"):
            self.include(name, origin.parent if origin else Path(), depth + 1)
        self.layers.append(_strings(document.get("edges", []), f"{where}edges"))
        for name, table in document.items():
            if name in ("include", "edges"):
                continue
            if not isinstance(table, Mapping):
                raise InputError(
                    f"{where}{name!r} is not a table; only `include` and `edges` stand at the top "
                    "of a graph, and settings go under a heading such as [source]"
                )
            held = self.tables.setdefault(name, {})
            if "block" in table and table["block"] != held.get("block", table["block"]):
                held.clear()  # another block has other settings
            held.update(
                _dotted(table) if name == "users" and "block" not in held | dict(table) else table
            )

    def include(self, name: str | Path, folder: Path = Path(), depth: int = 0) -> None:
        """Merge a shipped graph, or a TOML file relative to `folder`."""
        path = shipped_graphs().get(name.lower()) if isinstance(name, str) else None
        if path is None:
            path = folder / Path(name).expanduser()
            if not path.suffix and len(Path(name).parts) == 1 and not path.is_file():
                raise unknown("graph", str(name), shipped_graphs().keys() - {"receiver"})
        try:
            document = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        self.files.append(path)
        self.merge(document, path, depth)

    def override(self, settings: Mapping[str, Any]) -> None:
        """Apply settings named TABLE.KEY."""
        for name, value in settings.items():
            table, _, key = name.partition(".")
            if not table or not key:
                raise InputError(f"a setting is named BLOCK.KEY, as in source.snr_db, not {name!r}")
            self.merge({table: {key: value}})


def shipped_graphs() -> dict[str, Path]:
    """The graphs that run by name."""
    return {path.stem: path for path in sorted(Path(str(files("nfrx.flowgraphs"))).glob("*.toml"))}


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """Tables within a table, named as --set names them, so that a later one adds to an earlier."""
    flat = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    inner = {name: own for name, own in table.items() if isinstance(own, Mapping)}
    return flat | {f"{name}.{key}": x for name, own in inner.items() for key, x in own.items()}


def _strings(value: Any, name: str) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list | tuple) or not all(isinstance(text, str) for text in values):
        raise InputError(f"{name} must be a list of strings")
    return list(values)
