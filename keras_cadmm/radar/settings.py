"""The TOML file of a radar's settings, and the check of their units."""

import dataclasses
import logging
import os
import tomllib
from pathlib import Path
from typing import Any

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import first_bytes
from keras_cadmm.radar.chirp import Capture, Chirp
from keras_cadmm.radar.description import Radar

# Each value's usual range, and the units that data sheets and TI's tools use, likeliest first.
_USUAL = {
    "carrier_hz": (1e9, 3e11, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3}),
    "slope_hz_per_s": (1e11, 1e15, {"MHz/us": 1e12, "kHz/us": 1e9, "Hz/us": 1e6, "Hz/ms": 1e3}),
    "sample_rate_hz": (1e5, 1e8, {"ksps": 1e3, "Msps": 1e6}),
    "chirp_period_s": (2e-6, 1e-2, {"microseconds": 1e-6, "milliseconds": 1e-3}),
}

logger = logging.getLogger(__name__)


def read_settings(path: str | os.PathLike[str]) -> tuple[Chirp | None, Capture | None]:
    """The tables [chirp] and [capture] of a TOML file. Either may be left out."""
    radar = radar_in_settings(Path(path))
    return radar.chirp, radar.capture


def radar_in_settings(path: Path) -> Radar:
    encoding = "utf-16" if first_bytes(path)[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        tables = tomllib.loads(path.read_text(encoding, errors="replace"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: expected TOML, got: {error}") from None
    if not tables or not set(tables) <= {"chirp", "capture"}:
        raise InputError(f"{path}: expected the tables [chirp] or [capture], got {sorted(tables)}")
    chirp, capture = _table(path, tables, "chirp", Chirp), _table(path, tables, "capture", Capture)
    if chirp:
        check_units(str(path), chirp, capture and capture.samples)
    if chirp and chirp.chirp_period_s > max(0.01, chirp.carrier_hz / chirp.slope_hz_per_s):
        logger.warning("%s: chirp_period_s is long. Is it in seconds, and not a frame's?", path)
    return Radar(
        chirp=chirp,
        carrier_hz=chirp and chirp.carrier_hz,
        capture=capture,
        transmitters=tables.get("capture", {}).get("transmitters"),
    )


def check_units(name: str, chirp: Chirp, samples: int | None) -> None:
    """Refuse a chirp that no radar could send, and name the likely units."""
    lengths = [samples] if samples else [8, 64, 512, 4096]
    if not all(_fault(chirp, length) for length in lengths):
        return
    # A value that is unusual in its own unit, and usual in another, is likely in that one.
    mends = [
        f"{key} = {value:g} looks like {unit}: write {value * factor:g}."
        for key, (low, high, units) in _USUAL.items()
        if not low <= (value := getattr(chirp, key)) <= high
        for unit, factor in [u for u in units.items() if low <= value * u[1] <= high][:1]
    ]
    hint = " ".join(mends) or "Every value is in hertz and seconds."
    raise InputError(f"{name}: expected a possible chirp, got {_fault(chirp, lengths[0])}. {hint}")


def _fault(chirp: Chirp, samples: int) -> str | None:
    duration_s = samples / chirp.sample_rate_hz
    sweep_hz = chirp.slope_hz_per_s * duration_s
    if not 1e6 <= chirp.carrier_hz <= 1e13:
        return f"a carrier of {chirp.carrier_hz:g} Hz"
    if duration_s > 1.01 * chirp.chirp_period_s:
        return f"{samples} samples that last {duration_s:g} s, longer than its period"
    if not 2e-5 <= sweep_hz / chirp.carrier_hz <= 2:
        return f"a sweep of {sweep_hz:g} Hz around a carrier of {chirp.carrier_hz:g} Hz"
    if chirp.chirp_period_s > min(4, 1000 * chirp.carrier_hz / chirp.slope_hz_per_s):
        return f"a period of {chirp.chirp_period_s:g} s"
    return None


def _table(path: Path, tables: dict[str, Any], name: str, kind: type) -> Any:
    if name not in tables:
        return None
    try:
        return kind(**tables[name])
    except TypeError:
        keys = ", ".join(field.name for field in dataclasses.fields(kind))
        raise InputError(f"{path}: expected [{name}] to hold {keys}, got {tables[name]}") from None
