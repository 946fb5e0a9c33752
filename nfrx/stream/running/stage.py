"""What every running block has: outputs to hand on, a batch size, and a name to blame."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from nfrx.batch import Batch, slots_of
from nfrx.envelope import END, Changes, End, Message, Skip
from nfrx.errors import InputError, RunError
from nfrx.limits import MAX_BATCH_BYTES, MAX_BATCH_SLOTS
from nfrx.stream.block import Block, ports
from nfrx.stream.graphs.changes import changed
from nfrx.stream.running.inlet import Consumer

TURN_S = 0.006  # then the next block has its turn, so that none holds the others up for long
Outputs = list[Batch[Any] | None]


class Terminal(Protocol):
    """Where slots leave a group: a block with nothing after it, or a link to another group."""

    done: int  # every slot before this one has gone all the way
    unseen: int  # no slot from this one on has got this far
    ready: bool


class Stage:
    """A source, or a block with inputs."""

    def __init__(self, name: str, block: Block) -> None:
        self.name, self.block, self._ports = name, block, ports(type(block))
        outputs = self._ports.outputs
        self._types = list(outputs.values())
        self._changes: Changes | None = None
        self.consumers: dict[str, list[Consumer]] = {output: [] for output in outputs}
        self.terminals: list[Terminal] = []
        self.done, self.unseen, self.ready = 0, 0, True
        self.slots, self.compute_s, self.output_wait_s = 0, 0.0, 0.0
        self.slot_s = 0.0  # for each slot of its last batch
        self._most = 1  # slots in its next batch
        self._slot_bytes = 1  # of its largest input or output, in the last batch

    def step(self) -> bool:
        """Take a turn, and say whether anything happened."""
        raise NotImplementedError

    def _adopt(self, changes: Changes | None, slot: int) -> None:
        """Work with these settings from this slot on."""
        before, self._changes = self._changes or {}, changes
        self.block = changed(self.name, self.block, changes or {}, slot)
        news = {
            key: x for key, x in (changes or {}).items() if key not in before or before[key] != x
        }
        self.block.context.changed = news or None

    def _resize(self, slots: int, seconds: float) -> None:
        """The next batch takes about one turn, if its slots are like these."""
        self.slot_s = seconds / slots
        by_time, by_size = int(TURN_S / (self.slot_s or 1e-9)), MAX_BATCH_BYTES // self._slot_bytes
        self._most = max(min(4 * self._most, MAX_BATCH_SLOTS, by_time, by_size), 1)
        self._slot_bytes = 1

    def _outputs_of(self, result: Any) -> tuple[range | None, Outputs]:
        """The slots of what a block returned, and a batch or None for each of its outputs."""
        if result is None or isinstance(result, Skip):
            return None if result is None else slots_of(result), []
        results = result if type(result) is tuple else (result,)
        if len(results) != len(self._types):
            raise TypeError(f"it returned {len(results)} outputs, but declares {len(self._types)}")
        outputs: Outputs = []
        slots = None
        for given, wanted in zip(results, self._types, strict=True):
            batch = Batch.of(given) if isinstance(given, Message) else given
            if batch is not None:
                sent = batch.message_type if isinstance(batch, Batch) else type(batch)
                if not issubclass(sent, wanted):
                    raise TypeError(f"it returned {sent.__name__}, not {wanted.__name__}")
                if slots not in (None, batch.slots) or batch.slots.step != 1:
                    raise ValueError("its outputs must hold the same, consecutive slots")
                slots = batch.slots
            outputs.append(batch)
        return slots or None, outputs

    def _emit(self, slots: range, outputs: Outputs, time: list[float | None] | None) -> None:
        """Hand on some slots. An output that is left out skips them."""
        for index, consumers in enumerate(self.consumers.values()):
            items: Iterable[Any] = (Skip(slot=slot) for slot in slots)
            if outputs and (batch := outputs[index]) is not None:
                batch.time, batch.changes, items = time, self._changes, [batch]
                self._slot_bytes = max(self._slot_bytes, batch.slot_bytes)
            for item in items:
                for consumer in consumers:
                    consumer.put(item)
        self.done = self.unseen = slots.stop

    def _end(self, end: End) -> None:
        for consumers in self.consumers.values():
            for consumer in consumers:
                consumer.put(end)
        self.done = self.unseen = END


def results_of(returned: Any) -> Iterable[Any]:
    """A block that takes batches may return one result, or yield several."""
    return returned if isinstance(returned, Iterator) else [returned]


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
