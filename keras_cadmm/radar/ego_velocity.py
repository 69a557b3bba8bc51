"""The option `ego_velocity`: from each of its forms to the velocity of a frame."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._reading import blaming
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, as_numbers, is_command_line, option
from keras_cadmm.files.containers import file_and_variable
from keras_cadmm.files.velocities import read_velocities
from keras_cadmm.radar.captures.frames import FrameFile, Frames
from keras_cadmm.radar.processing.ego_motion import EgoMotion
from keras_cadmm.radar.processing.kernel.imaging import check_kernel

_AUTO = "auto"
_FASTEST_M_PER_S = 1000.0  # a larger number is no vehicle's speed
_UNKNOWN = np.full(3, np.nan)

EgoVelocity = str | os.PathLike[str] | ArrayLike | Iterable[ArrayLike] | None
# A frame's velocity `[3]` in metres a second, by its number.
_Velocities = Callable[[int], np.ndarray]


def ego_motion_for(value: Any, radar: Radar, frames: Frames, axes: np.ndarray) -> EgoMotion | None:
    """What this value of the option asks for. `axes` are those of `EgoMotion`."""
    if value is None:
        return None
    name = option("ego_velocity")
    if radar.chirp is None:
        raise InputError(
            f"{name}: needs {option('chirp')}, which gives the speeds in metres a second"
        )
    if radar.phase_codes:
        raise InputError(f"{name}: works only if the transmitters take turns, without phase codes")
    check_kernel("a moving radar's points")
    if isinstance(value, str) and value.strip().lower() == _AUTO:
        return EgoMotion(axes)
    return EgoMotion(axes, _velocities(value, frames))


def _velocities(value: Any, frames: Frames) -> _Velocities:
    if isinstance(value, str | os.PathLike):
        try:
            value = [float(part) for part in str(value).split(",")]
        except ValueError:
            return _in_file(os.fspath(value), frames)
    if isinstance(value, Iterable) and not isinstance(value, Sized):
        if isinstance(frames, FrameFile):
            taken = [_checked(row, 1) for row in itertools.islice(value, len(frames))]
            return _by_row(np.reshape(taken, (-1, 3)), frames)
        return _InStep(iter(value), frames.count)
    rows = _checked(value, 1, 2)
    if rows.ndim == 2:
        return _by_row(rows, frames)
    if np.isnan(rows).any():
        raise _unexpected(value)
    return lambda number: rows


def _in_file(source: str, frames: Frames) -> _Velocities:
    if not file_and_variable(source)[0].exists():
        raise _unexpected(source, ", which is no file")
    rows, numbers = read_velocities(source)
    with blaming(source):
        rows = _checked(rows, 2)
        return _by_row(rows, frames) if numbers is None else _by_number(rows, numbers, frames)


def _by_row(rows: np.ndarray, frames: Frames) -> _Velocities:
    """Other numbers of rows would silently belong to other times, so they are refused."""
    if isinstance(frames, FrameFile) and len(rows) != len(frames):
        raise InputError(
            f"{option('ego_velocity')}: expected one row for each of the recording's "
            f"{len(frames)} frames, got {len(rows)}. Interpolate a log to the frames' times."
        )
    return lambda number: rows[number] if number < len(rows) else _UNKNOWN


def _by_number(rows: np.ndarray, numbers: np.ndarray, frames: Frames) -> _Velocities:
    """A frame may have no row, or several equal ones, as in a table of points."""
    count = len(frames) if isinstance(frames, FrameFile) else np.inf
    is_frame = (numbers >= 0) & (numbers < count) & (numbers == np.rint(numbers))
    if len(numbers) != len(rows):
        raise InputError(f"expected a frame for each of {len(rows)} rows, got {len(numbers)}")
    if not is_frame.all():
        raise InputError(
            f"expected the recording's frames, counted from 0, got {numbers[~is_frame][0]:g}"
        )
    of_frame: dict[int, np.ndarray] = {}
    for number, row in zip(numbers.astype(int).tolist(), rows, strict=True):
        if not np.array_equal(of_frame.setdefault(number, row), row, equal_nan=True):
            raise InputError(f"expected one velocity for each frame, got two for frame {number}")
    return lambda number: of_frame.get(number, _UNKNOWN)


class _InStep:
    """Takes one row of an iterator for each frame of a live source, from the frame `first` on."""

    def __init__(self, rows: Iterator[Any], first: int) -> None:
        self._rows, self._next_number, self._row = rows, first, _UNKNOWN

    def __call__(self, number: int) -> np.ndarray:
        while self._next_number <= number:
            self._row = _checked(next(self._rows, _UNKNOWN), 1)
            self._next_number += 1
        return self._row


def _checked(value: Any, *dimensions: int) -> np.ndarray:
    """One velocity, or rows of them, with all three parts."""
    try:
        rows = np.array(as_numbers("ego_velocity", value, "iuf"), float)
    except InputError:
        raise _unexpected(value) from None
    if rows.ndim not in dimensions or rows.shape[-1] not in (2, 3):
        raise _unexpected(value if rows.size < 4 else f"the shape {rows.shape}")
    if (np.abs(rows) > _FASTEST_M_PER_S).any():
        raise _unexpected(float(np.nanmax(np.abs(rows))))
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], 3 - rows.shape[-1]))], -1)


def _unexpected(value: object, remark: str = "") -> InputError:
    forms = '"auto"; (right, ahead) or (right, ahead, up) in m/s, such as (0, 20); or one such row'
    if is_command_line():
        forms = (
            "auto; RIGHT,AHEAD or RIGHT,AHEAD,UP in m/s, such as 0,20; or a file with such a row"
        )
    return InputError(
        f"{option('ego_velocity')}: expected {forms} for each frame. Got {str(value)[:80]}{remark}."
    )
