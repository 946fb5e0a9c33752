"""Blocks: settings, typed ports, and one method from a slot's inputs to its outputs."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from hashlib import blake2b
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Self,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from pydantic import Field

from nfrx.batch import Batch
from nfrx.envelope import Changes, Message, Skip
from nfrx.errors import InputError
from nfrx.outputs import claimed
from nfrx.stream.settings import RunSettings, Settings
from nfrx.stream.sockets.network import Network, Socket

Facts = dict[str, Any]
Tables = dict[str, dict[str, Any]]


class _NoSeed(ISeedSequence):
    """For a generator whose state is set at once. Seeding it would cost five times as much."""

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.zeros(n_words, dtype)


_NO_SEED: Any = _NoSeed()


@dataclass
class Audience:
    """Whoever watches a run. Blocks show it nothing unless it is there."""

    present: bool = False
    show: Callable[[dict[str, Any]], None] = lambda content: None


@dataclass
class Context:
    """What a block may know of its run, and how it speaks to the user."""

    run: RunSettings = field(default_factory=lambda: RunSettings.parse("run", {}))
    tables: Tables = field(default_factory=dict)  # the graph's settings, by table
    facts: Facts = field(default_factory=dict)  # from `check` of the blocks upstream
    network: Network = field(default_factory=Network)
    say: Callable[[str], None] = logging.getLogger("nfrx").warning
    warnings: Counter[str] = field(default_factory=Counter)
    explanations: dict[str, str] = field(default_factory=dict)  # of each warning
    findings: dict[str, Any] = field(default_factory=dict)  # for the summary, as plain JSON
    audience: Audience = field(default_factory=Audience)
    changed: Changes | None = None  # the settings that take effect in the first slot in hand
    _said: set[str] = field(default_factory=set)
    _held: ExitStack = field(default_factory=ExitStack)

    def rng(self, slot: int, purpose: str) -> np.random.Generator:
        """Random numbers that depend on the seed, the slot and `purpose`, and on nothing else."""
        digest = blake2b(f"{self.run.seed} {slot} {purpose}".encode(), digest_size=16).digest()
        state = {"state": int.from_bytes(digest), "inc": 1}
        generator = np.random.Generator(np.random.PCG64(_NO_SEED))
        generator.bit_generator.state = {
            "bit_generator": "PCG64",
            "state": state,
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator

    def claim(self, path: Path) -> None:
        """Hold a file to write for the rest of the run.

        One that the run reads or another writes is refused, and without run.force, any that exists.
        """
        self._held.enter_context(
            claimed(path, self.run.force, map(Path, self.facts.get("files", [])))
        )

    check_output = claim

    def with_facts(self, facts: Facts) -> "Context":
        """For one block, of those that share this context."""
        return replace(self, facts=facts)

    def close(self) -> None:
        self._held.close()

    def mute(self, cause: str) -> None:
        """Count such problems from now on, but never say them."""
        self._said.add(cause)

    def warn(self, cause: str, text: str, count: int = 1, quietly: bool = False) -> None:
        """Count a problem under `cause`, and say `text` the first time that it is not `quietly`."""
        self.explanations.setdefault(cause, text)
        if not (quietly or cause in self._said):
            self.mute(cause)
            self.say(f"warning: {text}")
        self.warnings[cause] += count


class Block(Settings):
    """Subclass this, declare settings as fields, and write `process`.

    The arguments of `process` are the input ports, typed as messages. It returns one message, a
    tuple of them, or None; each output port is named after its message's kind. If the arguments
    are typed as `Batch[message]`, it is given several slots at once, and returns or yields batches.
    """

    lossless: ClassVar[bool] = False  # whether it must be given even the slots that are shed

    records_settings: ClassVar[bool] = False  # so that they must not change during the run

    replicas: int = Field(1, ge=1, le=64, description="processes that share the slots")

    if TYPE_CHECKING:

        def process(self, *args: Any, **kwargs: Any) -> Any: ...

    @cached_property
    def context(self) -> Context:
        """Set by the runner. Outside a run, a block gets a plain one."""
        return Context()

    def check(self, upstream: Any) -> Mapping[str, Any]:
        """Before a run: refuse what cannot work, and return what later blocks should know."""
        return {}

    def still_true(self, upstream: Facts) -> Facts:
        """What later blocks may rely on. A user's block may turn times into tones, unannounced."""
        is_ours = type(self).__module__.startswith("nfrx.")
        return {key: x for key, x in upstream.items() if is_ours or key != "tones" or x}

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Defaults behind a source of measured data, beside the settings that were `given`."""
        return {}

    def keeps_state(self, upstream: Any) -> bool:
        """Whether a slot's result rests on earlier slots, so that replicas could not share them."""
        has_outputs = bool(ports(type(self)).outputs)
        return bool(self.__private_attributes__ or self.lags()) or not has_outputs

    def stays_with_caller(self) -> bool:
        """Whether its settings hold what cannot be sent to another process."""
        return False

    def unused_inputs(self) -> set[str]:
        """Inputs that these settings do not read. They are given None, and cost nothing."""
        return set()

    def lags(self) -> dict[str, int]:
        """Inputs that arrive this many slots late, and are None until then."""
        return {}

    def start(self) -> None:
        """Open files or sockets, in the block's own process, before the first slot."""

    def stop(self) -> None:
        """Close what `start` opened."""

    def start_in(self, context: Context) -> None:
        """Join a run, and start."""
        vars(self)["context"] = context  # a block is frozen, and its context is no setting
        self.start()

    def _forget(self, name: str) -> None:
        """Drop a cached property that holds state, so that a second run begins with no past."""
        vars(self).pop(name, None)

    def take_over(self, earlier: Self, slot: int) -> None:
        """After a change of its settings: carry on from the block that ran until this slot."""


class Source(Block):
    """A block with no inputs. Its `process(slot)` is asked for slot 0, 1, 2 and so on.

    It may number its messages later than asked, after a gap, or return a `Skip`. To end the run,
    it raises EOFError. With `process(slots: range)`, it is asked for several, and gives batches.
    """

    measured: ClassVar[bool] = True  # later blocks then take their defaults for measured data

    rate_hz: float | None = Field(
        None, gt=0, le=1e9, description="slots a second; unset is flat out"
    )
    overflow: Literal["block", "drop"] = Field(
        "block", description="when the chain falls behind, wait for it or shed whole slots"
    )

    def hints(self) -> Tables:
        """Settings that the data suggest, by table, block type or "self". The user's own win."""
        return {}

    @classmethod
    def wiring(cls, tables: Tables) -> dict[str, Any]:
        """What these settings add to the graph, as a graph file would say it."""
        return {}

    def keeps_state(self, upstream: Any) -> bool:
        return True

    def begins_late(self) -> bool:
        """Whether the slots before its first were left out on purpose, and so are not missed."""
        return False

    def length(self) -> int | None:
        """How many slots there are; None if there is no end, or none is known."""
        return None


class SocketSource(Source):
    """A source whose data arrive by themselves.

    Its `process` never waits: it gives what has come, if anything, and raises EOFError at the end.
    """

    def sockets(self) -> list[Socket]:
        """The sockets that wake the runner."""
        raise NotImplementedError


class Ports(NamedTuple):
    inputs: dict[str, type[Message]]
    outputs: dict[str, type[Message]]
    takes_batches: bool
    many: frozenset[str]  # the inputs that take any number of edges, as a dict by sender


@cache
def ports(cls: type[Block]) -> Ports:
    """A block's ports, read from the annotations of its `process`."""
    try:
        hints = get_type_hints(cls.process)
    except (AttributeError, NameError) as error:
        raise InputError(f"{cls.__name__} needs an annotated `process` method: {error}") from None
    outputs = _messages(cls, "its result", hints.pop("return", None))
    if len({output.kind for output in outputs}) < len(outputs):
        raise InputError(f"{cls.__name__} has two outputs of one kind; give each its own type")
    inputs, takes_batches = {}, range in hints.values()
    if not issubclass(cls, Source):
        forms = {_is_several(hint) for hint in hints.values()}
        if len(forms) > 1:
            raise InputError(
                f"{cls.__name__}.process takes some inputs as batches; annotate every one as "
                "Batch[message], or as list[message | None] if it has a lag"
            )
        takes_batches = True in forms
        inputs = {name: _messages(cls, name, hint) for name, hint in hints.items()}
        if not inputs or any(len(types) != 1 for types in inputs.values()):
            raise InputError(
                f"each argument of {cls.__name__}.process must be annotated with one message "
                "type; a block with no inputs must subclass Source"
            )
    many = frozenset(name for name in inputs if get_origin(hints[name]) is dict)
    taken = {name: types[0] for name, types in inputs.items()}
    return Ports(taken, {message.kind: message for message in outputs}, takes_batches, many)


def _is_several(hint: Any) -> bool:
    return get_origin(hint) in (Batch, list) or any(map(_is_several, get_args(hint)))


def _messages(cls: type[Block], what: str, hint: Any) -> list[type[Message]]:
    if hint in (None, NoneType, Skip):
        return []
    if get_origin(hint) is dict:
        return _messages(cls, what, get_args(hint)[1])
    if get_origin(hint) in (tuple, Union, UnionType, Batch, list, Iterator):
        return [message for part in get_args(hint) for message in _messages(cls, what, part)]
    if isinstance(hint, type) and issubclass(hint, Message):
        return [hint]
    raise InputError(f"in {cls.__name__}.process, {what} must be a message type, not {hint}")
