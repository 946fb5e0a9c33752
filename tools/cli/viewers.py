"""Whoever is shown a run: the terminal, and what --publish, --web and --plot ask for."""

import sys
from contextlib import ExitStack, closing

from nfrx.errors import InputError
from nfrx.outputs import claimed
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.running.flowgraph import Run
from nfrx.stream.sockets.network import Network
from nfrx.tools.cli.options import parse_settings
from nfrx.tools.cli.run import RunOptions
from nfrx.tools.cli.talk import console, say
from nfrx.tools.monitor.feeds import Publisher
from nfrx.tools.monitor.plot import save_plot
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.terminal import TerminalView
from nfrx.tools.monitor.trace import Board
from nfrx.tools.monitor.web import OwnPage, beside_run


class Viewers(ExitStack):
    def __init__(self, graph: Graph, options: RunOptions) -> None:
        super().__init__()
        self._publishers: list[Publisher] = []
        self._page: OwnPage | None = None
        self._plot, self._board = options.plot, Board()
        with ExitStack() as stack:
            if options.plot:
                stack.enter_context(claimed(options.plot, graph.run.force))
            if options.publish:
                network = Network(graph.run.key, graph.run.allow, graph.run.insecure)
                self._publishers.append(
                    Publisher(stack.enter_context(closing(network)), options.publish)
                )
                say(f"publishing for `nfrx monitor {self._publishers[-1].endpoint}`")
            if options.web:
                self._page = stack.enter_context(beside_run(options.port))
                self._publishers.append(self._page.publisher)
                say(f"watch this run at {self._page.url}")
            screen_is_taken = "-" in (options.jsonl, options.csv) and sys.stdout.isatty()
            self._terminal = stack.enter_context(TerminalView(console(), live=not screen_is_taken))
            self.push(stack.pop_all())

    @property
    def want_tracks(self) -> bool:
        return bool(self._publishers or self._plot)

    @property
    def page_is_open(self) -> bool:
        return any(publisher.page_is_open for publisher in self._publishers)

    def show(self, update: Update, in_terminal: bool = True) -> None:
        for publisher in self._publishers:
            publisher.show(update)
        if in_terminal:
            self._terminal.show(update)
        if self._plot:
            self._board.show(update)
            if update.over:
                save_plot(self._board, self._plot)

    def adjust(self, run: Run) -> bool:
        """Make the changes that the run's own page has asked for; true if there were any."""
        asked = self._page.requests() if self._page else []
        for assignment in asked:
            assert self._page is not None
            try:
                settings = parse_settings([assignment])  # an empty field unsets its setting
                run.set({name: None if x == "" else x for name, x in settings.items()})
            except InputError as error:
                self._page.answer(str(error))
            else:
                self._page.answer("")
        return bool(asked)
