"""A radar's settings, from our TOML or a maker's file, and the check of their units."""

import dataclasses
import json
import logging
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.makers import (
    CannotFollow,
    Settings,
    infineon,
    ti_json,
    ti_log,
    ti_profiles,
)
from keras_cadmm.description.makers.ti_coefficients import AntennaNumbers
from keras_cadmm.description.makers.ti_subframes import check_subframe
from keras_cadmm.description.radar import Calibration, Radar
from keras_cadmm.errors import (
    InputError,
    as_path,
    cause,
    check_integer,
    check_keys,
    option,
    options_in_words,
)
from keras_cadmm.files.containers import DataFile, first_bytes
from keras_cadmm.files.decoding import decode, without_comment_lines

NAME = "the settings"
_LARGEST_BYTES = 50_000_000
_NUMBERED = {"transmitters": "sending_order", "receivers": "enabled_receivers"}

# Each value's usual range, and the units that data sheets and TI's tools use, likeliest first.
_USUAL = {
    "carrier_hz": (1e9, 3e11, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3}),
    "slope_hz_per_s": (1e11, 1e15, {"MHz/us": 1e12, "kHz/us": 1e9, "Hz/us": 1e6, "Hz/ms": 1e3}),
    "sample_rate_hz": (1e5, 1e8, {"ksps": 1e3, "Msps": 1e6}),
    "chirp_period_s": (2e-6, 1e-2, {"microseconds": 1e-6, "milliseconds": 1e-3}),
}

logger = logging.getLogger(__name__)


def read_settings(
    path: str | os.PathLike[str], *, subframe: int | None = None
) -> tuple[Chirp | None, Capture | None]:
    """Read the radar's settings file.

    The result does not say where a board's antennas are, or which of its channels are inverted. For
    a board's capture, use `Recording`, which takes both the board and its settings.
    `read_calibration` gives the channel coefficients of a `.cfg` file.

    Args:
        path: TI's `.cfg`, mmWave Studio's `.mmwave.json` or `LogFile.txt`, Infineon's
            `config.json`, or TOML.
        subframe: The subframe to read, counted from 0, if the subframes differ.

    Returns:
        The `Chirp` and the `Capture`. Either is None if a TOML file leaves out its table.
    """
    number = None if subframe is None else check_integer("subframe", subframe, 0)
    radar = radar_in_settings(as_path(path), subframe=number)
    if radar.settings and (reason := radar.settings.unreadable):
        logger.warning("%s: A .bin capture cannot be read with %s.", path, reason)
    return radar.chirp, radar.capture


def radar_in_settings(
    source: Path | Settings,
    board: Board | None = None,
    changes: dict[str, Any] | None = None,
    subframe: int | None = None,
    tx_order: list[int] | None = None,
) -> Radar:
    """`board` fills in what the source leaves out. `changes` and `tx_order` override both."""
    name, found = (
        (str(source), _read(source, subframe)) if isinstance(source, Path) else (NAME, source)
    )
    for notice in found.notices:
        logger.warning("%s: %s", name, notice)
    table, changes = found.capture, changes or {}
    check_keys(option("capture"), "[capture]", changes, _keys(Capture))
    if table is None and changes:
        raise InputError(
            f"{name} has no [capture] table, so {option('capture')} has nothing to override."
        )
    blamed = dict.fromkeys(changes, option("capture"))
    if tx_order and (table or {}).get("sending_order", tx_order) != tx_order:
        order = {"sending_order": tx_order, "transmitters": len(tx_order)}
        changes, blamed = order | changes, dict.fromkeys(order, option("tx_order")) | blamed
    if tx_order and changes.get("sending_order", tx_order) != tx_order:
        raise InputError(
            f"Two different orders of sending were given: {option('tx_order', tx_order)}, and "
            f"{changes['sending_order']} in {option('capture')}. Give only one order of sending."
        )
    known = board or found.board
    usual = {"lanes": known.lanes, "real": known.real} if known else {}
    stated = {key: found.origins.get(key, name) for key in [*(found.chirp or ()), *(table or ())]}
    others = {key: found.origins[key] for key in ("gains", "board") if key in found.origins}
    origins = others | dict.fromkeys(usual, "the board") | stated | blamed
    if table is not None:
        for key, value in changes.items():
            if table.get(key, value) != value:
                logger.warning(
                    "Using %s %s from %s, not %s from %s.",
                    *(key, value, options_in_words(), table[key], name),
                )
        table = _changed(usual | table, changes)
    chirp, capture = (
        _build(name, "[chirp]", Chirp, found.chirp),
        _build(name, "[capture]", Capture, table, blamed),
    )
    if found.gains is not None and changes.keys() & {*_NUMBERED, *_NUMBERED.values()}:
        found = dataclasses.replace(found, gains=_gains_for(name, found, capture))
    if chirp:
        check_units(name, chirp, capture and capture.samples)
    if chirp and chirp.chirp_period_s > max(0.01, chirp.carrier_hz / chirp.slope_hz_per_s):
        logger.warning(
            "%s: chirp_period_s is unusually long. Check that it is in seconds, and that it is "
            "the period of a chirp and not of a frame.",
            name,
        )
    return Radar(
        chirp=chirp,
        carrier_hz=chirp and chirp.carrier_hz,
        capture=capture,
        transmitters=(table or {}).get("transmitters"),
        calibration=None if found.gains is None else Calibration(found.gains),
        unstated=found.unstated - changes.keys() - ({"lanes"} if board else set()),
        settings=dataclasses.replace(found, origins=origins),
    )


def _changed(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A list of antennas gives their count, and a changed count voids the file's list."""
    table = table | changes
    for count, numbers in _NUMBERED.items():
        if not isinstance(table.get(numbers), list):
            continue
        if count not in table or (numbers in changes and count not in changes):
            table[count] = len(table[numbers])
        elif count in changes and numbers not in changes and table[count] != len(table[numbers]):
            del table[numbers]
    return table


def _gains_for(name: str, found: Settings, capture: Capture) -> np.ndarray:
    """The coefficients belong to antennas, so they follow a change of the channels."""
    if not (found.coefficients and capture.sending_order and capture.enabled_receivers):
        raise InputError(
            f"{name}: its coefficients belong to numbered antennas, so a count is not enough. "
            f"Give {' and '.join(_NUMBERED.values())} in {option('capture')}."
        )
    with refusing_damage(Path(name)):
        antennas = AntennaNumbers(capture.sending_order, capture.enabled_receivers)
        return np.asarray(found.coefficients.gains(antennas))


def is_settings_file(path: Path) -> bool:
    """By its name: no recording ends in these."""
    return path.suffix.lower() in (".cfg", ".json", ".txt", ".log", ".toml", ".lua")


def _read(path: Path, subframe: int | None) -> Settings:
    file = DataFile(path)
    first_bytes(file.path)
    if file.path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"{path} is too large for a settings file. Is it the recording?")
    try:
        text = decode(file.path)
    except InputError:
        raise InputError(f"{path} is not a settings file, because it holds no text.") from None
    with refusing_damage(path):
        if (bare := without_comment_lines(text)).lstrip().startswith("{"):
            return _read_json(json.loads(bare, object_hook=_tidied), subframe)
        if ti_log.is_log(text):
            return ti_log.read_log(text, subframe)
        if path.suffix.lower() == ".lua" or re.search(r"\bar1\.\w+\(", text):
            raise CannotFollow(
                "a Lua script, which would have to be run. Give the LogFile.txt that mmWave Studio "
                "writes beside the capture, or export a .mmwave.json"
            )
        if ti_profiles.is_profile(text):
            return ti_profiles.read_profile(text, subframe)
        tables = tomllib.loads(text)
        check_subframe(subframe or 0, 1)
    are_tables = all(isinstance(table, dict) for table in tables.values())
    if not tables or not set(tables) <= {"chirp", "capture"} or not are_tables:
        raise InputError(f"{path}: expected the tables [chirp] or [capture], got {sorted(tables)}")
    return Settings(tables.get("chirp"), tables.get("capture"))


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a parser of settings raises into a message about this file."""
    try:
        yield
    except CannotFollow as error:
        raise InputError(f"{path}: these settings cannot be used. Found {error}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is neither valid TOML nor a maker's settings file: {error}"
        ) from None
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        what = (
            f"The setting {error} is missing"
            if isinstance(error, KeyError)
            else f"A setting is damaged: {cause(error)}"
        )
        raise InputError(f"{path}: {what}.") from None


def _tidied(record: dict[str, Any]) -> dict[str, Any]:
    """Scripts that rewrite a file leave counts as 2.0 or "2", and missing values as null."""

    def tidy(value: Any) -> Any:
        if isinstance(value, str) and re.fullmatch(r"-?\d+(\.\d*)?", value):
            value = float(value)
        return int(value) if isinstance(value, float) and value.is_integer() else value

    return {key: tidy(value) for key, value in record.items() if value is not None}


def _read_json(record: dict[str, Any], subframe: int | None) -> Settings:
    if "mmWaveDevices" in record:
        return ti_json.read_json(record, subframe)
    if "device_config" in record:
        check_subframe(subframe or 0, 1)
        return infineon.read_json(record)
    raise CannotFollow(
        f"JSON with {', '.join(list(record)[:4])} and no chirp, as in a recorder's setup. Give "
        "mmWave Studio's .mmwave.json, or Infineon's config.json"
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
    raise InputError(
        f"{name}: no radar can send this chirp, which has {_fault(chirp, lengths[0])}. {hint}"
    )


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


def _keys(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _build(
    name: str,
    title: str,
    kind: type,
    table: dict[str, Any] | None,
    changed: dict[str, str] | None = None,
) -> Any:
    if table is None:
        return None
    check_keys(name, title, table, _keys(kind))
    try:
        return kind(**table)
    except TypeError:
        keys = ", ".join(_keys(kind))
        raise InputError(f"{name}: expected {title} to hold {keys}, got {table}") from None
    except InputError as error:
        blamed = (changed or {}).get(str(error).partition(":")[0], name)
        raise InputError(f"{blamed}: {error}") from None
