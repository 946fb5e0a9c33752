"""A source at work: pacing, back-pressure, and shedding load."""

import math
from collections import deque
from collections.abc import Iterator
from threading import Lock
from time import perf_counter, time
from typing import cast

from nfrx.envelope import END, Changes, End
from nfrx.stream.block import SocketSource, Source
from nfrx.stream.running.inlet import Consumer
from nfrx.stream.running.stage import TURN_S, Outputs, Stage, Terminal, blamed, results_of

PATIENCE_S = 0.1  # how long a slot may wait at the source, and about how long inside the chain
WARN_BEHIND_S = 0.5
MAX_IN_FLIGHT = 512


class FlowControl:
    """Credit-based back-pressure: no more slots are in flight than the chain finishes in 0.1 s.

    That bounds every queue and the latency, whether a slot takes microseconds or seconds. A slot
    is in flight until every terminal after its source has acknowledged it.
    """

    def __init__(self, least: int) -> None:
        self._least, self._began = least, math.inf
        self.in_flight: deque[int] = deque()
        self._finished_at: deque[float] = deque(maxlen=MAX_IN_FLIGHT)

    def credit(self, done: int, now: float) -> int:
        """How many more slots may enter, given that all before `done` have finished."""
        while self.in_flight and self.in_flight[0] < done:
            self.in_flight.popleft()
            self._finished_at.append(now)
        while self._finished_at and self._finished_at[0] < now - PATIENCE_S:
            self._finished_at.popleft()
        self._began = min(self._began, now)
        seen = min((now - self._began) / PATIENCE_S, 1) or 1  # a younger run is judged by its rate
        finished = min(int(len(self._finished_at) / seen), MAX_IN_FLIGHT - 2)
        return self._least + finished - len(self.in_flight)


class SourceStage(Stage):
    """Asks a source for slots, as fast as its rate and the chain allow."""

    def __init__(self, name: str, source: Source, limit: int, replicas: int) -> None:
        super().__init__(name, source)
        self._wanted: Changes | None = None  # from the next slot on
        self._at_work = Lock()
        self._live = isinstance(source, SocketSource)
        self._begins_late = source.begins_late()
        self._period_s = 1 / source.rate_hz if source.rate_hz else 0.0
        self._limit = limit or END
        self._flow = FlowControl(2 if replicas == 1 else 4 * replicas)
        self._spills: list[tuple[int, Consumer]] = []  # by output: those that get shed slots too
        self.spill_ends: list[Terminal] = []
        self._spilt: deque[int] = deque()
        self._offered = self._next_slot = self._missing = 0
        self._started = self.stopping = self.starved = False
        self._due = self._behind_since = math.inf
        self._blocked_since: float | None = None

    @property
    def source(self) -> Source:
        return cast(Source, self.block)

    def spill(self, output: str, consumers: list[Consumer]) -> None:
        self._spills += [(list(self.consumers).index(output), consumer) for consumer in consumers]

    def wake_at(self) -> float:
        """When the next slot is due, if that is what this source waits for."""
        blocked = self._blocked_since is not None
        if blocked and self._spills and self.source.overflow == "drop" and self.done != END:
            return perf_counter() + 0.002  # what is shed must still be read
        return math.inf if self.starved or blocked or self.done == END else self._due

    def totals(self) -> End:
        return End(next_slot=self._next_slot, missing=self._missing)

    def change(self, changes: Changes) -> bool:
        """Whether a slot is left to carry them. Any thread may call this."""
        with self._at_work:
            self._wanted = changes
            return self.done != END

    def step(self) -> bool:
        with self._at_work:
            return self._step()

    def _step(self) -> bool:
        if self.done == END or not (self._started or self._start()):
            return False
        before, began = self._offered, perf_counter()
        credit = self._flow.credit(min([terminal.done for terminal in self.terminals]), began)
        if self._blocked_since is not None:
            self.output_wait_s += began - self._blocked_since
        self._blocked_since, self.starved = (began if credit <= 0 else None), False
        with blamed(self.name, lambda: self._next_slot):
            try:
                if self._wanted is not self._changes:
                    self._adopt(self._wanted, self._offered)
                self._serve(credit, began)
                self._handle_overload()
            except EOFError:
                self.stopping = True
        self.compute_s += perf_counter() - began
        if self.stopping or self._offered >= self._limit:
            self._end(self.totals())
            return True
        return self._offered != before

    def _start(self) -> bool:
        """Begin once every block is up, and after any slots that they saw from an earlier life."""
        if not all(terminal.ready for terminal in self.terminals):
            return False
        self._offered = self._next_slot = max(terminal.unseen for terminal in self.terminals)
        if self._offered:
            text = "the other parts have seen earlier slots, so this one resumes at slot"
            self.source.context.say(f"{text} {self._offered:,}")
            self._limit = min(self._limit + self._offered, END)
        if (length := self.source.length()) is not None:
            self._limit = min(self._limit, length)
        self._started, self._due = True, perf_counter()
        return True

    def _serve(self, credit: int, began: float) -> None:
        last = min(self._offered + credit, self._limit)
        while self._offered < last and not (self.stopping or self.starved):
            now, count = perf_counter(), last - self._offered
            if not self._due <= now <= began + TURN_S:
                return
            if self._period_s:
                count = min(count, 1 + int((now - self._due) / self._period_s))
            for slots, outputs in self._read(now, count):
                self._send(slots, outputs, now)

    def _send(self, slots: range, outputs: Outputs, now: float) -> None:
        if slots.start < self.done:
            raise ValueError(f"it numbered its output {slots.start}; slot numbers must rise")
        if self.slots or self._missing or not (self._live or self._begins_late):
            self._missing += slots.start - self._next_slot
        # A paced slot is stamped when it was due, so that waiting here counts as latency.
        step_s = 0.0 if self._live else self._period_s
        first_s = time() - (perf_counter() - self._due if step_s else 0.0)
        head = outputs[0] if outputs else None
        own = (head and head.time) or [None] * len(slots)
        self._emit(slots, outputs, [t or first_s + n * step_s for n, t in enumerate(own)])
        self._flow.in_flight.extend(slots)
        self.slots += len(slots) * bool(head)
        self._missing += len(slots) * (not head)
        self._next_slot = slots.stop
        due = max(self._due, now - PATIENCE_S) if self._live else self._due
        self._due = due + len(slots) * self._period_s

    def _read(self, now: float, count: int) -> Iterator[tuple[range, Outputs]]:
        """Up to so many slots, in pieces."""
        before = self._offered
        asked = range(before, before + min(count, self._most))
        try:
            returned = self.source.process(asked if self._ports.takes_batches else before)
        except StopIteration:  # as a source that calls `next` ends; it cannot leave a generator
            raise EOFError from None
        for result in results_of(returned):
            slots, outputs = self._outputs_of(result)
            if slots:
                self._offered += len(slots)
                yield slots, outputs
        if self._offered == before and not self._live:  # it gave nothing, and so skips a slot
            self._offered += 1
            yield range(self._next_slot, self._next_slot + 1), []
        self.starved = self._offered == before
        self._behind_since = math.inf if self.starved else min(self._behind_since, now)
        if self._offered > before:
            self._resize(self._offered - before, perf_counter() - now)

    def _handle_overload(self) -> None:
        if self._offered >= self._limit or not (self._live or self._period_s):
            return
        now = perf_counter()
        behind_s = now - (self._behind_since if self._live else self._due)
        context = self.source.context
        if self.source.overflow == "drop":
            if self._blocked_since is not None:  # slots may be piling up unseen
                self._behind_since = min(self._behind_since, now)
            if behind_s > PATIENCE_S and (shed := self._shed(now, behind_s)):
                self._next_slot += shed
                self._missing += shed
                text = "the chain is too slow, so slots are being dropped"
                context.warn("shed_slots", text, shed)
            return
        is_unblocked = self._blocked_since is None
        if behind_s > WARN_BEHIND_S and is_unblocked and "fell_behind" not in context.warnings:
            context.warn(
                "fell_behind",
                "the run is falling behind its source; nothing is lost here, but latency grows. "
                f"Lower the rate, or shed slots with --set {self.name}.overflow=drop",
            )

    def _shed(self, now: float, behind_s: float) -> int:
        """Discard what is waiting, and return how many slots that was."""
        before, last = self._offered, self._limit
        if not self._live:
            last = min(before + int(behind_s / self._period_s), last)
        if self._live or self._spills:
            until, last = now + PATIENCE_S / 5, min(last, before + self._spill_credit())
            while not self.starved and self._offered < last and perf_counter() < until:
                try:
                    for slots, outputs in self._read(now, last - self._offered):
                        self._hand_to_spills(slots, outputs)
                except EOFError:
                    self.stopping = True
                    break
        else:
            self._offered = last
        if not self._live:
            self._due += (self._offered - before) * self._period_s
        return self._offered - before

    def _spill_credit(self) -> int:
        while self._spilt and all(self._spilt[0] < end.done for end in self.spill_ends):
            self._spilt.popleft()
        return MAX_IN_FLIGHT - len(self._spilt) if self._spills else END

    def _hand_to_spills(self, slots: range, outputs: Outputs) -> None:
        for index, consumer in self._spills if outputs else ():
            if batch := outputs[index]:
                consumer.put(batch)
        self._spilt.extend(slots if self._spills and outputs else ())
