"""A block with inputs at work. It is given the slots that are present on all of them."""

from collections.abc import Callable, Iterator
from itertools import repeat
from time import perf_counter
from typing import Any

from nfrx.batch import Batch, slots_of
from nfrx.envelope import End, Message, Skip
from nfrx.stream.block import Block
from nfrx.stream.graphs.edge import port_and_sender
from nfrx.stream.running.inlet import Feedback, Inlet
from nfrx.stream.running.stage import TURN_S, Stage, blamed, results_of


class Node(Stage):
    """It takes whatever has queued up, as far as one batch holds it, and never waits for more."""

    def __init__(self, name: str, block: Block, lags: dict[str, int]) -> None:
        """`lags` has every input that is connected, with 0 for those that are not late."""
        super().__init__(name, block)
        self._joined = {port: Inlet() for port, lag in lags.items() if not lag}
        self._lagged = {port: Feedback(lag) for port, lag in lags.items() if lag}
        self.inlets: dict[str, Inlet | Feedback] = {**self._joined, **self._lagged}
        self._queues = [inlet.queue for inlet in self._joined.values()]
        self.first: int | None = None
        self.end: End | None = None
        self.skipped = 0  # slots that it had word of, but not on every input
        self._open_feedback(0)

    def step(self) -> bool:
        if not all(self._queues):
            return False
        before, began = self.done, perf_counter()
        with blamed(self.name, lambda: self.done):
            while self._join() and all(self._queues) and perf_counter() - began < TURN_S:
                pass
        self.compute_s += perf_counter() - began
        return self.done != before

    def _join(self) -> bool:
        """Deal with the earliest slots at the inputs, unless their feedback is still on the way."""
        heads = [queue[0] for queue in self._queues]
        starts = [slots_of(head).start for head in heads]
        first = min(starts)
        if isinstance(earliest := heads[starts.index(first)], End):
            self.end = earliest
            for queue in self._queues:
                queue.clear()
            self._end(earliest)
            return True
        if isinstance(earliest, Batch) and earliest.changes != self._changes:
            self._adopt(earliest.changes, first)
            self._open_feedback(first)
        count = self._most
        for feedback in self._open.values():
            count = feedback.ready(first, count)
        if not count:
            return False
        self.first = first if self.first is None else self.first
        for inlet, start in zip(self._joined.values(), starts, strict=True):
            count = inlet.ready(count) if start == first else 0
        slots = range(first, first + max(count, 1))
        late = {port: feedback.take(slots) for port, feedback in self._open.items()}
        if count:
            self._work(slots, {port: x.take(count) for port, x in self._joined.items()}, late)
        else:
            for inlet, start in zip(self._joined.values(), starts, strict=True):
                if start == first:
                    inlet.discard()
            self.skipped += 1
            self._emit(slots, [], None)
        return True

    def _open_feedback(self, slot: int) -> None:
        unused = self._unused = self.block.unused_inputs()
        for port, feedback in self._lagged.items():
            feedback.set_open(port not in unused, slot)
        self._open = {port: x for port, x in self._lagged.items() if port not in unused}

    def _work(self, slots: range, batches: dict[str, Batch[Any]], late: dict[str, Any]) -> None:
        began, time = perf_counter(), next(iter(batches.values())).time
        arguments = dict.fromkeys(self._unused) | batches | late
        self.done = slots.start
        if self._ports.takes_batches:
            results = results_of(self.block.process(**self._by_port(arguments)))
        else:
            results = self._one_by_one(slots, arguments)
        for result in results:
            made, outputs = self._outputs_of(result if self._types else None)
            if made is None:
                continue
            if made.start < self.done or made.stop > slots.stop:
                raise ValueError(f"it numbered its output {made.start}; keep the input's slot")
            self._skip_until(made.start)
            self._emit(made, outputs, time and time[made.start - slots.start :][: len(made)])
        self._skip_until(slots.stop)
        self.slots += len(slots)
        self.block.context.changed = None
        self._slot_bytes = max(self._slot_bytes, *(batch.slot_bytes for batch in batches.values()))
        self._resize(len(slots), perf_counter() - began)

    def _one_by_one(self, slots: range, arguments: dict[str, Any]) -> Iterator[Any]:
        """The results of a block that is written for one slot."""
        columns = [repeat(None) if given is None else given for given in arguments.values()]
        for slot, *messages in zip(slots, *columns, strict=False):
            self._skip_until(slot)
            result = self.block.process(
                **self._by_port(dict(zip(arguments, messages, strict=True)))
            )
            head = next(filter(None, result), None) if type(result) is tuple else result
            is_kept = self._types and type(head) is not Skip
            if is_kept and isinstance(head, Message) and head.slot != slot:
                raise ValueError(f"it numbered its output {head.slot}; keep the input's slot")
            yield None if type(result) is Skip else result

    def _by_port(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """A port that takes many edges is given a dict, by sender."""
        if not self._ports.many:
            return arguments
        gathered: dict[str, Any] = {}
        for name, given in arguments.items():
            port, sender = port_and_sender(name)
            gathered[port] = gathered.get(port, {}) | {sender: given} if sender else given
        return gathered

    def _skip_until(self, slot: int) -> None:
        if slot > self.done:
            self._emit(range(self.done, slot), [], None)


class Outlet(Block):
    """The caller's end of a graph, which hands `collect` a batch for each of its edges."""

    collect: Callable[..., None]

    def process(self, **batches: Batch[Message]) -> None:
        self.collect(**batches)
