"""Flowgraph and Run: describing a graph, and running it."""

import logging
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from nfrx.errors import InputError, RunError
from nfrx.stream.block import Block
from nfrx.stream.graphs.changes import Adjuster
from nfrx.stream.graphs.checking import Graph, check
from nfrx.stream.graphs.config import Config
from nfrx.stream.running.launcher import Launcher
from nfrx.stream.settings import RunSettings

if TYPE_CHECKING:
    from nfrx.messages import Report

_say = logging.getLogger("nfrx").warning


class Flowgraph:
    """Blocks, their settings and their edges. `description` is shaped like a graph's TOML."""

    def __init__(self, description: Mapping[str, Any] | None = None) -> None:
        self._config = Config()
        self._config.merge(description or {})
        self._checked: Graph | None = None
        self._latest: Callable[[], Launcher | None] = lambda: None

    @classmethod
    def load(cls, graph: str | Path, settings: Mapping[str, Any] | None = None) -> Self:
        """A shipped graph or a TOML file, with settings named BLOCK.KEY laid over it, checked."""
        loaded = cls()
        loaded._config.include(graph)
        loaded.set(settings or {}).check()
        return loaded

    def set(self, settings: Mapping[str, Any]) -> Self:
        """Change settings, named BLOCK.KEY, for the runs to come."""
        if (launcher := self._latest()) and not launcher.over:
            _say("warning: a graph's `set` is for its next run; `run.set` changes the one going on")
        self._config.override(settings)
        self._checked = None
        return self

    def add(self, name: str, block: str | type[Block], /, **settings: Any) -> Self:
        """Add a block, or replace the one of that name."""
        self._config.merge({name: {"block": block, **settings}})
        self._checked = None
        return self

    def connect(self, *edges: str) -> Self:
        """Add edges such as "source -> combiner". They replace earlier ones to the same inputs."""
        self._config.merge({"edges": list(edges)})
        self._checked = None
        return self

    def check(self) -> Graph:
        """Raise InputError unless the graph can run."""
        self._checked = self._checked or check(self._config)
        return self._checked

    def run(
        self, slots: int | None = None, seed: int | None = None, only: Sequence[str] | None = None
    ) -> "Run":
        """Check the graph and start it, or the blocks in `only`. 0 slots means until the end."""
        graph = self.check()
        given = {
            key: value for key, value in (("slots", slots), ("seed", seed)) if value is not None
        }
        settings = RunSettings.parse("run", graph.run.model_dump() | given)
        launcher = Launcher(replace(graph, run=settings), only, _say)
        self._latest = weakref.ref(launcher)
        return Run(launcher, Adjuster(self._config, graph))


class Run:
    """An iterator over a running graph's reports. Dropping or closing it ends the workers."""

    def __init__(self, launcher: Launcher, adjuster: Adjuster) -> None:
        self._launcher, self._adjuster = launcher, adjuster
        self._failure: Exception | None = None
        self._finalizer = weakref.finalize(self, launcher.close)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> "Report":
        while not self._launcher.reports:
            if not self._turn():
                raise StopIteration
        return cast("Report", self._launcher.reports.popleft())

    def batches(self) -> Iterator[list[Any]]:
        """The reports in lists, which come at least every 50 ms and so may be empty."""
        reports = self._launcher.reports
        while reports or self._turn():
            yield [reports.popleft() for _ in range(len(reports))]

    def _turn(self) -> bool:
        """False once the run is over. A failure is raised after the reports that came before it."""
        if failure := self._failure:
            self._failure = None
            raise failure
        if self._launcher.over:
            return False
        try:
            self._launcher.turn()
        except (InputError, RunError) as error:
            self._failure = error
            self.close()
        except BaseException:
            self.close()
            raise
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def summary(self) -> dict[str, Any]:
        """Slots reported and dropped, their rate, counted warnings, and each block's times."""
        return self._launcher.summary()

    def set(self, settings: Mapping[str, Any]) -> Self:
        """Change settings from the source's next slot on. That slot's report says so.

        It is checked as a whole. If InputError refuses it, the run goes on as it was.
        """
        self._launcher.require_changeable()
        adjuster = copy(self._adjuster)
        self._launcher.change(adjuster.after(settings))
        self._adjuster = adjuster
        return self

    @property
    def graph(self) -> Graph:
        """With the changes so far."""
        return self._adjuster.graph

    def shown(self, watched: bool) -> list[dict[str, Any]]:
        """What blocks have shown since the last call. They show nothing unless it is `watched`."""
        self._launcher.watch(watched)
        return [self._launcher.shown.popleft() for _ in range(len(self._launcher.shown))]

    def stop(self) -> None:
        """End the sources. Slots in flight are still reported."""
        self._launcher.stop()

    def close(self) -> None:
        """End the run at once."""
        self._finalizer()
