"""The calibration file: JSON with the gains, and the radar that they were found on.

Format 1 has only `gains`, as [real, imaginary] pairs. Format 2 adds the parts in `_PARTS` and
`angle_deg`, each of which may be null.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._files import write_json
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.files.containers import DataFile, first_bytes
from keras_cadmm.files.samples import find_samples
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.radar.description import Calibration, Radar

FORMAT_VERSION = 2
_PARTS = ("width", "channels", "positions", "spacing", "conjugate")


def write_calibration(path: str | os.PathLike[str], gains: ArrayLike) -> None:
    """Write gains `[M]` as JSON, for a file's channels in the file's order."""
    write_radar(Path(path), Radar(calibration=Calibration(np.asarray(gains, complex))))


def read_calibration(path: str | os.PathLike[str]) -> np.ndarray:
    """The gains `[M]` in a calibration file, or in any file that holds a plain complex vector.

    They come in the order of the channels that were calibrated.
    """
    return np.asarray(radar_in_calibration(Path(path)).gains)


def write_radar(path: Path, radar: Radar) -> None:
    assert radar.calibration is not None
    record = {"format_version": FORMAT_VERSION} | {part: getattr(radar, part) for part in _PARTS}
    pairs = [[gain.real, gain.imag] for gain in radar.calibration.gains]
    write_json(path, record | vars(radar.calibration) | {"gains": pairs})


def radar_in_calibration(path: Path) -> Radar:
    if not first_bytes(path).lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{"):
        samples = find_samples(
            DataFile(path), None, lambda found: sum(n > 1 for n in found.shape) == 1
        )
        if sum(length > 1 for length in samples.shape) != 1:
            raise InputError(f"{path}: expected one gain a channel, got shape {samples.shape}")
        return Radar(calibration=Calibration(samples.read().ravel()))
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] in (1, FORMAT_VERSION):
            return _radar_in(record)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: expected a whole calibration file, got: {error!r}") from None
    raise InputError(
        f"{path}: expected calibration format 1 or {FORMAT_VERSION}, got "
        f"{record['format_version']!r}. A newer format needs a newer keras-cadmm."
    )


def _radar_in(record: dict[str, Any]) -> Radar:
    gains = np.array([complex(real, imaginary) for real, imaginary in record["gains"]])
    angle_deg = None if record.get("angle_deg") is None else float(record["angle_deg"])
    calibration = Calibration(gains, angle_deg)
    if record.get("positions") is None:
        return Radar(calibration=calibration)
    width = check_integer("width", record["width"], 2)
    channels = tuple(check_integer("channel", c, 0, width - 1) for c in record["channels"])
    array = LinearArray(record["positions"], record["spacing"])
    if not len(gains) == len(channels) == len(set(channels)) == array.size:
        raise ValueError("its gains, channels and positions do not match")
    return Radar(
        width=width,
        channels=channels,
        positions=array.positions,
        spacing=array.spacing,
        conjugate=bool(record["conjugate"]) or None,
        calibration=calibration,
    )
