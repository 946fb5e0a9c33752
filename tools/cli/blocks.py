"""`nfrx blocks`."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from nfrx.text import printable

if TYPE_CHECKING:
    from nfrx.stream.settings import Settings


def blocks(
    names: Annotated[
        list[str] | None, Argument(help="Blocks or tables to show; all by default.")
    ] = None,
) -> None:
    """List each block's ports and settings."""
    from nfrx.blocks.geometry import ArraySettings, RegionSettings
    from nfrx.stream.graphs.registry import block_class, installed_blocks
    from nfrx.stream.settings import RunSettings

    tables: dict[str, type[Settings]] = {
        "array": ArraySettings,
        "region": RegionSettings,
        "run": RunSettings,
    }
    chosen = {
        name: tables.get(name) or block_class(name, [Path()])
        for name in names or [*installed_blocks(), *tables]
    }
    print(printable("\n\n".join("\n".join(_describe(name, cls)) for name, cls in chosen.items())))


def _describe(name: str, cls: type["Settings"]) -> Iterator[str]:
    from nfrx.stream.block import Block, ports
    from nfrx.stream.settings import choices

    title = name if issubclass(cls, Block) else f"[{name}]"
    yield textwrap.fill(
        f"{title}: {(cls.__doc__ or '').strip().partition(chr(10))[0]}", 100, subsequent_indent="  "
    )
    if issubclass(cls, Block):
        inputs, outputs = ports(cls)
        taken = [port if port == m.kind else f"{port} ({m.kind})" for port, m in inputs.items()]
        yield f"  in: {', '.join(taken) or 'none'}   out: {', '.join(outputs) or 'none'}"
    for key, field in cls.model_fields.items():
        if key in cls.shared():
            continue
        default = "required" if field.is_required() else json.dumps(field.default, default=str)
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
