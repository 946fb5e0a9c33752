"""Keeping a page's updates to the pace at which its browser takes them."""

from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.models import CustomJS
from bokeh.models.widgets.markups import Div


class Pacer:
    """Each update ends with its number, which the browser sends back once it has drawn it.

    No other is sent meanwhile, so a slow browser skips updates, and a hidden tab gets none.
    """

    def __init__(self) -> None:
        self._sent, self._drawn = self.models = Div(text="0", visible=False), Div(visible=False)
        self._echo = CustomJS(
            args={"sent": self._sent, "drawn": self._drawn},
            code="requestAnimationFrame(() => { drawn.text = sent.text })",
        )
        self._sent.js_on_change("text", self._echo)

    def start_in(self, document: Document) -> None:
        document.js_on_event(DocumentReady, self._echo)

    @property
    def is_waiting(self) -> bool:
        return self._drawn.text != self._sent.text

    def mark(self) -> None:
        """The end of an update."""
        self._sent.text = str(int(str(self._sent.text)) + 1)
