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

from keras_cadmm._reading import blaming
from keras_cadmm._values import antenna_numbers, channel_numbers, numbers, one_or_two
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.doppler_offsets import check_offsets
from keras_cadmm.description.makers import Settings
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import (
    InputError,
    as_numbers,
    as_path,
    check_choice,
    check_integer,
    check_positive,
    check_switch,
    option,
)
from keras_cadmm.files.coordinates import Coordinates, read_coordinates
from keras_cadmm.files.response import read_response
from keras_cadmm.geometry.any_array import AnyArray, check_any_array
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.limits import MAX_CHANNELS
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.model_folder import locate

# What a cube holds: ADC samples, or their range FFT, or their range and Doppler FFTs.
ADC, RANGE, RANGE_DOPPLER, CENTRED = "adc", "range", "range-doppler", "range-doppler-centred"
DOMAINS = (ADC, RANGE, RANGE_DOPPLER, CENTRED)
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
    doppler_offsets: tuple[float, ...] | None = None
    conjugate: bool | None = None
    chirp: Path | Chirp | Settings | None = None
    capture: dict[str, Any] | Capture | None = None
    subframe: int | None = None
    domain: str | None = None
    calibration: str | Radar | np.ndarray | None = None
    array_error: float | None = None
    model: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Options:
        """The options among these values, such as a command's flags. Other names are left alone."""
        return cls(**cls.checked({field.name: values.get(field.name) for field in fields(cls)}))

    @staticmethod
    def checked(given: Mapping[str, Any]) -> dict[str, Any]:
        """Each of these options in the form of its field. None stays None."""
        return {
            name: None if value is None else _CHECKS[name](name, value)
            for name, value in given.items()
        }

    def __post_init__(self) -> None:
        if (self.tx_positions is None) != (self.rx_positions is None):
            raise InputError(
                f"Give {option('tx_positions')} and {option('rx_positions')} together."
            )
        given = self.geometries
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
    def geometries(self) -> list[str]:
        """The names of the given options that describe a geometry."""
        return [name for name in _GEOMETRIES if getattr(self, name) is not None]

    @property
    def describes_frames(self) -> bool:
        """Whether any option is given that only raw frames have."""
        return bool(self.transmitters or self.doppler_offsets or self.chirp or self.domain)

    @property
    def stored_model(self) -> str | None:
        """The model's name, unless it is a classical method."""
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


def model_name(model: str | os.PathLike[str]) -> str:
    """The name of a classical method in lower case, unless a file has it. Other names stay."""
    text = os.fspath(model)
    return text.lower() if text.lower() in METHODS and not Path(text).exists() else text


def _without(keyword: str, needed: str) -> InputError:
    return InputError(f"{option(keyword)}: would have no effect without {option(needed)}")


def _table(settings: Chirp | Capture) -> dict[str, Any]:
    """The table that a settings file would hold: with lists, and without what is not stated."""
    stated = {key: value for key, value in asdict(settings).items() if value is not None}
    return dict(json.loads(json.dumps(stated, default=lambda number: number.item())))


def _name(keyword: str, value: Any) -> str:
    as_path(value, option(keyword))
    return os.fspath(value)


def _array(keyword: str, value: Any) -> str | AnyArray:
    return value.lower() if isinstance(value, str) else check_any_array(value)


def _circular(keyword: str, value: Any) -> tuple[int, float]:
    values = numbers(keyword, value)
    if len(values) != 2 or not values[0].is_integer():
        raise InputError(
            f"{option(keyword)}: expected M,RADIUS such as 5,0.42, got {repr(value)[:80]}"
        )
    return int(values[0]), values[1]


def _response(keyword: str, value: Any) -> ArbitraryArray:
    if isinstance(value, ArbitraryArray):
        return value
    name = _name(keyword, value)
    table = read_response(name)
    with blaming(name):
        return ArbitraryArray.measured(*table)


def _spacing(keyword: str, value: Any) -> Any:
    spacing = one_or_two(keyword, value, float)
    for number in np.ravel(spacing).tolist():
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
    name = model_name(_name(keyword, value))
    if name not in METHODS:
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
    "doppler_offsets": lambda keyword, value: check_offsets(option(keyword), value),
    "conjugate": lambda keyword, value: check_switch(option(keyword), value),
    "chirp": _chirp,
    "capture": _capture,
    "subframe": lambda keyword, value: check_integer(option(keyword), value, 0),
    "domain": lambda keyword, value: check_choice(option(keyword), value, DOMAINS),
    "calibration": _calibration,
    "array_error": lambda keyword, value: check_array_error(value, option(keyword)),
    "model": _model,
}
