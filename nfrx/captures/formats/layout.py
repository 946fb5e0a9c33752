"""Which axis of a stored array is which."""

from typing import Literal

import numpy as np

from nfrx.captures.capture import Capture, Stretch
from nfrx.captures.guesses import OpenQuestionError, unknown_layout
from nfrx.captures.storage.stored import (
    Panel,
    Stored,
    as_complex,
    joined_panel,
    panel_axis,
    squeezed,
)
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.numeric import Complex

# A stack of slots has its slots first, unless the layout names them last.
Layout = Literal["channel-time", "time-channel", "channel-time-slot", "time-channel-slot"]


def array_capture(
    name: str,
    format: str,
    array: Stored,
    layout: Layout | None,
    channels: int | None,
    panel: Panel | None = None,
) -> Capture:
    """A 2-D stream or a 3-D stack of slots. `channels`, if known, may settle the layout.

    Two neighbouring axes that have the shape of the `panel` are its channels.
    """
    if len(array.shape) > 3:  # as a ray tracer saves its tensors
        whole, array = array.shape, squeezed(array)
        array = joined_panel(array, panel) if len(array.shape) == 4 else array
        if len(array.shape) > 3 and 0 not in whole:
            kept = np.argsort(np.negative(whole), kind="stable")[:3].tolist()
            if (axis := panel_axis(whole, panel)) is not None:
                kept = [axis, axis + 1, *[x for x in kept + kept if x - axis not in (0, 1)][:2]]
            likely = ",".join(":" if axis in kept else "0" for axis in range(len(whole)))
            raise OpenQuestionError(
                f"{name} has shape {whole}, but a capture is channels × time, or a 3-D stack of "
                "slots",
                f'pick from the other axes, as with --set "source.index={likely}"',
                "source.index",
                likely,
            )
    shape = array.shape
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(
            f"{name} has shape {shape}; a capture is channels × time, or a 3-D stack of slots"
        )
    axes = ["time"] if len(shape) == 1 else _axes(name, shape, layout, channels)
    size = dict(zip(axes, shape, strict=True))
    period = size["time"]

    def read(position: int, count: int) -> Complex:
        if "slot" not in size:
            span = {"time": slice(position, position + count)}
            values = array[tuple(span.get(axis, slice(None)) for axis in axes)]
            return as_complex(np.atleast_2d(values.T if axes[0] == "time" else values))
        first, skip = divmod(position, period)
        span = {"slot": slice(first, -(-(position + count) // period))}
        values = array[tuple(span.get(axis, slice(None)) for axis in axes)]
        values = values.transpose([axes.index(axis) for axis in ("channel", "slot", "time")])
        return as_complex(values.reshape(len(values), -1)[:, skip : skip + count])

    limits = np.iinfo(array.dtype) if array.dtype.kind in "iu" else None
    return Capture(
        format,
        array.dtype.name,
        size.get("channel", 1),
        [Stretch(0, period * size.get("slot", 1))],
        read,
        real=array.dtype.kind != "c",
        rails=None if limits is None else (limits.min, limits.max),
        snapshots=period if "slot" in size else None,
    )


def _axes(
    name: str, shape: tuple[int, ...], layout: Layout | None, channels: int | None
) -> list[str]:
    if layout is None:
        fits = [n == channels if channels else 2 <= n <= MAX_ELEMENTS for n in shape]
        if sum(fits[-2:]) != 1 or (len(shape) == 3 and fits[0] and not channels):
            likely = "channel-time" if shape[-2] <= shape[-1] else "time-channel"
            raise unknown_layout(f"{name}, of shape {shape},", likely)
        layout = "channel-time" if fits[-2] else "time-channel"
    axes = layout.split("-")
    if len(axes) > len(shape):
        raise InputError(f"{name} has two axes, so its layout cannot be {layout}; leave out -slot")
    return ["slot"] * (len(shape) - len(axes)) + axes
