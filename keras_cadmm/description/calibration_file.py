"""The calibration file: JSON with the gains, and the radar that they were found on.

Format 1 has only `gains`, as [real, imaginary] pairs. Format 2 adds the parts in `_PARTS` and
`_FOUND`, each of which may be null.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._files import write_json
from keras_cadmm.description.foreign_gains import calibration_of, read_foreign
from keras_cadmm.description.radar import Calibration, Radar
from keras_cadmm.errors import InputError, as_numbers, as_path, cause, check_integer, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.decoding import decode, without_comment_lines
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.model import are_gains
from keras_cadmm.inference.request import check_array_error

FORMAT_VERSION = 2
_PARTS = ("width", "channels", "positions", "spacing", "conjugate", "array_error")
_FOUND = ("angle_deg", "elevation_deg", "samples", "sweep_hz_a_sample", "beat_offsets")


def write_calibration(path: str | os.PathLike[str], gains: ArrayLike | Radar) -> None:
    """Write the channels' gains as a calibration file, which is JSON.

    Args:
        path: The file to write.
        gains: Complex `[M]`, in the order of a recording's channels. Or the `Radar` that
            `Recording.calibrate` returned, which is written with its geometry and its array error.
    """
    if not isinstance(gains, Radar):
        if (values := as_numbers("gains", gains)).ndim != 1 or not values.size:
            raise InputError(f"gains: expected a list, one a channel, got shape {values.shape}")
        gains = Radar(calibration=Calibration(values.astype(complex)))
    write_json(as_path(path), _record_of(gains, "gains"))


def read_calibration(path: str | os.PathLike[str]) -> np.ndarray:
    """Read the channels' gains from a file.

    Args:
        path: A calibration file, or any other form that `--calibration` takes.

    Returns:
        Complex `[M]`, in the order of the channels that were calibrated. The data are to be divided
        by them.
    """
    return np.array(radar_in_calibration(str(as_path(path)), Radar()).gains)


def radar_in_calibration(
    source: str | Radar | np.ndarray, settings: Radar, order: Sequence[int] = ()
) -> Radar:
    """`settings` and the `order` of sending are those of the recording that the gains are for."""
    if isinstance(source, Radar):
        return _radar_in(_record_of(source, option("calibration")))
    if isinstance(source, np.ndarray):
        return Radar(calibration=calibration_of(option("calibration"), source))
    if (path := as_path(source)).is_fifo():
        kept = DataFile(path)
        return radar_in_calibration(str(kept.path), settings, order)
    if (text := _json_in(path)) is None:
        return Radar(calibration=read_foreign(source, settings, order))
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
    with suppress(InputError):  # it is no text
        if path.is_file() and (text := without_comment_lines(decode(path))).lstrip()[:1] == "{":
            return text
    return None


def _record_of(radar: Radar, name: str) -> dict[str, Any]:
    if radar.calibration is None:
        raise InputError(
            f"{name}: this Radar has no gains. Give the result of Recording.calibrate."
        )
    record = {"format_version": FORMAT_VERSION} | {part: getattr(radar, part) for part in _PARTS}
    pairs = [[gain.real, gain.imag] for gain in radar.calibration.gains]
    found = {name: np.asarray(getattr(radar.calibration, name)).tolist() for name in _FOUND}
    return record | found | {"gains": pairs}


def _radar_in(record: dict[str, Any]) -> Radar:
    gains = np.array([complex(real, imaginary) for real, imaginary in record["gains"]])
    if not gains.size or not are_gains(gains).all():
        raise ValueError("its gains are not all finite and other than 0")
    found: dict[str, Any] = {
        k: np.array(v, float)[()] for k in _FOUND if (v := record.get(k)) is not None
    }
    shapes = {name: gains.shape if name == "beat_offsets" else () for name in found}
    if any(v.shape != shapes[k] or not np.isfinite(v).all() for k, v in found.items()):
        raise ValueError(f"{', '.join(found)} are not all finite and of their right sizes")
    calibration = Calibration(gains, **found)
    if record["format_version"] == 1 or record["positions"] is None:
        return Radar(calibration=calibration)
    width = check_integer("width", record["width"], 2)
    channels = tuple(check_integer("channel", c, 0, width - 1) for c in record["channels"])
    array = make_array(record["positions"], record["spacing"])
    if not len(gains) == len(channels) == len(set(channels)) == array.size:
        raise ValueError("its gains, channels and positions do not match")
    return Radar(
        width=width,
        channels=channels,
        positions=array.positions,
        spacing=array.spacing,
        conjugate=bool(record["conjugate"]) or None,
        calibration=calibration,
        array_error=check_array_error(record.get("array_error") or 0.0),
    )
