"""The receiver's settings, as a recording keeps them in JSON.

Only the keys listed here are read back, and none of them can name a file or any code.
"""

import math
from typing import Any

import numpy as np

from nfrx.errors import InputError
from nfrx.estimators import METHODS

Tables = dict[str, dict[str, Any]]

KEPT = {
    "source": ("slot_interval_s",),
    "array": ("speed_m_s", "calibration", "amplitude"),
    "region": ("angle_deg", "range_m", "azimuth_deg", "elevation_deg"),
    "combiner": (
        *("rf_chains", "mode", "connection", "weights", "phase_bits", "lag_slots"),
        *("shifter_error_db", "shifter_error_deg", "adc_bits"),
    ),
    "accumulator": ("window",),
    "estimator": (
        "method",
        "paths",
        "track",
        "phase",
        "model_error_db",
        "holdout",
        "gains",
        "refit_slots",
    ),
    "reconstructor": ("method",),
    "meter": ("locate",),
    "ofdm": ("fft_size", "prefix_samples", "period_samples"),
    "users": ("first_subcarrier", "tones", "comb", "cyclic_shift", "srs_id", "pilot_symbols"),
    "precoder": ("method", "tones"),
    "run": ("seed",),
}
# Version 1 stored only the settings that were given. These were the defaults of a replay then.
_FIRST_DEFAULTS: Tables = {"accumulator": {"window": 1}, "reconstructor": {"method": "ls"}}


def to_json(tables: Tables) -> Tables:
    """Arrays become {"real": …, "imag": …}, and infinities the strings "inf" and "-inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        if isinstance(value, np.generic):
            return plain(value.item())
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return str(value) if isinstance(value, float) and math.isinf(value) else value

    return {name: plain(table) for name, table in _kept(tables).items()}


def from_json(stored: Tables, name: str, version: int, fixed_weights: bool) -> Tables:
    """The settings that `to_json` stored, in this version of the format or the first."""
    tables = _kept(stored)
    if str(tables["estimator"].get("method", "clkl-ml")).lower() not in METHODS:
        raise InputError(
            f"{name} names a method that is not built in, which a data file may not; remove it "
            "from nfrx:settings"
        )
    if version == 1:
        is_given = tables["combiner"].get("mode") == "fixed" or "weights" in tables["combiner"]
        if not (is_given or fixed_weights):
            tables["accumulator"].clear()  # a window then held only slots that shared their W
        tables |= {table: defaults | tables[table] for table, defaults in _FIRST_DEFAULTS.items()}
    if "gains" not in tables["estimator"]:  # its run learnt nothing, and fitted every slot
        tables["estimator"] |= {"gains": "fixed", "refit_slots": 1}
        tables["array"].setdefault("amplitude", "uniform")
    try:
        if "weights" in tables["combiner"]:
            tables["combiner"]["weights"] = _array(tables["combiner"]["weights"])
        for key in (key for key in tables["users"] if key.endswith(".pilot_symbols")):
            tables["users"][key] = _array(tables["users"][key])
        if "calibration" in tables["array"]:
            parts = tables["array"]["calibration"]
            tables["array"]["calibration"] = {key: _array(part) for key, part in parts.items()}
    except (TypeError, ValueError, KeyError, AttributeError, OverflowError):
        raise InputError(f"{name} holds a damaged array under nfrx:settings") from None
    return tables


def _kept(tables: Tables) -> Tables:
    return {
        name: {
            key: value
            for key, value in tables.get(name, {}).items()
            if (key.partition(".")[2] if name == "users" else key) in keys and value is not None
        }
        for name, keys in KEPT.items()
    }


def _array(stored: Any) -> Any:
    return np.array(stored["real"], float) + 1j * np.array(stored["imag"], float)
