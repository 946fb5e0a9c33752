"""Checking a whole graph before anything starts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block, Facts, Source, Tables, ports
from nfrx.stream.graphs.config import Config
from nfrx.stream.graphs.registry import block_class
from nfrx.stream.graphs.wiring import Edge, flow_order, wire
from nfrx.stream.settings import RunSettings

B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Graph:
    """A graph that has passed every check."""

    blocks: dict[str, Block]  # in the order of the flow
    edges: list[Edge]
    run: RunSettings
    tables: Tables  # the settings, with the sources' hints filled in
    facts: dict[str, Facts]  # what each block was told by those upstream
    files: list[Path]  # that the graph reads


def check(config: Config) -> Graph:
    """Build every block, wire them, and let each refuse what it cannot work with."""
    given, folders = config.tables, [*(file.parent for file in config.files), Path()]
    classes = {name: block_class(t["block"], folders) for name, t in given.items() if "block" in t}
    _check_names(given, classes)

    hints: Tables = {}
    for name, cls in classes.items():
        if issubclass(cls, Source):
            hints = build(cls, name, given).hints() | hints
    tables = {}
    for name in [*given, *(table for cls in classes.values() for table in cls.shared())]:
        own = given.get(name, {})
        tables[name] = hints.get(str(own.get("block")), {}) | hints.get(name, {}) | own

    blocks = {name: build(cls, name, tables) for name, cls in classes.items()}
    edges = wire(blocks, config.layers, given.get("endpoints", {}))
    blocks = {name: blocks[name] for name in flow_order(list(blocks), edges)}
    told: dict[str, Facts] = {}
    passed_on: dict[str, Facts] = {}
    for name, block in blocks.items():
        block.model_fields_set.intersection_update(given[name])  # a hint is not the user's word
        senders = [edge.sender for edge in edges if edge.receiver == name and not edge.lag]
        told[name] = {key: fact for sender in senders for key, fact in passed_on[sender].items()}
        passed_on[name] = told[name] | block.check(told[name])
    files = config.files + [
        Path(file) for facts in passed_on.values() for file in facts.get("files", [])
    ]
    return Graph(
        blocks, edges, RunSettings.parse("run", tables.get("run", {})), tables, told, files
    )


def build(cls: type[B], name: str, tables: Tables) -> B:
    """The block of this name, with its own table and the shared ones that it reads."""
    values: dict[str, Any] = {key: value for key, value in tables[name].items() if key != "block"}
    for table, model in cls.shared().items():
        if table in values:
            raise InputError(f"{table} is a table of its own; set {table}.KEY, not {name}.{table}")
        values[table] = model.parse(table, tables.get(table, {}))
    return cls.parse(name, values)


def _check_names(tables: Tables, classes: dict[str, type[Block]]) -> None:
    reserved = {"run", "endpoints", *(table for cls in classes.values() for table in cls.shared())}
    for name, cls in classes.items():
        ports(cls)
        if (
            name in reserved
            or name != name.strip()
            or any(mark in name for mark in (".", ",", "->"))
            or not name
        ):
            raise InputError(
                f"a block cannot be named {name!r}; leave out '.', ',' and '->', and avoid "
                + ", ".join(sorted(reserved))
            )
    for name in tables.keys() - classes.keys() - reserved:
        error = unknown("block or table", name, reserved | classes.keys())
        raise InputError(f'{error} A new block needs a line such as block = "estimator".')
    if not any(issubclass(cls, Source) for cls in classes.values()):
        raise InputError('the graph has no source; add one, or start it with include = "emulate"')
