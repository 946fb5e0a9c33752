"""A whole graph in the calling thread, one slot at a time, with no socket."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator
from contextlib import ExitStack
from itertools import count
from typing import Any

from nfrx.stream.block import Context, Source, ports
from nfrx.stream.envelope import Skip
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.running.node import blamed

Made = dict[tuple[str, str], Any]  # one slot's messages, by block and output


class Inline:
    """For callers that want every message of a slot, and no processes. Nothing is paced."""

    def __init__(self, graph: Graph, say: Callable[[str], None]) -> None:
        self.graph, self._say = graph, say
        self.compute_s: dict[str, float] = {}  # of each block, in the latest slot
        self._outputs = {name: list(ports(type(b)).outputs) for name, b in graph.blocks.items()}

    def slots(self, seed: int | None = None) -> Generator[Made, None, None]:
        """Start the blocks, run them until a source ends, and stop them."""
        graph = self.graph
        run = graph.run if seed is None else graph.run.model_copy(update={"seed": seed})
        sources = [block for block in graph.blocks.values() if isinstance(block, Source)]
        lengths = [n for n in (run.slots or None, *(s.length() for s in sources)) if n is not None]
        shared = Context(run, graph.tables, say=self._say)
        past: dict[Any, deque[Any]] = defaultdict(deque)
        with ExitStack() as stack:
            stack.callback(shared.close)
            for name, block in graph.blocks.items():
                block.__dict__["context"] = shared.with_facts(graph.facts[name])
                with blamed(name):
                    block.start()
                stack.callback(blamed(name)(block.stop))
            for index in range(min(lengths)) if lengths else count():
                if (made := self._slot(index, past)) is None:
                    return
                yield made

    def _slot(self, index: int, past: dict[Any, deque[Any]]) -> Made | None:
        made: Made = {}
        slot, began = index, time.time()
        for name, block in self.graph.blocks.items():
            arguments: dict[str, Any] = dict.fromkeys(block.unused_inputs())
            for edge in self.graph.edges:
                if edge.receiver == name and edge.lag:
                    arguments[edge.input] = _late(past[edge], slot - edge.lag)
                elif edge.receiver == name and (edge.sender, edge.output) in made:
                    arguments[edge.input] = made[edge.sender, edge.output]
            if len(arguments) < len(ports(type(block)).inputs):
                continue
            with blamed(name, lambda: slot):  # noqa: B023
                started = time.perf_counter()
                try:
                    result = (
                        block.process(index)
                        if isinstance(block, Source)
                        else block.process(**arguments)
                    )
                except (EOFError, StopIteration):
                    if not isinstance(block, Source):
                        raise
                    return None
                self.compute_s[name] = time.perf_counter() - started
            results = result if type(result) is tuple else (result,)
            for output, message in zip(self._outputs[name], results, strict=False):
                if message is not None and type(message) is not Skip:
                    slot, vars(message)["time"], made[name, output] = message.slot, began, message
        for edge in self.graph.edges:
            if edge.lag and (edge.sender, edge.output) in made:
                past[edge].append(made[edge.sender, edge.output])
        return made


def _late(messages: deque[Any], slot: int) -> Any:
    """The newest message from this slot or before."""
    while len(messages) > 1 and messages[1].slot <= slot:
        messages.popleft()
    return messages[0] if messages and messages[0].slot <= slot else None
