"""The reports of a saved run, on disk, so that a page can open any slot of it."""

import json
import sqlite3
from typing import Any


class Archive:
    """It lives in a temporary database, which goes when the process does."""

    def __init__(self) -> None:
        self._base = sqlite3.connect("")
        self._base.execute("CREATE TABLE reports (slot INTEGER, in_doubt INTEGER, report TEXT)")
        self._base.execute("CREATE INDEX by_slot ON reports (slot)")

    def add(self, report: dict[str, Any]) -> None:
        row = report["slot"], bool(report.get("doubts")), json.dumps(report)
        self._base.execute("INSERT INTO reports VALUES (?, ?, ?)", row)

    def glimpse(self, slot: int) -> dict[str, Any]:
        rows = self._base.execute(
            "SELECT report FROM reports WHERE slot = ? ORDER BY rowid", [slot]
        )
        return {"slot": slot, "reports": [json.loads(text) for (text,) in rows]}

    def neighbours(self, slot: int, in_doubt: bool) -> list[int]:
        """The last slot before this one and the first from it on, of all or of those in doubt."""
        queries = (
            "SELECT max(slot) FROM reports WHERE slot < ? AND in_doubt >= ?",
            "SELECT min(slot) FROM reports WHERE slot >= ? AND in_doubt >= ?",
        )
        found = (self._base.execute(query, [slot, in_doubt]).fetchone()[0] for query in queries)
        return [each for each in found if each is not None]
