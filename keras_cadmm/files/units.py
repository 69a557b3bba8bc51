"""The units of length, angle and speed that a file's names and remarks state."""

import math
import re
from collections.abc import Iterable

from keras_cadmm.errors import InputError

METRES, WAVELENGTHS = "metres", "wavelengths"
# A unit is so many metres, or so many wavelengths.
Unit = tuple[float, str]

_LENGTHS: dict[str, Unit] = {
    "m|met(er|re)s?": (1.0, METRES),
    "km|kilomet(er|re)s?": (1e3, METRES),
    "dm|decimet(er|re)s?": (0.1, METRES),
    "cm|[cz]entimet(er|re)s?": (0.01, METRES),
    "mm|millimet(er|re)s?": (1e-3, METRES),
    "um|micromet(er|re)s?|microns?": (1e-6, METRES),
    "nm|nanomet(er|re)s?": (1e-9, METRES),
    "yd|yards?": (0.9144, METRES),
    "in|inch(es)?": (0.0254, METRES),
    "mils?|thou": (2.54e-5, METRES),
    "ft|foot|feet": (0.3048, METRES),
    "wl|lam|lambdas?|wavelengths?": (1.0, WAVELENGTHS),
    "halves": (0.5, WAVELENGTHS),
}
_USUAL_LENGTHS = "m, cm, mm, in or wavelengths"
_NO_LENGTHS = "[mu]?v|volts?|db.?|[kmg]?hz|counts?|lsb|(deg|rad).*|si"  # of a file's other values
_HALVES = re.compile(r"half[-_ ]?(lambda|wavelength|wave)s?|(lambda|wavelength)s? ?/ ?2\b", re.I)
_SIGNS = str.maketrans(
    {
        "\N{MICRO SIGN}": "u",
        "\N{GREEK SMALL LETTER MU}": "u",
        "\N{GREEK SMALL LETTER LAMDA}": " lambda",
        "\N{DEGREE SIGN}": " deg",
    }
)
_DEGREES = {"deg|degs|degrees?|grad": 1.0, "rad|rads|radians?": math.degrees(1)}
_SPEEDS = {
    "km ?(per )?(h|hr|hour)|kph|kmph": 1 / 3.6,
    "mph|mi(les)? (per )?(h|hour)": 0.44704,
    "kn|kts?|knots?": 1852 / 3600,
    "cm (per )?s(ec)?": 0.01,
    "mm (per )?s(ec)?": 0.001,
    "ft (per )?s(ec)?|fps": 0.3048,
    "m ?(per )?s(ec)?|mps|met(er|re)s per second": 1.0,
}
# What may stand in the brackets after a name, and is no unit.
_REMARKS = (
    "right|left|ahead|forward|up|east|north|horizontal|vertical|azimuth|in|local|relative|float"
)
# The place inside a word such as xpos, xmm or posx.
_BESIDE_AN_AXIS = re.compile(r"(?<=\b[xyz])(?=(pos|coord|[cm]?m)\b)|(?<=\bpos)(?=[xyz]\b)")
_BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]")
_UNIT_IN_A_REMARK = re.compile(
    r"(?=(\bin |units? *(?:[:=]|are|is) *|[\[(]|\b[xyz][_/])([^\s\]),;.:]+))", re.I
)


def words(name: str) -> list[str]:
    """Those of a name such as posX_mm or "X (mm)", in lower case."""
    spelled = _HALVES.sub(" halves ", name.translate(_SIGNS))
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", spelled).lower().replace("_", " ")
    return re.findall("[a-z]+", _BESIDE_AN_AXIS.sub(" ", spaced))


def has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def is_length_unit(text: str) -> bool:
    """Whether this is nothing but the name of one."""
    found = words(text)
    has_factor = re.search(r"\d", _HALVES.sub("", text.translate(_SIGNS)))
    return len(found) == 1 and not has_factor and _length_of(found[0]) is not None


def length_unit(name: str) -> Unit | None:
    """The unit in a name such as x_mm, "x in inches" or "X [cm]". One not known is refused."""
    after_first = words(name)[1:]
    named = [word for word in after_first[:-1] if word != "in"] + after_first[-1:]
    found = [unit for unit in map(_length_of, named) if unit]
    _check_brackets(name, bool(found), _USUAL_LENGTHS)
    return found[-1] if found else None


def length_units_in(remarks: Iterable[str]) -> dict[Unit, str]:
    """Those that texts such as "Positions in mm" or "units: cm" state, with their spelling."""
    found = {}
    for remark in remarks:
        for lead, text in _UNIT_IN_A_REMARK.findall(_HALVES.sub("halves", remark)):
            unit = _length_of(words(text)[0]) if is_length_unit(text) else None
            if unit is not None:
                found[unit] = text
            elif lead.lower().startswith("units") and not has_word(text, _NO_LENGTHS):
                raise InputError(f"the unit {text!r} is not known. Use {_USUAL_LENGTHS}.")
    return found


def degrees_in_unit(name: str) -> float | None:
    """The degrees in the unit of a name such as theta_rad. A unit that is not known is refused."""
    found = [degrees for pattern, degrees in _DEGREES.items() if has_word(name, pattern)]
    if has_word(name, "sine?|cos(ine)?|mrad|gon|mdeg|turns?|arc(min|sec)"):
        raise InputError(f"expected angles in deg or rad, got {name!r}")
    _check_brackets(name, bool(found), "deg or rad")
    return found[0] if found else None


def m_per_s_in_unit(name: str) -> float:
    """The metres a second in the unit of a name such as ahead_km_h; 1 if it states none."""
    spelled = " ".join(words(name))
    found = [size for unit, size in _SPEEDS.items() if re.search(rf"\b({unit})$", spelled)]
    if not found and length_unit(name.partition("(")[0].partition("[")[0]) is not None:
        raise InputError(f"expected speeds in m/s, km/h or mph, got {name!r}")
    _check_brackets(name, bool(found), "m/s, km/h or mph")
    return found[0] if found else 1.0


def _length_of(word: str) -> Unit | None:
    return next((unit for pattern, unit in _LENGTHS.items() if re.fullmatch(pattern, word)), None)


def _check_brackets(name: str, has_unit: bool, known: str) -> None:
    """Brackets at the end of a name hold its unit, so they must be understood."""
    for text in _BRACKETS.findall(name)[-1:] if name.rstrip().endswith((")", "]")) else ():
        is_scaled = re.search(r"\d", _HALVES.sub("", text.translate(_SIGNS)))
        is_remark = all(re.fullmatch(_REMARKS, word) for word in words(text)) and '"' not in text
        if is_scaled or not (has_unit or is_remark):
            raise InputError(f"the unit {text!r} of {name!r} is not known. Use {known}.")
