"""A streaming near-field receiver for hybrid antenna arrays.

The names here are the public Python surface. Each is imported on first use, so that the command
line starts fast and the maths loads no ZeroMQ.
"""

from pkgutil import extend_path, resolve_name
from typing import TYPE_CHECKING, Any

# Keeps nfrx.blocks importable in a checkout when the installed copy is not an editable one.
__path__ = extend_path(__path__, __name__)

_HOMES = {
    "Array": "model.array",
    "ArraySettings": "blocks.geometry",
    "Batch": "batch",
    "Block": "stream.block",
    "Fit": "fit",
    "Flowgraph": "stream.running.flowgraph",
    "InputError": "errors",
    "Region": "model.region",
    "RegionSettings": "blocks.geometry",
    "RunError": "errors",
    "SlotSender": "captures.live.sender",
    "Source": "stream.block",
    "Tracker": "estimators.ml.tracker",
    "crb": "accuracy.bounds",
    "frequency_response": "channel.reconstruction",
    "make_estimator": "estimators",
    "nmse_db": "accuracy.metrics",
    "path_errors": "accuracy.metrics",
    "receive": "stream.running.receiving",
    "reconstruct": "channel.reconstruction",
}

if TYPE_CHECKING:
    from nfrx.accuracy.bounds import crb as crb
    from nfrx.accuracy.metrics import nmse_db as nmse_db
    from nfrx.accuracy.metrics import path_errors as path_errors
    from nfrx.batch import Batch as Batch
    from nfrx.blocks.geometry import ArraySettings as ArraySettings
    from nfrx.blocks.geometry import RegionSettings as RegionSettings
    from nfrx.captures.live.sender import SlotSender as SlotSender
    from nfrx.channel.reconstruction import frequency_response as frequency_response
    from nfrx.channel.reconstruction import reconstruct as reconstruct
    from nfrx.errors import InputError as InputError
    from nfrx.errors import RunError as RunError
    from nfrx.estimators import make_estimator as make_estimator
    from nfrx.estimators.ml.tracker import Tracker as Tracker
    from nfrx.fit import Fit as Fit
    from nfrx.model.array import Array as Array
    from nfrx.model.region import Region as Region
    from nfrx.stream.block import Block as Block
    from nfrx.stream.block import Source as Source
    from nfrx.stream.running.flowgraph import Flowgraph as Flowgraph
    from nfrx.stream.running.receiving import receive as receive
else:  # hidden from editors, to which a mistyped name should be an error
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'nfrx' has no attribute {name!r}")
        globals()[name] = resolve_name(f"nfrx.{_HOMES[name]}:{name}")
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
