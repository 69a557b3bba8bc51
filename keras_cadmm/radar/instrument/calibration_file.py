"""The calibration file: JSON with the gains, and the radar that they were found on.

Format 1 has only `gains`, as [real, imaginary] pairs. Format 2 adds the parts in `_PARTS` and
`_FOUND`, each of which may be null.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._files import write_json
from keras_cadmm.errors import InputError, as_numbers, as_path, cause, check_integer
from keras_cadmm.files.containers import DataFile, first_bytes
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.model import are_gains
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.radar.instrument.description import Calibration, Radar
from keras_cadmm.radar.instrument.foreign_gains import read_foreign

FORMAT_VERSION = 2
_PARTS = ("width", "channels", "positions", "spacing", "conjugate", "array_error")
_FOUND = ("angle_deg", "elevation_deg", "samples", "sweep_hz_a_sample", "beat_offsets")
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def write_calibration(path: str | os.PathLike[str], gains: ArrayLike) -> None:
    """Write gains `[M]` as JSON, for a file's channels in the file's order."""
    if (values := as_numbers("gains", gains)).ndim != 1 or not values.size:
        raise InputError(f"gains: expected a list, one a channel, got shape {values.shape}")
    calibration = Calibration(values.astype(complex))
    write_radar(as_path(path), Radar(calibration=calibration))


def read_calibration(path: str | os.PathLike[str]) -> np.ndarray:
    """The gains `[M]` in a calibration file, or in any other form that `--calibration` takes.

    The data are to be divided by them. They come in the order of the channels that were calibrated.
    """
    return np.asarray(radar_in_calibration(str(as_path(path))).gains)


def write_radar(path: Path, radar: Radar) -> None:
    assert radar.calibration is not None
    record = {"format_version": FORMAT_VERSION} | {part: getattr(radar, part) for part in _PARTS}
    pairs = [[gain.real, gain.imag] for gain in radar.calibration.gains]
    found = {name: np.asarray(getattr(radar.calibration, name)).tolist() for name in _FOUND}
    write_json(path, record | found | {"gains": pairs})


def radar_in_calibration(source: str) -> Radar:
    if (path := as_path(source)).is_fifo():
        kept = DataFile(path)
        return radar_in_calibration(str(kept.path))
    if not path.is_file() or not first_bytes(path).lstrip(_BEFORE_JSON).startswith(b"{"):
        return Radar(calibration=read_foreign(source))
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] in (1, FORMAT_VERSION):
            return _radar_in(record)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: expected a whole calibration file, got: {cause(error)}"
        ) from None
    raise InputError(
        f"{path}: expected calibration format 1 or {FORMAT_VERSION}, got "
        f"{record['format_version']!r}. A newer format needs a newer keras-cadmm."
    )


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
