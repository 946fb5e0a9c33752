"""A block at work: its inputs joined by slot number, and its outputs handed on."""

import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Protocol

from nfrx.errors import InputError, RunError
from nfrx.stream.envelope import END, End, Message, Skip

# A turn ends after this many slots or this long: short runs of one block keep its code in cache.
TURN_SLOTS, TURN_S = 48, 0.006


class Tap(Protocol):
    """Where an output goes."""

    def put(self, message: Message) -> None: ...


class Terminal(Protocol):
    """Where slots leave a group: a block with nothing after it, or a link to another group."""

    done: int  # every slot before this one has gone all the way
    unseen: int  # no slot from this one on has got this far
    ready: bool


class Inlet:
    """The queue in front of one input. Slot numbers only rise, so repeats are ignored."""

    def __init__(self, lag: int = 0) -> None:
        self.queue: deque[Message] = deque()
        self.lag, self.last = lag, -1
        self._held: Message | None = None
        self._asked: deque[int] = deque()

    def put(self, message: Message) -> None:
        if message.slot > self.last:
            self.last = message.slot
            self.queue.append(message)

    def has_caught_up(self, slot: int) -> bool:
        """For a lagged input: whether all has arrived that this slot may use."""
        while self._asked and self._asked[0] <= self.last:
            self._asked.popleft()
        return not self._asked or self._asked[0] > slot - self.lag

    def take_late(self, slot: int) -> Message | None:
        """For a lagged input: the newest message from `lag` or more slots ago."""
        self._asked.append(slot)
        while self.queue and self.queue[0].slot <= slot - self.lag:
            if type(message := self.queue.popleft()) is not Skip:
                self._held = message
        return self._held


class Stage:
    """What sources and other blocks share: outputs, timing, and the watermark of finished slots."""

    def __init__(
        self, name: str, process: Callable[..., Any], outputs: dict[str, type[Message]]
    ) -> None:
        self.name, self.process = name, process
        self._types = list(outputs.values())
        self.taps: dict[str, list[Tap]] = {output: [] for output in outputs}
        self.terminals: list[Terminal] = []
        self.done, self.unseen, self.ready = 0, 0, True
        self.slots, self.compute_s, self.output_wait_s = 0, 0.0, 0.0

    def step(self) -> bool:
        """Take a turn, and say whether anything happened."""
        raise NotImplementedError

    def _emit(self, result: Any, slot: int, time: float | None) -> None:
        """Hand on what `process` returned. Outputs that it left out are skipped."""
        results = result if type(result) is tuple else (result,)
        if result is None or not self._types or type(result) is Skip:
            self._broadcast(Skip(slot=slot))
            return
        if len(results) != len(self._types):
            raise TypeError(f"it returned {len(results)} outputs, but declares {len(self._types)}")
        for message, wanted, taps in zip(results, self._types, self.taps.values(), strict=True):
            if message is None:
                message = Skip(slot=slot)
            elif not isinstance(message, wanted):
                raise TypeError(f"it returned {type(message).__name__}, not {wanted.__name__}")
            elif message.slot != slot:
                raise ValueError(f"it numbered its output {message.slot}; keep the input's slot")
            message.__dict__["time"] = time
            for tap in taps:
                tap.put(message)
        self.done = self.unseen = slot + 1

    def _broadcast(self, message: Message) -> None:
        for taps in self.taps.values():
            for tap in taps:
                tap.put(message)
        self.done = self.unseen = min(message.slot + 1, END)


class Node(Stage):
    """A block with inputs. It runs once for each slot that is present on all of them."""

    def __init__(
        self,
        name: str,
        process: Callable[..., Any],
        outputs: dict[str, type[Message]],
        inlets: dict[str, Inlet],
        unused: set[str],
    ) -> None:
        super().__init__(name, process, outputs)
        self.inlets = inlets
        self.first: int | None = None
        self.end: End | None = None
        self._arguments: dict[str, Message | None] = dict.fromkeys(unused)
        self._joined = {port: inlet.queue for port, inlet in inlets.items() if not inlet.lag}
        self._lagged = {port: inlet for port, inlet in inlets.items() if inlet.lag}

    def step(self) -> bool:
        queues = self._joined.values()
        if not all(queues):
            return False
        before, began = self.done, perf_counter()
        with blamed(self.name, lambda: self.done):
            for _ in range(TURN_SLOTS):
                if not (self._join() and all(queues)) or perf_counter() - began > TURN_S:
                    break
        self.compute_s += perf_counter() - began
        return self.done != before

    def _join(self) -> bool:
        """Deal with the earliest slot at the inputs, unless its feedback is still on the way."""
        slot = END
        for queue in self._joined.values():
            if queue[0].slot <= slot:
                earliest = queue[0]
                slot = earliest.slot
        if isinstance(earliest, End):
            self.end = earliest
            for queue in self._joined.values():
                queue.clear()
            self._broadcast(earliest)
            return True
        arguments, whole = self._arguments.copy(), True
        if self._lagged:
            if not all(inlet.has_caught_up(slot) for inlet in self._lagged.values()):
                return False
            for port, inlet in self._lagged.items():
                arguments[port] = inlet.take_late(slot)
        for port, queue in self._joined.items():
            if queue[0].slot != slot or type(message := queue.popleft()) is Skip:
                whole = False
            else:
                arguments[port] = message
        if self.first is None:
            self.first = slot
        self.done = slot
        self.slots += whole
        self._emit(self.process(**arguments) if whole else None, slot, earliest.time)
        return True


@contextmanager
def blamed(name: str, slot: Callable[[], int] | None = None) -> Iterator[None]:
    """Turn whatever a block raises into an error that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (Exception, SystemExit) as error:
        when = "" if slot is None else f" on slot {slot()}"
        if isinstance(error, OSError) and error.strerror:
            cause = error.strerror + (f": {error.filename}" if error.filename else "")
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
        raise RunError(f"the block {name!r} failed{when}: {cause}") from error
