"""The parts of SigMF metadata that nfrx reads, with its own `nfrx:` keys."""

import json
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS, MAX_SNAPSHOTS
from nfrx.numeric import Real

RECORDING_VERSION = 2
Index = Annotated[int, Field(ge=0, lt=2**62)]


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _Element(_Part):
    point: tuple[float, float, float] | None = None


class _Placed(_Part):
    """Writers put the `spatial` extension's geometry in any of three places."""

    geometry: list[_Element] = Field([], alias="spatial:element_geometry")

    def points_m(self) -> Real | None:
        points = [element.point for element in self.geometry]
        return np.array(points) if points and None not in points else None


class _Extension(_Part):
    name: str = ""
    optional: bool = True


class Header(_Placed):
    datatype: str = Field(alias="core:datatype")
    channels: int = Field(1, alias="core:num_channels", ge=1, le=MAX_ELEMENTS)
    offset: Index = Field(0, alias="core:offset")
    trailing_bytes: Index = Field(0, alias="core:trailing_bytes")
    dataset: str | None = Field(None, alias="core:dataset")
    sample_rate_hz: float | None = Field(None, alias="core:sample_rate")
    metadata_only: bool = Field(False, alias="core:metadata_only")
    extensions: list[_Extension] | Any = Field(
        [], alias="core:extensions", union_mode="left_to_right"
    )
    channel_index: int | None = Field(None, alias="spatial:channel_index")
    offset_hz: list[float] | None = Field(None, alias="nfrx:offset_hz")
    version: int = Field(RECORDING_VERSION, alias="nfrx:version")
    snapshots: int | None = Field(None, alias="nfrx:snapshots", ge=1, le=MAX_SNAPSHOTS)
    first_slot: Index = Field(0, alias="nfrx:first_slot")
    weights: str | None = Field(None, alias="nfrx:weights")
    settings: dict[str, dict[str, Any]] | None = Field(None, alias="nfrx:settings")

    def unread_extensions(self) -> list[str]:
        """Those that the writer says a reader needs, and that nfrx does not know."""
        listed = self.extensions if isinstance(self.extensions, list) else []
        needed = (e.name for e in listed if isinstance(e, _Extension) and not e.optional)
        return [name for name in needed if name not in ("core", "spatial", "nfrx")]


class Segment(_Placed):
    sample_start: Index = Field(0, alias="core:sample_start")
    global_index: Index | None = Field(None, alias="core:global_index")
    header_bytes: Index = Field(0, alias="core:header_bytes")
    frequency_hz: float | None = Field(None, alias="core:frequency")
    datetime: str | None = Field(None, alias="core:datetime")
    phase_offset_deg: float = Field(0.0, alias="spatial:phase_offset")
    calibration: Any = Field(None, alias="spatial:calibration")


class Recording(_Part):
    header: Header = Field(alias="global")
    segments: list[Segment] = Field([], alias="captures")


class _Stream(_Part):
    name: str


class _Members(_Placed):
    streams: list[_Stream | tuple[str, str]] = Field(
        alias="core:streams", min_length=1, max_length=MAX_ELEMENTS
    )

    def names(self) -> list[str]:
        return [entry.name if isinstance(entry, _Stream) else entry[0] for entry in self.streams]


class Collection(_Part):
    members: _Members = Field(alias="collection")


Document = TypeVar("Document", Recording, Collection)


def parse(kind: type[Document], text: str, name: str) -> Document:
    """Metadata from its JSON."""
    try:
        return kind.model_validate(json.loads(text))
    except ValidationError as error:
        problem = error.errors()[0]
        where = " → ".join(map(str, problem["loc"][:3])) or "the top level"
        cause = (
            "it should be an object" if problem["type"] == "model_type" else problem["msg"].lower()
        )
        raise InputError(f"{name} is not valid SigMF, at {where}: {cause}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is cut short or is not valid JSON: {error}") from None
