"""Changing a running graph's settings: checking a change as a whole, and applying it to a block."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from nfrx.envelope import Changes
from nfrx.errors import InputError
from nfrx.stream.block import Block, Source
from nfrx.stream.graphs.branches import pattern_of
from nfrx.stream.graphs.checking import Graph, build, check
from nfrx.stream.graphs.config import Config
from nfrx.stream.graphs.fingerprint import fingerprint_of
from nfrx.stream.graphs.replicas import origin
from nfrx.stream.settings import Settings


def changeable(name: str, block: Block) -> Changes:
    """Those of a block's settings, and of its shared tables, that may change, with their values."""
    tables: dict[str, Settings] = {origin(name, block): block}
    if block.changeable:
        tables |= {table: getattr(block, table) for table in block.shared()}
    values = {
        f"{table}.{key}": getattr(settings, key)
        for table, settings in tables.items()
        for key in settings.changeable
    }
    return {key: list(value) if type(value) is tuple else value for key, value in values.items()}


def knobs(graph: Graph) -> Changes:
    """Every setting of a graph that may change, with its value."""
    each = (changeable(name, block) for name, block in graph.blocks.items())
    return {key: value for own in each for key, value in own.items()}


class Adjuster:
    """It keeps a run's graph as it began, and as the changes so far have made it."""

    def __init__(self, config: Config, graph: Graph) -> None:
        self._config, self._first, self.graph = _copied(config), graph, graph
        self._changes: Changes = {}

    def after(self, settings: Mapping[str, Any]) -> Changes:
        """All that has then been changed so far. A refusal leaves everything as it was."""
        first, config, known = self._first, _copied(self._config), knobs(self._first)
        if sum(isinstance(block, Source) for block in first.blocks.values()) > 1:
            raise InputError("a change travels from the source, and this graph has several")
        # Before any check, which would open the files and import the code that a setting names.
        for name in settings.keys() - known.keys() - {*map(pattern_of, known)}:
            raise InputError(
                f"{name} cannot change while the run goes on; start another run, or change one "
                f"of: {', '.join(known) or 'none'}"
            )
        config.override(settings)
        for table, _, key in (name.partition(".") for name, x in settings.items() if x is None):
            config.tables[table].pop(key, None)  # so that its default comes back
        graph = check(config)
        if added := sorted(graph.blocks.keys() - first.blocks.keys()):
            raise InputError(f"that needs the block {added[0]}; start the run with that setting")
        now = knobs(graph)
        changes = {key: x for key, x in now.items() if x != known[key] or key in self._changes}
        _require_only(changes, first, graph)
        self._config, self.graph, self._changes = config, graph, changes
        return changes


def _require_only(changes: Changes, first: Graph, graph: Graph) -> None:
    """Nothing else may follow from them, in other settings, in the edges or in a recording."""
    before, tables = fingerprint_of(first), {key.partition(".")[0] for key in changes}
    sources = {name for name, block in graph.blocks.items() if isinstance(block, Source)}
    others = sorted(key for key in changes if key.partition(".")[0] not in sources)
    for name, block in graph.blocks.items():
        if block.records_settings and others:
            raise InputError(
                f"{others[0]} cannot change while {name} records the run, since a replay would "
                "differ; only the source's own settings can"
            )
        if shared := sorted(tables & block.shared().keys() if not block.changeable else ()):
            raise InputError(f"{shared[0]} cannot change, since {name} reads it only at the start")
    for key, value in fingerprint_of(graph).items():
        table, _, setting = key.partition(".")
        table = origin(table, graph.blocks[table]) if table in graph.blocks else table
        if value != before[key] and f"{table}.{setting}" not in changes:
            raise InputError(f"that would also change {key}, which cannot change during a run")
    if missing := sorted({*map(str, graph.edges)} - {*map(str, first.edges)}):
        raise InputError(
            f"that needs the edge {missing[0]}, which this run does not carry; start it with "
            "that setting"
        )


def changed(name: str, block: Block, changes: Changes, slot: int) -> Block:
    """The block from this slot on. Whatever a peer sends, only changeable settings are taken."""
    own, tables = changeable(name, block), dict(block.context.tables)
    for key in own.keys() & changes.keys():
        table, _, setting = key.partition(".")
        table = name if table == origin(name, block) else table
        tables[table] = tables.get(table, {}) | {setting: changes[key]}
    successor = build(type(block), name, tables) if own else block
    if changeable(name, successor) == own:
        return block
    successor.start_in(block.context)
    successor.take_over(block, slot)
    return successor


def _copied(config: Config) -> Config:
    return Config(
        {name: copy(table) for name, table in config.tables.items()},
        [*config.layers],
        [*config.files],
    )
