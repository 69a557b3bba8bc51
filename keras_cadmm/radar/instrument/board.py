"""Boards: where their antennas are. Each is a small TOML file, in `boards/` or the user's own."""

import dataclasses
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_keys, check_positive, option
from keras_cadmm.files.decoding import decode

_FOLDER = Path(__file__).with_name("boards")
_BAND = 0.15  # a carrier farther than this share from the design's is another board's


@dataclass(frozen=True)
class Board:
    """Antennas count from 1, as their makers do.

    Attributes:
        transmitters, receivers: Integers (x, z). From behind the radar, x is right and z is up.
        steps: The units of x and z, in wavelengths at `design_hz`.
        lanes, real: What its captures have, unless their settings say otherwise.
        usual_order: The order of sending to assume, by default that of their numbers.
        unconfirmed: What no source settles.
    """

    transmitters: Sequence[Sequence[int]]
    receivers: Sequence[Sequence[int]]
    design_hz: float
    title: str = ""
    steps: Sequence[float] = (0.5, 0.5)
    inverted_transmitters: Sequence[int] = ()
    inverted_receivers: Sequence[int] = ()
    lanes: int = 2
    real: bool = False
    usual_order: Sequence[int] = ()
    unconfirmed: str = ""
    sources: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("transmitters", "receivers"):
            places = np.array(getattr(self, name))
            if places.dtype.kind != "i" or places.shape[1:] != (2,):
                raise InputError(
                    f"{name}: expected [x, z] pairs of integers, got {places.tolist()}"
                )
            for number in getattr(self, f"inverted_{name}"):
                check_integer(f"inverted_{name}", number, 1, len(places))
        if check_positive("design_hz", self.design_hz) < 1e8:
            raise InputError(f"design_hz: expected hertz, got {self.design_hz}")
        if len([check_positive("steps", step) for step in self.steps]) != 2:
            raise InputError(f"steps: expected one for x and one for z, got {self.steps}")

    def antennas(self, order: Sequence[int], receivers: Sequence[int]) -> np.ndarray:
        """`[2, M, 2]`: each channel's transmitter and receiver, transmitter by transmitter."""
        for name, used in (("transmitters", order), ("receivers", receivers)):
            if not 1 <= min(used) <= max(used) <= (most := len(getattr(self, name))):
                raise InputError(
                    f"{name}: expected numbers from 1 to {most} on the {self.title}, "
                    f"got {','.join(map(str, used))}. Are these the settings of another board?"
                )
        pairs = [
            (self.transmitters[t - 1], self.receivers[r - 1]) for t in order for r in receivers
        ]
        return np.swapaxes(pairs, 0, 1)

    def signs(self, order: Sequence[int], receivers: Sequence[int]) -> np.ndarray:
        sent = np.isin(order, self.inverted_transmitters)[:, None]
        return np.where(sent ^ np.isin(receivers, self.inverted_receivers), -1.0, 1.0).ravel()

    def spacing(self, carrier_hz: float | None) -> tuple[float, float]:
        """The steps in wavelengths of this carrier."""
        ratio = (carrier_hz or self.design_hz) / self.design_hz
        if abs(ratio - 1) > _BAND:
            raise InputError(
                f"expected a carrier near the {self.title}'s {self.design_hz / 1e9:g} GHz, got "
                f"{ratio * self.design_hz / 1e9:.1f} GHz. Are these the settings of another board?"
            )
        return self.steps[0] * ratio, self.steps[1] * ratio


def board_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def board_file(name: str) -> Path:
    return _FOLDER / f"{name.lower()}.toml" if name.lower() in board_names() else Path(name)


def read_board(name: str) -> Board:
    """A shipped board, in any letter case, or a TOML file."""
    if not (path := board_file(name)).is_file():
        raise InputError(
            f"{option('board')}: expected a TOML file or one of {', '.join(board_names())}, "
            f"got {name!r}"
        )
    keys = [field.name for field in dataclasses.fields(Board)]
    try:
        table: dict[str, Any] = {"title": path.stem} | tomllib.loads(decode(path))
        check_keys(path.name, "a board", table, keys)
        return Board(**table)
    except (TypeError, ValueError) as error:
        hint = "" if isinstance(error, InputError) else f" Its keys are {', '.join(keys)}."
        raise InputError(f"{path}: expected a board, got: {error}.{hint}") from None
