"""Checking a whole graph before anything starts."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block, Facts, Source, Tables, ports
from nfrx.stream.graphs.branches import repeated
from nfrx.stream.graphs.config import Config
from nfrx.stream.graphs.edge import Edge
from nfrx.stream.graphs.registry import block_class, import_path, look_in
from nfrx.stream.graphs.replicas import copies, replicated
from nfrx.stream.graphs.wiring import flow_order, in_use, wire, with_endpoints, with_idle_feedback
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
    config, classes, tables = as_used(config)
    given = config.tables
    blocks = {name: build(cls, name, tables) for name, cls in classes.items()}
    driven = wire(blocks, config.layers)
    edges = in_use(blocks, driven)
    blocks = {name: blocks[name] for name in flow_order(list(blocks), edges)}
    told: dict[str, Facts] = {}
    passed_on: dict[str, Facts] = {}
    for name, block in blocks.items():
        block.model_fields_set.intersection_update(given[name])  # a hint is not the user's word
        senders = [edge.sender for edge in edges if edge.receiver == name and not edge.lag]
        told[name] = {key: fact for sender in senders for key, fact in passed_on[sender].items()}
        passed_on[name] = block.still_true(told[name]) | dict(block.check(told[name]))
        _check_replicas(name, block, told[name])
    files = config.files + [
        Path(file) for facts in passed_on.values() for file in facts.get("files", [])
    ]

    origins = {copy: name for name, block in blocks.items() for copy in copies(name, block)}
    running = {copy: blocks[name] for copy, name in origins.items()}
    placed = with_endpoints(running, replicated(driven, blocks), given.get("endpoints", {}))
    return Graph(
        running,
        with_idle_feedback(running, placed),
        RunSettings.parse("run", tables.get("run", {})),
        {
            copy: table
            for name, table in tables.items()
            for copy in (copies(name, blocks[name]) if name in blocks else [])
        }
        | tables,
        {copy: told[name] for copy, name in origins.items()},
        files,
    )


def as_used(config: Config, strict: bool = True) -> tuple[Config, dict[str, type[Block]], Tables]:
    """The whole graph, its blocks, and the settings over the sources' hints over their defaults.

    Unless `strict`, a source that cannot be built yet just gives no hints.
    """
    given, folders = config.tables, [*(file.parent for file in config.files), Path()]
    look_in(folders, (table.get(key) for table in given.values() for key in ("block", "method")))
    sources = {name: cls for name, cls in _classes(given).items() if issubclass(cls, Source)}
    if not sources:
        _check_names(given, _classes(given))
    hints: Tables = {}
    for name, cls in sources.items():
        suggested = {}
        with nullcontext() if strict else suppress(InputError):
            suggested = build(cls, name, given).hints()
        hints = {name if key == "self" else key: table for key, table in suggested.items()} | hints
    for cls in sources.values():
        config = _with_wiring(config, cls, hints)
    config = repeated(config)
    given, classes = config.tables, _classes(config.tables)
    _check_names(given, classes)
    measured, tables = all(cls.measured for cls in sources.values()), {}
    for name in [*given, *(table for cls in classes.values() for table in cls.shared())]:
        own = given.get(name, {})
        hinted = hints.get(str(own.get("block")), {}) | hints.get(name, {})
        if name in classes:
            defaults = classes[name].for_measured_data(own) if measured else {}
            hinted = {
                key: x
                for key, x in (defaults | hinted).items()
                if key in classes[name].model_fields
            }
        tables[name] = {key: value for key, value in hinted.items() if value is not None} | own
    return config, classes, tables


def _classes(tables: Tables) -> dict[str, type[Block]]:
    return {name: block_class(table["block"]) for name, table in tables.items() if "block" in table}


def _with_wiring(config: Config, source: type[Source], hints: Tables) -> Config:
    """A source's own wiring comes just after the receiver's, so that the user's edges win.

    Its settings are added to the hints, since they are not the user's word.
    """
    given = config.tables
    wiring = source.wiring(
        {name: hints.get(name, {}) | given.get(name, {}) for name in hints | given}
    )
    if not wiring:
        return config
    layers, tables = [layer for layer in config.layers if layer], dict(given)
    layers.insert(1, wiring.pop("edges"))
    for name, table in wiring.items():
        if "block" in table or name == "repeat":
            tables[name] = table | given.get(name, {})
        else:
            hints[name] = table | hints.get(name, {})
    return Config(tables, layers, config.files)


def _check_replicas(name: str, block: Block, upstream: Facts) -> None:
    if block.replicas > 1 and block.keeps_state(upstream):
        raise InputError(
            f"{name} carries state from slot to slot, so replicas cannot share its slots; unset "
            f"{name}.replicas, or whatever gives it a memory, such as tracking or a window"
        )
    if block.replicas > 1 and (block.stays_with_caller() or not import_path(type(block))):
        raise InputError(
            f"{name}.replicas needs code that other processes can import; move it to a module"
        )


def build(cls: type[B], name: str, tables: Tables) -> B:
    """The block of this name, with its own table and the shared ones that it reads."""
    values: dict[str, Any] = {key: value for key, value in tables[name].items() if key != "block"}
    for table, model in cls.shared().items():
        if table in values:
            raise InputError(f"{table} is a table of its own; set {table}.KEY, not {name}.{table}")
        own = tables.get(table, {})
        values[table] = model.parse(table, own if model.reserves_name or "block" not in own else {})
    return cls.parse(name, values)


def _check_names(tables: Tables, classes: dict[str, type[Block]]) -> None:
    shared = {name: table for cls in classes.values() for name, table in cls.shared().items()}
    reserved = {"run", "endpoints", *shared}
    free = {name for name, table in shared.items() if not table.reserves_name}
    for name, cls in classes.items():
        ports(cls)
        has_a_mark = any(mark in name for mark in (".", ",", "->"))
        if not name or name in reserved - free or name != name.strip() or has_a_mark:
            raise InputError(
                f"a block cannot be named {name!r}; leave out '.', ',' and '->', and avoid "
                + ", ".join(sorted(reserved - free))
            )
    for name in tables.keys() - classes.keys() - reserved:
        error = unknown("block or table", name, reserved | classes.keys())
        raise InputError(f'{error} A new block needs a line such as block = "estimator".')
    if not any(issubclass(cls, Source) for cls in classes.values()):
        raise InputError('the graph has no source; add one, or start it with include = "emulate"')
