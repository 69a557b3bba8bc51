"""The options that describe a radar: the keywords of `Recording`, and the verbs' flags."""

from __future__ import annotations

import functools
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._values import antenna_numbers, channel_numbers, numbers, one_or_two
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.makers import Settings
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import (
    InputError,
    as_numbers,
    as_path,
    check_integer,
    check_positive,
    check_switch,
    is_command_line,
    option,
)
from keras_cadmm.files.geometry import Coordinates, read_coordinates, read_response
from keras_cadmm.geometry.any_array import AnyArray, check_any_array
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import (
    DEFAULT_SPACING,
    MAX_POSITION,
    Array,
    find_lattice,
    in_wavelengths,
    off_the_lattice,
    virtual_positions,
)
from keras_cadmm.geometry.limits import MAX_CHANNELS, SPEED_OF_LIGHT
from keras_cadmm.geometry.planar import LAYOUTS, make_array, named_array
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.model_folder import locate

_GEOMETRIES = ("board", "array", "positions", "tx_positions", "coordinates", "circular", "response")


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """What the user gave, checked. `Recording` says what each means. None is not given."""

    board: str | None = None
    tx_order: list[int] | None = None
    array: str | AnyArray | None = None
    coordinates: Coordinates | None = None
    circular: tuple[int, float] | None = None
    response: ArbitraryArray | None = None
    positions: list[float] | None = None
    tx_positions: list[float] | None = None
    rx_positions: list[float] | None = None
    elevations: list[float] | None = None
    spacing: float | tuple[float, float] | None = None
    carrier_hz: float | None = None
    channels: list[int] | None = None
    transmitters: int | None = None
    conjugate: bool | None = None
    chirp: Path | Chirp | Settings | None = None
    capture: dict[str, Any] | Capture | None = None
    subframe: int | None = None
    calibration: str | Radar | np.ndarray | None = None
    array_error: float | None = None
    model: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Options:
        """From Python values or the text of flags. Other names in `values` are left alone."""
        given = {f.name: v for f in fields(cls) if (v := values.get(f.name)) is not None}
        return cls(**cls.checked(given))

    @staticmethod
    def checked(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: _CHECKS[name](name, value) for name, value in given.items()}

    def __post_init__(self) -> None:
        if (self.tx_positions is None) != (self.rx_positions is None):
            raise InputError(
                f"Give {option('tx_positions')} and {option('rx_positions')} together."
            )
        given = [name for name in _GEOMETRIES if getattr(self, name) is not None]
        # A board also says how its captures are laid out, so it may stand beside its response.
        if len(given) > 1 and given != ["board", "response"]:
            *others, last = map(option, given)
            raise InputError(f"Give only one of {', '.join(others)} and {last}.")
        if self.tx_order is not None and self.board is None:
            raise _without("tx_order", "board")
        if isinstance(self.capture, dict) and self.capture and self.chirp is None:
            raise _without("capture", "chirp")
        if self.subframe is not None and not isinstance(self.chirp, Path):
            raise InputError(
                f"{option('subframe')}: would have no effect without a settings file as "
                f"{option('chirp')}"
            )

    @property
    def stored_model(self) -> str | None:
        return None if self.model in METHODS else self.model

    def settings(self) -> tuple[Path | Settings | None, dict[str, Any]]:
        """Where the settings are, and the changes to their capture."""
        capture = self.capture or {}
        table = _table(capture) if isinstance(capture, Capture) else capture
        if isinstance(self.chirp, Path | Settings):
            return self.chirp, table
        if self.chirp is None and not table:
            return None, {}
        if isinstance(capture, Capture) and capture.transmitters == 1:
            del table["transmitters"]  # the default, which a cube's channels may contradict
        chirp = _table(self.chirp) if self.chirp else None
        return Settings(chirp, {} if table else None), table

    def radar(self) -> Radar:
        """What they say themselves, without the files and the board that they name."""
        try:
            positions, spacing = self._geometry()
        except InputError as error:
            # An array's own checks name its arguments, and know nothing of flags.
            argument, _, fault = str(error).partition(":")
            if argument not in ("array", "positions", option("positions"), "elements", "radius"):
                raise
            given = next(name for name in _GEOMETRIES if getattr(self, name) is not None)
            raise InputError(f"{option(given)}:{fault}") from None
        name = self.array if isinstance(self.array, str) else self.array.name if self.array else ""
        arbitrary = positions if isinstance(positions, ArbitraryArray) else None
        return Radar(
            positions=tuple(range(arbitrary.size)) if arbitrary else positions,
            arbitrary=arbitrary,
            spacing=spacing,
            tx_positions=tuple(self.tx_positions or LAYOUTS.get(name, [()])[0]) or None,
            transmitters=self.transmitters,
            conjugate=self.conjugate or None,
            carrier_hz=self.carrier_hz,
            array_error=self.array_error,
        )

    def _geometry(self) -> tuple[Any, Any]:
        """The positions and the spacing, each if it is given. Or an `ArbitraryArray` and None."""
        made = self.response or (self.array if isinstance(self.array, ArbitraryArray) else None)
        if not (made or self.coordinates or self.circular):
            return self._lattice()
        for name in ("spacing", "elevations", *["carrier_hz"] * bool(made)):
            if getattr(self, name) is not None:
                raise InputError(f"{option(name)}: would have no effect on an arbitrary array")
        if made:
            return made, None
        wavelength = 1.0 if self.carrier_hz is None else SPEED_OF_LIGHT / self.carrier_hz
        if self.circular:
            return ArbitraryArray.circular(self.circular[0], self.circular[1] / wavelength), None
        assert self.coordinates is not None
        if self.coordinates.in_metres and self.carrier_hz is None:
            raise InputError(
                f"positions: the file gives them as lengths, and not in wavelengths. Give "
                f"{option('carrier_hz')}{', or for sound --wave-speed' * is_command_line()}."
            )
        return ArbitraryArray(self.coordinates.values / wavelength), None

    def _lattice(self) -> tuple[Any, Any]:
        positions: Any = self.positions
        spacing: Any = self.spacing
        if self.tx_positions and self.rx_positions:
            positions = virtual_positions(self.tx_positions, self.rx_positions)
        if self.carrier_hz is not None and (positions is None or spacing is not None):
            raise InputError(
                f"{option('carrier_hz')}: needs positions in metres, and cannot be combined with "
                f"{option('spacing')}."
            )
        if positions is None:
            if self.elevations is not None:
                raise InputError(
                    f"{option('elevations')}: needs {option('positions')} or "
                    f"{option('tx_positions')} too."
                )
            if isinstance(self.array, Array):
                return self.array.positions, spacing or self.array.spacing
            return self.array and named_array(str(self.array)).positions, spacing
        columns = [positions, *([self._heights(len(positions))] if self.elevations else [])]
        wavelengths = None
        if self.carrier_hz is not None:
            wavelengths = [in_wavelengths(column, self.carrier_hz) for column in columns]
        elif np.abs(columns).max() < MAX_POSITION and np.any(np.round(columns) != columns):
            steps = np.resize(spacing or DEFAULT_SPACING, len(columns)).tolist()
            wavelengths = [np.multiply(*pair) for pair in zip(columns, steps, strict=True)]
        if wavelengths is not None:
            if len(lines := list(filter(None, map(find_lattice, wavelengths)))) < len(columns):
                x, *z = wavelengths
                return off_the_lattice(np.stack([x, 0 * x, *z], -1) if z else x), None
            # Fractions on a lattice, with no unit, are likely wavelengths. They are refused below.
            if spacing or self.carrier_hz:
                columns, steps = map(list, zip(*lines, strict=True))
                spacing = tuple(steps) if self.elevations else steps[0]
        places = np.transpose(columns) if self.elevations else columns[0]
        return make_array(places).positions, spacing

    def _heights(self, channels: int) -> np.ndarray:
        heights = np.array(self.elevations)
        if len(heights) == len(self.tx_positions or ()):
            heights = np.repeat(heights, len(self.rx_positions or ()))
        if len(heights) != channels:
            raise InputError(
                f"{option('elevations')}: expected one for each of {channels} channels, "
                f"got {len(heights)}"
            )
        if not np.ptp(heights):
            raise InputError(
                f"{option('elevations')}: all elements lie on one line. For a linear array, leave "
                "this option out."
            )
        return heights


def model_name(model: str | os.PathLike[str]) -> str:
    """A method in any letter case, unless a file has that name; or else the name as it is."""
    text = os.fspath(model)
    return text.lower() if text.lower() in METHODS and not Path(text).exists() else text


def _without(keyword: str, needed: str) -> InputError:
    return InputError(f"{option(keyword)}: would have no effect without {option(needed)}")


def _table(settings: Chirp | Capture) -> dict[str, Any]:
    """As a settings file would give it: with lists, and without what is not stated."""
    stated = {key: value for key, value in asdict(settings).items() if value is not None}
    return dict(json.loads(json.dumps(stated, default=lambda number: number.item())))


def _name(keyword: str, value: Any) -> str:
    as_path(value, option(keyword))
    return os.fspath(value)


def _array(keyword: str, value: Any) -> str | AnyArray:
    return value.lower() if isinstance(value, str) else check_any_array(value)


def _circular(keyword: str, value: Any) -> tuple[int, float]:
    if len(values := numbers(keyword, value)) != 2 or not values[0].is_integer():
        raise InputError(
            f"{option(keyword)}: expected M,RADIUS such as 5,0.42, got {repr(value)[:80]}"
        )
    return int(values[0]), values[1]


def _response(keyword: str, value: Any) -> ArbitraryArray:
    if isinstance(value, ArbitraryArray):
        return value
    table = read_response(name := _name(keyword, value))
    try:
        return ArbitraryArray.measured(*table)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _spacing(keyword: str, value: Any) -> Any:
    for number in np.ravel(spacing := one_or_two(keyword, value, float)).tolist():
        check_positive(option(keyword), number)
    return spacing


def _chirp(keyword: str, value: Any) -> Path | Chirp:
    return value if isinstance(value, Chirp) else as_path(value, option(keyword))


def _capture(keyword: str, value: Any) -> dict[str, Any] | Capture:
    if isinstance(value, Capture):
        return value
    if isinstance(value, Mapping):
        return {key: list(v) if isinstance(v, tuple) else v for key, v in value.items()}
    try:
        return dict(tomllib.loads(f"changes = {{{value.lower()}}}")["changes"])
    except (tomllib.TOMLDecodeError, AttributeError):
        raise InputError(
            f"{option(keyword)}: expected KEY=VALUE, between commas, got {repr(value)[:80]}"
        ) from None


def _calibration(keyword: str, value: Any) -> str | Radar | np.ndarray:
    if isinstance(value, str | os.PathLike):
        return _name(keyword, value)
    return value if isinstance(value, Radar) else as_numbers(option(keyword), value)


def _model(keyword: str, value: Any) -> str:
    if (name := model_name(_name(keyword, value))) not in METHODS:
        locate(name, option(keyword))
    return name


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "board": _name,
    "tx_order": antenna_numbers,
    "array": _array,
    "coordinates": lambda keyword, value: read_coordinates(_name(keyword, value)),
    "circular": _circular,
    "response": _response,
    **dict.fromkeys(("positions", "tx_positions", "rx_positions", "elevations"), numbers),
    "spacing": _spacing,
    "carrier_hz": lambda keyword, value: check_positive(option(keyword), value),
    "channels": functools.partial(channel_numbers, limit=MAX_CHANNELS),
    "transmitters": lambda keyword, value: check_integer(option(keyword), value, 1),
    "conjugate": lambda keyword, value: check_switch(option(keyword), value),
    "chirp": _chirp,
    "capture": _capture,
    "subframe": lambda keyword, value: check_integer(option(keyword), value, 0),
    "calibration": _calibration,
    "array_error": lambda keyword, value: check_array_error(value, option(keyword)),
    "model": _model,
}
