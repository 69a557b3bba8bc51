"""The calibration file: JSON with the gains, and the radar that they were found on.

Format 1 has only `gains`, as [real, imaginary] pairs. Format 2 adds `_RADAR_KEYS` and
`_CALIBRATION_KEYS`, each of which may be null. An array off a lattice has no `positions`, and has
`echo` in their place.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._files import write_json
from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.foreign_gains import calibration_of, read_foreign
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import (
    Damaged,
    InputError,
    as_numbers,
    as_path,
    cause,
    check_integer,
    option,
)
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.decoding import decode, without_comment_lines
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.model import are_gains
from keras_cadmm.inference.request import check_array_error

FORMAT_VERSION = 2
_RADAR_KEYS = ("width", "channels", "positions", "spacing", "conjugate", "array_error")
_CALIBRATION_KEYS = ("angle_deg", "elevation_deg", "samples", "sweep_hz_a_sample", "beat_offsets")


def write_calibration(path: str | os.PathLike[str], gains: ArrayLike | Radar) -> None:
    """Write the channels' gains as a calibration file, which is JSON.

    Args:
        path: The file to write.
        gains: Complex `[M]`, in the order of a recording's channels. Or the `Radar` that
            `Recording.calibrate` returned, which is written with its geometry and its array error.
    """
    if isinstance(gains, Radar):
        record = _record_of_radar(gains, "gains")
    else:
        values = as_numbers("gains", gains)
        if values.ndim != 1 or not values.size:
            raise InputError(f"gains: expected a list, one a channel, got shape {values.shape}")
        record = _record(Calibration(values.astype(complex)), dict.fromkeys(_RADAR_KEYS))
    write_json(as_path(path), record)


def read_calibration(path: str | os.PathLike[str]) -> np.ndarray:
    """Read the channels' gains from a file.

    Args:
        path: A calibration file, or any other form that `--calibration` takes.

    Returns:
        Complex `[M]`, in the order of the channels that were calibrated. The data are to be divided
        by them.
    """
    return np.array(radar_in_calibration(str(as_path(path)), PartialRadar()).gains)


def radar_in_calibration(
    source: str | Radar | np.ndarray, settings: PartialRadar, order: Sequence[int] = ()
) -> PartialRadar:
    """What a calibration says, whether it is a file, a calibrated `Radar` or bare gains.

    `settings` and the `order` of sending are those of the recording that the gains are for.
    """
    if isinstance(source, Radar):
        return _radar_in(_record_of_radar(source, option("calibration")))
    if isinstance(source, np.ndarray):
        return PartialRadar(calibration=calibration_of(option("calibration"), source))
    path = as_path(source)
    if path.is_fifo():
        kept = DataFile(path)
        return radar_in_calibration(str(kept.path), settings, order)
    text = _json_in(path)
    if text is None:
        return PartialRadar(calibration=read_foreign(source, settings, order))
    try:
        record = json.loads(text)
        if record["format_version"] in (1, FORMAT_VERSION):
            return _radar_in(record)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is not a complete calibration file: {cause(error)}.") from None
    raise InputError(
        f"{path}: expected calibration format 1 or {FORMAT_VERSION}, got "
        f"{record['format_version']!r}. A newer format needs a newer keras-cadmm."
    )


def _json_in(path: Path) -> str | None:
    """The file's text without its comment lines, if that begins as JSON does."""
    if not path.is_file():
        return None
    try:
        text = without_comment_lines(decode(path))
    except InputError:  # it is no text
        return None
    return text if text.lstrip().startswith("{") else None


def _record_of_radar(radar: Radar, argument: str) -> dict[str, Any]:
    if radar.calibration is None:
        raise InputError(
            f"{argument}: this Radar has no gains. Give the result of Recording.calibrate."
        )
    is_lattice = radar.array.is_lattice
    parts = {
        "width": radar.width,
        "channels": radar.channels,
        "positions": radar.array.positions if is_lattice else None,
        "spacing": radar.array.spacing if is_lattice else None,
        "conjugate": radar.conjugate,
        "array_error": radar.array_error,
    }
    return _record(radar.calibration, parts)


def _record(calibration: Calibration, radar_parts: dict[str, Any]) -> dict[str, Any]:
    details = {key: np.asarray(getattr(calibration, key)).tolist() for key in _CALIBRATION_KEYS}
    if calibration.echo is not None:
        details["echo"] = _as_pairs(calibration.echo)
    details["gains"] = _as_pairs(calibration.gains)
    return {"format_version": FORMAT_VERSION} | radar_parts | details


def _as_pairs(values: np.ndarray) -> list[list[float]]:
    return [[value.real, value.imag] for value in values]


def _from_pairs(record: dict[str, Any], key: str) -> np.ndarray:
    pairs = as_numbers(key, record[key], "iuf")
    if pairs.shape[1:] != (2,):
        raise Damaged(f"its {key} must be pairs of a real and an imaginary part")
    values = np.ascontiguousarray(pairs, float).view(complex)[:, 0]
    if not are_gains(values).all():
        raise Damaged(f"its {key} are not all finite and other than 0")
    return values


def _radar_in(record: dict[str, Any]) -> PartialRadar:
    gains = _from_pairs(record, "gains")
    details: dict[str, Any] = {
        key: as_numbers(key, record[key], "iuf").astype(float)[()]
        for key in _CALIBRATION_KEYS
        if record.get(key) is not None
    }
    if "echo" in record:
        details["echo"] = _from_pairs(record, "echo")
    for key, values in details.items():
        shape = gains.shape if key in ("beat_offsets", "echo") else ()
        if values.shape != shape or not np.isfinite(values).all():
            raise Damaged(f"{', '.join(details)} are not all finite and of their right sizes")
    calibration = Calibration(gains, **details)
    if record["format_version"] == 1 or (
        record["positions"] is None and not record.get("channels")
    ):
        return PartialRadar(calibration=calibration)
    width = check_integer("width", record["width"], 2)
    channels = tuple(check_integer("channel", c, 0, width - 1) for c in record["channels"])
    array = None
    if record["positions"] is not None:
        array = make_array(record["positions"], record["spacing"])
    if (
        not len(gains)
        == len(channels)
        == len(set(channels))
        == (gains if array is None else array).size
    ):
        raise Damaged("its gains, channels and positions do not match")
    return PartialRadar(
        width=width,
        channels=channels,
        positions=None if array is None else array.positions,
        spacing=None if array is None else array.spacing,
        conjugate=bool(record["conjugate"]) or None,
        calibration=calibration,
        array_error=check_array_error(record.get("array_error") or 0.0),
    )
