"""A radar's settings, from our TOML or a maker's file."""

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
from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.makers import (
    TOML,
    CannotFollow,
    Settings,
    infineon,
    ti_json,
    ti_link,
    ti_log,
    ti_profiles,
)
from keras_cadmm.description.makers.ti_coefficients import AntennaNumbers
from keras_cadmm.description.makers.ti_subframes import check_subframe
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.ranking import SETTINGS
from keras_cadmm.description.units import check_units, say_if_period_is_long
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

_LARGEST_BYTES = 50_000_000  # a larger file is a recording that was given by mistake
# Each count of antennas, and the key that lists their numbers.
_NUMBERED = {"transmitters": "sending_order", "receivers": "enabled_receivers"}

logger = logging.getLogger(__name__)


def read_settings(
    path: str | os.PathLike[str], *, subframe: int | None = None
) -> tuple[Chirp | None, Capture | None]:
    """Read the radar's settings file.

    The result does not say where a board's antennas are, or which of its channels are inverted. For
    a board's capture, use `Recording`, which takes both the board and its settings.
    `read_calibration` gives the channel coefficients of a `.cfg` file.

    Args:
        path: TI's `.cfg`, mmWave Studio's `.mmwave.json` or `LogFile.txt`, mmWaveLink's
            `mmwaveconfig.txt`, Infineon's `config.json`, or TOML.
        subframe: The subframe to read, counted from 0, if the subframes differ.

    Returns:
        The `Chirp` and the `Capture`. Either is None if a TOML file leaves out its table.
    """
    number = None if subframe is None else check_integer("subframe", subframe, 0)
    radar = radar_in_settings(as_path(path), subframe=number)
    if radar.settings and radar.settings.unreadable:
        logger.warning(
            "%s: A .bin capture cannot be read with %s.", path, radar.settings.unreadable
        )
    return radar.chirp, radar.capture


def radar_in_settings(
    source: Path | Settings,
    board: Board | None = None,
    changes: dict[str, Any] | None = None,
    subframe: int | None = None,
    tx_order: list[int] | None = None,
    offsets: tuple[float, ...] | None = None,
) -> PartialRadar:
    """What a settings file says about the radar.

    Args:
        board: It fills in the lanes and the kind of samples, where the file leaves them out.
        changes: Keys of the capture that override the file.
        tx_order: An order of sending that overrides the file.
        offsets: Doppler offsets that override the file.
    """
    name = str(source) if isinstance(source, Path) else SETTINGS
    settings = _read(source, subframe) if isinstance(source, Path) else source
    if offsets is not None and settings.capture is not None:
        settings = _with_offsets(name, settings, offsets)
    for notice in settings.all_notices:
        logger.warning("%s: %s", name, notice)
    changes, changed_by = _overrides(name, settings.capture, changes or {}, tx_order)
    known_board = board or settings.board
    usual = {"lanes": known_board.lanes, "real": known_board.real} if known_board else {}
    table = None if settings.capture is None else _changed(usual | settings.capture, changes)
    chirp = _build(name, "[chirp]", Chirp, settings.chirp)
    capture = _build(name, "[capture]", Capture, table, changed_by)
    gains = settings.gains
    if gains is not None and changes.keys() & {*_NUMBERED, *_NUMBERED.values()}:
        gains = _gains_for(name, settings, capture)
    if chirp:
        check_units(name, chirp, capture and capture.samples)
        say_if_period_is_long(name, chirp)

    origins: dict[str, str] = {
        key: settings.origins[key] for key in ("gains", "board") if key in settings.origins
    }
    origins |= dict.fromkeys(usual, "the board")
    for key in [*(settings.chirp or ()), *(settings.capture or ())]:
        origins[key] = settings.origins.get(key, name)
    return PartialRadar(
        chirp=chirp,
        carrier_hz=chirp and chirp.carrier_hz,
        capture=capture,
        transmitters=capture.transmitters if "transmitters" in (table or {}) else None,
        doppler_offsets=capture and capture.doppler_offsets,
        calibration=None if gains is None else Calibration(gains),
        unstated=settings.unstated - changes.keys() - ({"lanes"} if board else set()),
        settings=dataclasses.replace(settings, gains=gains, origins=origins | changed_by),
    )


def _with_offsets(name: str, settings: Settings, offsets: tuple[float, ...]) -> Settings:
    """The settings with the user's offsets, which tell apart the transmitters that send at once."""
    table = settings.capture or {}
    if settings.kind != TOML and table["transmitters"] > 1:
        raise InputError(
            f"{option('doppler_offsets')}: needs transmitters that all send every chirp, but in "
            f"{name} they take turns"
        )
    if "doppler_offsets" in table:
        logger.warning("Using %s, not the offsets in %s.", option("doppler_offsets"), name)
    capture = table | {"doppler_offsets": offsets}
    if settings.at_once:
        capture["sending_order"] = list(settings.at_once)
    origins = settings.origins | {"doppler_offsets": option("doppler_offsets")}
    return dataclasses.replace(
        settings, capture=capture, origins=origins, at_once=(), usable_turns=None
    )


def _overrides(
    name: str, table: dict[str, Any] | None, changes: dict[str, Any], tx_order: list[int] | None
) -> tuple[dict[str, Any], dict[str, str]]:
    """All that the options change in the file's capture, and the option that changes each key."""
    check_keys(option("capture"), "[capture]", changes, _keys(Capture))
    if table is None and changes:
        raise InputError(
            f"{name} has no [capture] table, so {option('capture')} has nothing to override."
        )
    table = table or {}
    changed_by = dict.fromkeys(changes, option("capture"))
    if tx_order and table.get("sending_order", tx_order) != tx_order:
        order = {"sending_order": tx_order, "transmitters": len(tx_order)}
        changes = order | changes
        changed_by = dict.fromkeys(order, option("tx_order")) | changed_by
    if tx_order and changes.get("sending_order", tx_order) != tx_order:
        raise InputError(
            f"Two different orders of sending were given: {option('tx_order', tx_order)}, and "
            f"{changes['sending_order']} in {option('capture')}. Give only one order of sending."
        )
    for key, value in changes.items():
        if table.get(key, value) != value:
            given = f"{key} {value} from {options_in_words()}"
            logger.warning("Using %s, not %s from %s.", given, table[key], name)
    return changes, changed_by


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


def _gains_for(name: str, settings: Settings, capture: Capture) -> np.ndarray:
    """The coefficients belong to antennas, so they follow a change of the channels."""
    if not (settings.coefficients and capture.sending_order and capture.enabled_receivers):
        raise InputError(
            f"{name}: its coefficients belong to numbered antennas, so a count is not enough. "
            f"Give {' and '.join(_NUMBERED.values())} in {option('capture')}."
        )
    with refusing_damage(Path(name)):
        antennas = AntennaNumbers(capture.sending_order, capture.enabled_receivers)
        return np.asarray(settings.coefficients.gains(antennas))


def is_settings_file(path: Path) -> bool:
    """Whether its name has an ending that settings have, and that no recording has."""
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
        bare = without_comment_lines(text)
        if bare.lstrip().startswith("{"):
            return _read_json(json.loads(bare, object_hook=_tidied), subframe)
        if ti_log.is_log(text):
            return ti_log.read_log(text, subframe)
        if ti_link.is_link_file(text):
            return ti_link.read_link_file(text, subframe)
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


def _keys(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _build(
    name: str,
    title: str,
    kind: type,
    table: dict[str, Any] | None,
    changed_by: dict[str, str] | None = None,
) -> Any:
    """A `Chirp` or a `Capture`. An error names the file, or the option that gave the bad value."""
    if table is None:
        return None
    check_keys(name, title, table, _keys(kind))
    try:
        return kind(**table)
    except TypeError:
        keys = ", ".join(_keys(kind))
        raise InputError(f"{name}: expected {title} to hold {keys}, got {table}") from None
    except InputError as error:
        blamed = (changed_by or {}).get(error.argument or "", name)
        raise InputError(f"{blamed}: {error}") from None
