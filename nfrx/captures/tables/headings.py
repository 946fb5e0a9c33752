"""What a table's header says about its numbers. It is obeyed, or else refused."""

import re
from typing import NamedTuple

import numpy as np

from nfrx.errors import InputError
from nfrx.limits import MAX_SNAPSHOTS
from nfrx.numeric import Complex, Real

_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **{
        f"{prefix}{unit}": scale
        for prefix, scale in (("centi", 1e-2), ("milli", 1e-3), ("micro", 1e-6))
        for unit in ("meter", "meters", "metre", "metres")
    },
    **{"cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "km": 1e3, "mil": 2.54e-5, "mils": 2.54e-5},
    **dict.fromkeys(("inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
_WAVELENGTHS = {"λ", "lambda", "lambdas", "wl", "wavelength", "wavelengths"}
_HERTZ = {
    **{"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    **{"hertz": 1.0, "kilohertz": 1e3, "megahertz": 1e6, "gigahertz": 1e9},
}
_COUNTS = {"subcarrier", "subcarriers", "sc", "tone", "bin", "bins", "index", "idx", "k", "n"}
_MEANINGS = {
    "db": {"db", "dbv", "decibel", "decibels"},
    "deg": {"deg", "degs", "degree", "degrees", "°"},
    "rad": {"rad", "rads", "radian", "radians"},
    "phase": {"phase", "phases", "ph", "phi", "φ", "arg", "angle", "ang", "theta"},
    "imag": {"im", "imag", "imaginary", "q"},
    "real": {"re", "real", "i"},
    "size": {"mag", "magnitude", "amp", "ampl", "amplitude", "abs", "modulus", "lin", "linear"},
}
_NOT_AMPLITUDES = {
    *("power", "dbm", "dbi", "percent", "%", "code", "bits"),
    *("turns", "cycles", "delay", "ps", "ns"),
}
_LOSSES = {"att", "atten", "attenuation", "loss"}


class Table(NamedTuple):
    values: Complex  # rows × columns
    headings: list[str] = []  # in lower case; empty if there is no header row  # noqa: RUF012
    title: str = ""  # any other lines above the numbers
    blank_line: int | None = None  # among the values of a single column


def words_in(heading: str) -> set[str]:
    """Also those that are run together, as in AmplitudedB or PhaseOffsetDeg."""
    spaced = re.sub(r"\b([a-z]{3,}?|[xyz])(db|deg|degrees|rad|[kmg]?hz|mm|cm)\b", r"\1 \2", heading)
    spaced = re.sub(r"\b(phase|gain|amplitude|magnitude)(?=[a-z]{3})", r"\1 ", spaced)
    return set(re.findall(r"[^\W\d_]+|[°%]", spaced))


def names_a_quantity(heading: str) -> bool:
    return bool(words_in(heading) & {"x", "y", "z"}.union(*_MEANINGS.values()))


def in_metres(table: Table, name: object, wavelength_m: float | None) -> Real:
    """Positions (M×1 to M×3), converted from the header's units and put in the order x, y, z."""
    values = table.values.real.copy()
    if not table.headings:
        return values * _length_unit(table.title, name, wavelength_m, strict=False)
    axes = []
    # A unit that only one heading states is meant for all.
    with_unit = [heading for heading in table.headings if _states_a_unit(heading)]
    common = with_unit[0] if len(with_unit) == 1 else None
    for column, heading in enumerate(table.headings):
        words = words_in(heading)
        no_coordinates = {"angle", "azimuth", "radius", "spacing", "pitch"}
        if words & (_MEANINGS["deg"] | _MEANINGS["rad"] | no_coordinates):
            raise InputError(
                f"{name} has a column headed {heading!r}; give each element's x, y and z"
            )
        stated = heading if heading in with_unit else common
        values[:, column] *= _length_unit(stated or table.title, name, wavelength_m, bool(stated))
        axes += [
            index
            for index, axis in enumerate("xyz")
            if axis in words or f"pos{axis}" in words or f"{axis}pos" in words
        ]
    if values.shape[1] == 1:
        return values
    if len(table.headings) != len(set(axes)) or len(axes) != len(set(axes)):
        if axes or values.shape[1] != 3:
            raise InputError(
                f"{name} has columns headed {', '.join(table.headings)}; head them x, y and z, and "
                "leave out the rest"
            )
        return values
    points = np.zeros((len(values), 3))
    points[:, axes] = values
    return points


def _states_a_unit(heading: str) -> bool:
    units = words_in(heading) & (_METRES.keys() | _WAVELENGTHS)
    return bool(units or re.search(r"[(\[]|[ _/]in$", heading))


def _length_unit(text: str, name: object, wavelength_m: float | None, strict: bool) -> float:
    words = words_in(re.sub(r"(?<=[ _/(\[])in(?=[)\]]|$)", "inch", text))
    if not strict:  # a title may speak of other things, such as a carrier's wavelength
        words = {word for word in words if re.search(rf"(in |[(\[]|units?\W+){word}\b", text)}
    scales = {_METRES[word] for word in words & _METRES.keys()}
    if words & _WAVELENGTHS:
        if wavelength_m is None:
            raise InputError(f"{name} is in wavelengths, so it needs array.carrier_hz")
        scales.add(wavelength_m / (2 if re.search(r"half|/ ?2", text) else 1))
    if len(scales) > 1 or (strict and not scales):
        raise InputError(
            f"{name} has the heading {text!r}, whose unit is not understood; write m, cm, mm or "
            "wavelengths"
        )
    return scales.pop() if scales else 1.0


def in_hertz(table: Table, name: object) -> Real:
    """A unit that follows a number, as in "30 kHz spacing", belongs to that number alone."""
    text = " ".join([table.title, *table.headings])
    words = words_in(re.sub(r"\d *[kmg]?hz", " ", text))
    scales = {_HERTZ[word] for word in words & _HERTZ.keys()}
    heading = "" if scales else " ".join(table.headings)
    counts = words_in(heading) & _COUNTS and np.abs(table.values).max() <= MAX_SNAPSHOTS
    if len(scales) > 1 or counts or re.search(r"[(\[]\D+[)\]]|\brad\b", heading):
        raise InputError(
            f"{name} has the heading {text.strip()!r}, which does not name one unit of frequency; "
            "give each tone's offset from the carrier, headed offset_hz"
        )
    return np.asarray(table.values.real * (scales.pop() if scales else 1.0))


def as_complex_numbers(table: Table, name: object) -> Table:
    """Columns joined in pairs where so headed: real and imaginary parts, or size and phase."""
    if not table.headings:
        if any(words_in(table.title) & _MEANINGS[key] for key in ("db", "deg", "rad", "phase")):
            raise InputError(
                f"{name} speaks of phases or dB in its title; head each column with what it holds"
            )
        return table
    meanings = "real", "imag", "size", "phase", "plain"
    by_meaning: dict[str, list[Complex]] = {meaning: [] for meaning in meanings}
    columns = zip(table.headings, table.values.T, strict=True)
    for heading, column in sorted(columns, key=lambda pair: _numbers_in(pair[0])):
        meaning, converted = _converted(heading, table.title, column, name)
        by_meaning[meaning].append(converted)
    real, imag, sizes, phases, plain = by_meaning.values()
    if len(plain) == len(table.headings):
        return table
    if phases and any((column.real < 0).any() or column.imag.any() for column in plain + sizes):
        raise InputError(
            f"{name} has phases beside sizes that are negative; if those are in dB, say so in "
            "their heading"
        )
    sizes += plain if phases else []
    if real and len(real) == len(imag) and not (sizes or phases or plain):
        return Table(np.transpose(real) + 1j * np.transpose(imag))
    is_polar = not (real or imag or (plain and not phases))
    if is_polar and (len(sizes) == len(phases) or not (sizes and phases)):
        return Table(np.transpose(sizes or 1) * np.exp(1j * np.transpose(phases or 0)), ["complex"])
    raise InputError(
        f"{name} has columns headed {', '.join(table.headings[:6])}, which do not pair up; head "
        "them real and imag, or gain_db and phase_deg"
    )


def _numbers_in(heading: str) -> list[int]:
    """By which real_2 goes with imag_2, and after real_1, wherever they stand."""
    return [int(digits) for digits in re.findall(r"[0-9]{1,6}", heading)]


def _converted(heading: str, title: str, column: Complex, name: object) -> tuple[str, Complex]:
    """What a column holds, with sizes made linear and phases put in radians."""
    words = words_in(heading)
    said = next((meaning for meaning, names in _MEANINGS.items() if words & names), "plain")
    bracketed = set().union(*map(words_in, re.findall(r"[(\[](.*?)[)\]]", heading)))
    known = set().union(*_MEANINGS.values(), {"complex", "v", "part"})
    is_no_amplitude = words & (_NOT_AMPLITUDES | _LOSSES) and said != "db"
    has_unknown_unit = said in ("plain", "phase", "size") and bracketed - known
    if is_no_amplitude or has_unknown_unit:
        raise InputError(
            f"{name} has the heading {heading!r}, which is not understood; write real and imag, "
            "magnitude, gain_db, phase_deg or phase_rad"
        )
    if said == "phase":
        units = [unit for unit in ("deg", "rad") if words_in(title) & _MEANINGS[unit]]
        if not units and np.abs(column).max() <= 2 * np.pi + 1e-3 and column.any():
            raise InputError(
                f"{name} has phases that may be degrees or radians; head them phase_deg or "
                "phase_rad"
            )
        said = units[0] if units else "deg"
    if said == "db":
        level_db = np.clip(column.real, -600, 600) * (-1 if words & _LOSSES else 1)
        return "size", 10 ** (level_db / 20) + 0j
    if said in ("deg", "rad"):
        return "phase", column * (np.pi / 180 if said == "deg" else 1)
    return said, column
