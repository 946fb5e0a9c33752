"""Where a viewer's updates come from: a publishing run, or the reports of a finished one."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import zmq
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nfrx.errors import InputError
from nfrx.stream.sockets.network import Network
from nfrx.stream.sockets.wire import FrameError, decode, encode
from nfrx.text import existing_file, printable, text_encoding
from nfrx.tools.monitor.archive import Archive
from nfrx.tools.monitor.tally import Tally, Update

_PAGE_OPEN = b"page"  # no frame begins so; a viewer subscribes to it only to say that it looks
_REPORTS_AN_UPDATE = 20_000
_MAX_LINE_CHARACTERS = 2**20


class Publisher:
    """A PUB socket with a short queue for each viewer, so that none can slow the run."""

    def __init__(self, network: Network, endpoint: str) -> None:
        self._socket = network.socket(zmq.XPUB, sndhwm=32, linger=300, maxmsgsize=4096)
        self.page_is_open = False
        self.endpoint = network.listen(self._socket, endpoint)

    def greet(self, timeout_ms: int = 0) -> bool:
        """Whether a viewer has come or gone since the last call."""
        heard = False
        while self._socket.poll(0 if heard else timeout_ms):
            heard = bool(news := self._socket.recv())
            if news[1:] == _PAGE_OPEN:
                self.page_is_open = news[0] == 1
        return heard

    def show(self, update: Update) -> None:
        self.greet()
        self._socket.send(encode(update))


class Subscriber:
    def __init__(self, network: Network, endpoint: str, server_key: Path | None = None) -> None:
        self._socket = network.socket(zmq.SUB, rcvhwm=256)
        self._socket.subscribe(b"")
        self.dialler = network.dial(self._socket, endpoint, server_key)
        self._endpoint, self._looking = endpoint, False

    def look(self, looking: bool) -> None:
        """Ask for glimpses of what the chains see, or stop asking."""
        if looking != self._looking:
            self._looking = looking
            (self._socket.subscribe if looking else self._socket.unsubscribe)(_PAGE_OPEN)

    def updates(self, timeout_ms: int = 0) -> Iterator[Update]:
        """Those that have arrived, after waiting at most this long for the first."""
        self.dialler.tend()
        while self._socket.poll(timeout_ms):
            timeout_ms = 0
            try:
                update = decode(self._socket.recv(), {Update.kind: Update})
            except FrameError as error:
                raise InputError(
                    f"{self._endpoint} is not a run's --publish endpoint: of its frame, {error}"
                ) from None
            assert isinstance(update, Update)
            yield update


class _Path(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    angle_deg: float
    range_m: float | None = Field(gt=0)
    power: float = Field(ge=0)
    angle_std_deg: float | None = None
    range_std_m: float | None = None
    id: int | None = Field(None, ge=0, lt=2**63)
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    azimuth_std_deg: float | None = None
    elevation_std_deg: float | None = None
    delay_s: float | None = None
    delay_std_s: float | None = None
    doppler_per_slot: float | None = None
    doppler_hz: float | None = None


class _Position(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    place_m: list[float] = Field(min_length=2, max_length=3)
    covariance_m2: list[Annotated[list[float], Field(min_length=2)]] = Field(min_length=2)
    velocity_m_s: list[float] | None = None
    in_sight: bool


class _Report(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    slot: int = Field(ge=0, lt=2**63)
    estimator: str
    nmse_db: float | None = Field(ge=-1e6, le=1e6)
    expected_nmse_db: float | None = Field(None, ge=-1e6, le=1e6)
    reference: Literal["truth", "capture"] | None
    residual_db: float = Field(ge=-1e6, le=1e6)
    holdout_db: float | None = Field(None, ge=-1e6, le=1e6)
    looks: int = 1
    doubts: list[str] = []
    paths: list[_Path]
    weak_paths: list[_Path] = []
    latency_s: float
    true_paths: list[_Path] | None = None
    noise_power: float | None = None
    changed: dict[str, Any] | None = None
    user: str | None = None
    position: _Position | None = None
    rate_bps_hz: float | None = None
    ideal_rate_bps_hz: float | None = None


def finished_run(path: Path, archive: Archive | None = None) -> Iterator[Update]:
    """The updates that a run would have published, from its JSON Lines."""
    tally = Tally({"title": printable(path.name)}, track_slots=_REPORTS_AN_UPDATE // 4)
    run: dict[str, Any] = {"slots": 0, "dropped": 0, "warnings": {}}
    last = None
    for count, report in enumerate(saved_reports(path, run["warnings"]), 1):
        tally.add(report)
        if archive is not None:
            archive.add(report)
        for doubt in report.get("doubts", ()):
            run["warnings"][doubt] = run["warnings"].get(doubt, 0) + 1
        if report["slot"] != last:
            run["slots"] += 1
            run["dropped"] += 0 if last is None else max(report["slot"] - last - 1, 0)
            last = report["slot"]
        if count % _REPORTS_AN_UPDATE == 0:
            yield tally.update(run)
    if last is None:
        raise InputError(f"{path} holds no reports; write some with `nfrx run --jsonl FILE`")
    yield tally.update(run, over=True)


def _is_another_message(record: object) -> bool:
    return isinstance(record, dict) and "kind" in record and "slot" in record


def saved_reports(path: Path, warnings: dict[str, int]) -> Iterator[dict[str, Any]]:
    """Those in a file of JSON Lines, checked. What is wrong with it is counted in `warnings`."""
    path = existing_file(path)
    with path.open("rb") as file:
        encoding = text_encoding(file.read(4))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARACTERS), ""), 1):
            try:
                if line.strip() and not _is_another_message(record := json.loads(line)):
                    yield _Report.model_validate(record).model_dump(exclude_unset=True)
            except (ValueError, RecursionError) as error:
                if number > 1 and not line.endswith("\n") and not file.read(1):
                    warnings["cut_last_line"] = 1  # as a killed run leaves it
                    return
                cause = "it is not JSON"
                if isinstance(error, ValidationError):
                    problem = error.errors()[0]
                    cause = f"{'.'.join(map(str, problem['loc']))}: {problem['msg'].lower()}"
                raise InputError(
                    f"{path}, line {number} is not a report ({cause}); give a file made by --jsonl"
                ) from None
