"""`nfrx blocks`."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from nfrx.errors import unknown
from nfrx.text import printable
from nfrx.tools.cli.options import Set, parse_settings

if TYPE_CHECKING:
    from nfrx.stream.settings import Settings


def blocks(
    names: Annotated[
        list[str] | None,
        Argument(help="Blocks and tables, all by default; or a graph, and any of its own."),
    ] = None,
    settings: Set = None,
) -> None:
    """List each block's ports and settings, or show them as a graph uses them."""
    from nfrx.blocks.geometry import ArraySettings, RegionSettings
    from nfrx.blocks.ofdm import OfdmSettings, User
    from nfrx.stream.graphs.config import shipped_graphs
    from nfrx.stream.graphs.registry import block_class, installed_blocks, look_in
    from nfrx.stream.settings import RunSettings

    tables: dict[str, type[Settings]] = {
        "array": ArraySettings,
        "region": RegionSettings,
        "ofdm": OfdmSettings,
        "users": User,
        "run": RunSettings,
    }
    names = names or []
    first = names[0].lower() if names else ""
    all_blocks = len(names) > 1 and {*names} <= {*installed_blocks(), *tables}
    is_graph = first.endswith(".toml") or (first in shipped_graphs() and not all_blocks)
    if is_graph or "source" in names or settings:
        chosen = _of_graph(names.pop(0) if is_graph else "emulate", names, parse_settings(settings))
    else:
        look_in([Path()], names)
        chosen = {
            name: (tables.get(name) or block_class(name), {})
            for name in names or [*installed_blocks(), *tables]
        }
    print(
        printable("\n\n".join("\n".join(_describe(name, *shown)) for name, shown in chosen.items()))
    )


def _of_graph(
    graph: str, names: list[str], settings: dict[str, Any]
) -> dict[str, tuple[type["Settings"], dict[str, Any]]]:
    """Its blocks and tables, each with the values that the graph gives it."""
    from nfrx.blocks.ofdm import User
    from nfrx.stream.graphs.checking import as_used
    from nfrx.stream.graphs.config import Config
    from nfrx.stream.settings import RunSettings

    config = Config()
    config.include(graph)
    config.override(settings)
    _, classes, tables = as_used(config, strict=False)
    found: dict[str, type[Settings]] = dict(
        sorted(classes.items(), key=lambda item: item[0] != "source")
    )
    found |= {name: table for cls in classes.values() for name, table in cls.shared().items()}
    if found.pop("users", None):  # it is shown user by user
        for setting, value in tables["users"].items():
            user, _, key = f"users.{setting}".rpartition(".")
            found[user], tables.setdefault(user, {})[key] = User, value
    found["run"] = RunSettings
    for name in names:
        if name not in found:
            raise unknown(f"block of {graph}:", name, found)
    return {name: (found[name], tables.get(name, {})) for name in names or found}


def _describe(name: str, cls: type["Settings"], values: dict[str, Any]) -> Iterator[str]:
    from nfrx.stream.block import Block, ports
    from nfrx.stream.settings import choices

    title = name if issubclass(cls, Block) else f"[{name}]"
    yield textwrap.fill(
        f"{title}: {(cls.__doc__ or '').strip().partition(chr(10))[0]}", 100, subsequent_indent="  "
    )
    if issubclass(cls, Block):
        inputs, outputs, *_ = ports(cls)
        kinds = {port: getattr(message, "kind", "any") for port, message in inputs.items()}
        taken = [port if port == kind else f"{port} ({kind})" for port, kind in kinds.items()]
        yield f"  in: {', '.join(taken) or 'none'}   out: {', '.join(outputs) or 'none'}"
    for key, field in cls.model_fields.items():
        if key in cls.shared() or (key == "replicas" and key not in values):
            continue
        default = (
            "required"
            if field.is_required() and key not in values
            else _shown(values.get(key, field.default))
        )
        default = {"null": "unset", "-Infinity": "-inf"}.get(default, default)
        words = " | ".join(map(str, choices(field.annotation)))
        text = (field.description or "") + (f" [{words}]" if " | " in words else "")
        yield textwrap.fill(
            text or " ",
            100,
            initial_indent=f"  {key:<15} {default:<13} ",
            subsequent_indent=" " * 32,
            drop_whitespace=bool(text),
            break_on_hyphens=False,
        )


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple) and len(value) <= 4:
        return f"[{', '.join(map(_shown, value))}]"
    if not isinstance(value, str) and hasattr(value, "__len__"):
        return f"{len(value)} values"
    return (
        f"{value:.6g}"
        if isinstance(value, float)
        else json.dumps(value, default=str, ensure_ascii=False)
    )
