"""Settings: validated, frozen, and refused with one helpful message."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from nfrx.errors import InputError, unknown


class Settings(BaseModel):
    """A table of a graph. Each field is a setting, described by its `Field`."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
        defer_build=True,
    )

    changeable: ClassVar[tuple[str, ...]] = ()  # the settings that may change during a run

    @classmethod
    def parse(cls, table: str, values: Mapping[str, Any]) -> Self:
        """The settings in the table of this name."""
        cleaned = dict(values)
        for key, value in values.items():
            if key not in cls.model_fields:
                own = cls.model_fields.keys() - cls.shared().keys()
                raise unknown("setting", f"{table}.{key}", (f"{table}.{name}" for name in own))
            annotation = cls.model_fields[key].annotation
            if isinstance(value, str) and value.lower() in choices(annotation):
                cleaned[key] = value.lower()
            elif isinstance(value, bool) and annotation not in (bool, Any, bool | None):
                cleaned[key] = str(value).lower()  # or it would pass for the number 0 or 1
        try:
            return cls(**cleaned)
        except ValidationError as error:
            raise _worded(table, values, error) from None

    @classmethod
    def shared(cls) -> dict[str, type["Shared"]]:
        """The fields that are filled from a top-level table of their name."""
        types: dict[str, Any] = {name: field.annotation for name, field in cls.model_fields.items()}
        return {
            name: kind for name, kind in types.items() if Shared in getattr(kind, "__mro__", ())
        }


class Shared(Settings):
    """A top-level table that several blocks read, each through a field of the table's name."""

    # If this is false, a block may have the table's name, and the table is then empty.
    reserves_name: ClassVar[bool] = True


class RunSettings(Settings):
    """How a graph runs."""

    slots: NonNegativeInt = Field(0, lt=2**62, description="slots to run; 0 is until the end")
    seed: NonNegativeInt = Field(0, lt=2**63, description="seed of every random choice")
    placement: Literal["single", "per-block"] | list[list[str]] = Field(
        "single", description="lists of blocks that share a process; the rest share one more"
    )
    transport: Literal["ipc", "inproc", "tcp"] = Field(
        "ipc", description="between groups of blocks; with inproc they are threads of one process"
    )
    force: bool = Field(False, description="let sinks overwrite files")
    key: Path | None = Field(None, description="this host's secret key; turns CURVE on")
    allow: list[Path] = Field([], description="public keys, or folders of them, that may connect")
    insecure: bool = Field(False, description="allow listening beyond loopback without keys")


def choices(annotation: Any) -> list[Any]:
    """Every literal value that an annotation allows."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [value for part in get_args(annotation) for value in choices(part)]


def _worded(table: str, values: Mapping[str, Any], error: ValidationError) -> InputError:
    problems = error.errors()
    if not problems[0]["loc"]:
        return InputError(f"{table}: {problems[0]['msg'].removeprefix('Value error, ')}")
    key = str(problems[0]["loc"][0])
    if key not in values:
        return InputError(f"{table}.{key} is not set; give it with --set {table}.{key}=VALUE")
    wanted = dict.fromkeys(
        "have more items"
        if problem["type"] == "missing"
        else problem["msg"].split(", unable")[0].removeprefix("Value error, ").split("should ")[-1]
        for problem in problems
        if problem["loc"][0] == key
    )
    text = " or ".join(wanted).replace("a valid tuple", "a list such as [20, 60]")
    return InputError(f"{table}.{key} cannot be {values[key]!r:.80}: it should {text}")
