"""Branches: a block and all that follows it, repeated once for each of some names.

`[repeat]` gives the names for each first block. A copy is called BLOCK@NAME, unless the block's
own name holds {}, which the name then replaces. It does so in edges and in settings too.
"""

from itertools import chain, pairwise
from pathlib import Path
from typing import Any

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block, Tables, ports
from nfrx.stream.graphs.config import Config
from nfrx.stream.graphs.registry import block_class

MARK, BLANK, MAX_BRANCHES = "@", "{}", 64


def copy_name(block: str, name: str) -> str:
    return block.replace(BLANK, name) if BLANK in block else f"{block}{MARK}{name}"


def pattern_of(setting: str) -> str:
    """The setting of the repeated block, for that of a copy."""
    table, dot, key = setting.partition(".")
    return table.partition(MARK)[0] + dot + key


def repeated(config: Config) -> Config:
    """The same graph, with its branches written out."""
    repeats = config.tables.get("repeat")
    if repeats is None or "block" in repeats:
        return config
    tables = {name: table for name, table in config.tables.items() if name != "repeat"}
    layers = [[step for text in layer for step in _steps(text)] for layer in config.layers]
    for first, names in repeats.items():
        _check(first, names, tables)
        branch = _branch(first, tables, layers)
        layers = [
            [x for step in layer for x in _edges(step, branch, names, tables)] for layer in layers
        ]
        tables = _tables(tables, branch, names)
    return Config(tables, [[" -> ".join(step) for step in layer] for layer in layers], config.files)


def _check(first: str, names: Any, tables: Tables) -> None:
    if "block" not in tables.get(first, {}):
        raise unknown("block in [repeat]:", first, (x for x in tables if "block" in tables[x]))
    is_list = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if not (is_list and 0 < len(set(names)) == len(names) <= MAX_BRANCHES):
        raise InputError(f"repeat.{first} must be a list of 1 to {MAX_BRANCHES} different names")


def _steps(text: str) -> list[tuple[str, ...]]:
    """A chain, edge by edge. In mid-chain, a port names the input."""
    first, *later = (stop.strip() for stop in text.split("->"))
    senders = [first, *map(_block, later)]
    return [(senders[n], stop) for n, (_, stop) in enumerate(pairwise([first, *later]))] or [
        (text,)
    ]


def _block(stop: str) -> str:
    return stop.partition(".")[0]


def _class(name: str, tables: Tables) -> type[Block]:
    return block_class(tables[name]["block"]) if "block" in tables.get(name, {}) else Block


def _gathers(name: str, tables: Tables) -> bool:
    return _class(name, tables) is not Block and bool(ports(_class(name, tables)).many)


def _branch(first: str, tables: Tables, layers: list[list[tuple[str, ...]]]) -> list[str]:
    """It ends before a block that takes every branch, and before one that takes feedback."""
    branch = [first]
    for sender in branch:
        for step in (step for layer in layers for step in layer if _block(step[0]) == sender):
            cls = _class(name := _block(step[-1]), tables)
            is_open = cls is not Block and cls.lags is Block.lags and not _gathers(name, tables)
            branch += [name] * (is_open and name not in branch)
    return branch


def _edges(
    step: tuple[str, ...], branch: list[str], names: list[str], tables: Tables
) -> list[tuple[str, ...]]:
    """An input outside the branch that takes only one edge gets the first copy's."""
    is_copied = [_block(stop) in branch or BLANK in stop for stop in step]
    if not any(is_copied):
        return [step]

    def renamed(stop: str, name: str) -> str:
        block, dot, port = stop.partition(".")
        return copy_name(block, name) + dot + port

    every = is_copied[-1] or _gathers(_block(step[-1]), tables)
    return [
        tuple(
            renamed(stop, name) if copied else stop
            for stop, copied in zip(step, is_copied, strict=True)
        )
        for name in names[: None if every else 1]
    ]


def _tables(tables: Tables, branch: list[str], names: list[str]) -> Tables:
    """A copy has its block's settings, under any of its own."""
    copies = {
        copy_name(block, name): {key: _filled(x, name) for key, x in tables[block].items()}
        | tables.get(copy_name(block, name), {})
        for name in names
        for block in branch
    }
    kept = {
        name: table for name, table in tables.items() if name not in branch and name not in copies
    }
    if isinstance(placement := kept.get("run", {}).get("placement"), list):
        kept["run"] = kept["run"] | {"placement": _placed(placement, branch, names)}
    return kept | copies


def _filled(value: Any, name: str) -> Any:
    return str(value).replace(BLANK, name) if isinstance(value, str | Path) else value


def _placed(placement: list[Any], branch: list[str], names: list[str]) -> list[Any]:
    """A group of repeated blocks alone is repeated with them. Any other group gets every copy."""
    groups: list[Any] = []
    for group in placement:
        if not isinstance(group, list):
            return placement  # the run's own check words the refusal
        inside, outside = [x for x in group if x in branch], [x for x in group if x not in branch]
        each = [[copy_name(block, name) for block in inside] for name in names]
        groups += [[*outside, *chain(*each)]] if outside or not inside else each
    return groups
