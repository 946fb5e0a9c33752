"""A measured figure, and the machine it came from."""

import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Budget(NamedTuple):
    repeats: int
    slots: int | None  # in place of each part's own number


class Figure(NamedTuple):
    name: str
    unit: str
    median: float
    p10: float
    p90: float

    @classmethod
    def of(cls, name: str, unit: str, values: Sequence[float] | np.ndarray) -> "Figure":
        return cls(name, unit, *np.percentile(values, [50, 10, 90]).tolist())

    def line(self) -> str:
        spread = f"({_number(self.p10)} to {_number(self.p90)})" if self.p10 < self.p90 else ""
        return f"  {self.name:<48}{_number(self.median):>9} {self.unit:<8}{spread}".rstrip()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def _number(value: float) -> str:
    return (
        f"{value:,.0f}"
        if abs(value) >= 100 or value == int(value)
        else f"{value:.{4 if value < 0 else 3}g}"
    )
