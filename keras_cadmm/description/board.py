"""Boards: where their antennas are. Each is a small TOML file, in `boards/` or the user's own."""

from __future__ import annotations

import dataclasses
import functools
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._ledger import protect
from keras_cadmm.description.chirp import check_lanes
from keras_cadmm.errors import (
    InputError,
    as_list,
    as_numbers,
    cause,
    check_integer,
    check_keys,
    check_positive,
    check_switch,
    check_type,
    option,
)
from keras_cadmm.files.decoding import decode

_FOLDER = Path(__file__).with_name("boards")
_BAND = 0.15  # a carrier farther than this share from the design's is another board's
_SAME_STEP = 0.005  # which moves a target at 60 degrees by half a degree


@dataclass(frozen=True)
class Board:
    """The antennas of a board. They count from 1, as their makers count them.

    Attributes:
        transmitters, receivers: Integers (x, z). From behind the radar, x is right and z is up.
        steps: The units of x and z, in wavelengths at `design_hz`.
        lanes, real: What its captures have, unless their settings say otherwise.
        usual_order: The order of sending to assume, by default that of their numbers.
        unconfirmed: What no source settles.
        aliases: Other boards with the same antennas, as their names for `--board`.
        unconfirmed_aliases: Those for which no source settles that.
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
    aliases: Sequence[str] = ()
    unconfirmed_aliases: Sequence[str] = ()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type == "str":
                check_type(field.name, value, str)
            elif field.type == "Sequence[str]":
                for text in as_list(field.name, value):
                    check_type(field.name, text, str)
        for name in ("transmitters", "receivers"):
            places = as_numbers(name, getattr(self, name), "iuf")
            if places.dtype.kind != "i" or places.shape[1:] != (2,):
                raise InputError(
                    f"{name}: expected [x, z] pairs of integers, got {places.tolist()}"
                )
            for number in as_list(f"inverted_{name}", getattr(self, f"inverted_{name}")):
                check_integer(f"inverted_{name}", number, 1, len(places))
        most, order = len(self.transmitters), as_list("usual_order", self.usual_order)
        if not all(isinstance(n, Integral) and 1 <= int(n) <= most for n in order):
            raise InputError(f"usual_order: expected numbers from 1 to {most}, got {order}")
        if check_positive("design_hz", self.design_hz) < 1e8:
            raise InputError(f"design_hz: expected hertz, got {self.design_hz}")
        if len([check_positive("steps", step) for step in as_list("steps", self.steps)]) != 2:
            raise InputError(f"steps: expected one for x and one for z, got {self.steps}")
        check_lanes(self.lanes)
        check_switch("real", self.real)

    def antennas(self, order: Sequence[int], receivers: Sequence[int]) -> np.ndarray:
        """`[2, M, 2]`: each channel's transmitter and receiver, transmitter by transmitter."""
        for name, used in (("transmitters", order), ("receivers", receivers)):
            most = len(getattr(self, name))
            if not all(isinstance(n, Integral) and 1 <= n <= most for n in used):
                raise InputError(
                    f"{name}: expected numbers from 1 to {most} on the {self.title}, "
                    f"got {','.join(map(str, used))}. Are these the settings of another board?"
                )
        pairs = [
            (self.transmitters[t - 1], self.receivers[r - 1]) for t in order for r in receivers
        ]
        return np.swapaxes(pairs, 0, 1)

    def signs(self, order: Sequence[int], receivers: Sequence[int]) -> np.ndarray:
        """`[M]`: -1 for each channel that these antennas invert, and else 1."""
        sent = np.isin(order, self.inverted_transmitters)[:, None]
        return np.where(sent ^ np.isin(receivers, self.inverted_receivers), -1.0, 1.0).ravel()

    def spacing(self, carrier_hz: float | None) -> tuple[float, float]:
        """The steps in wavelengths of this carrier."""
        ratio = (carrier_hz or self.design_hz) / self.design_hz
        if not self.is_for(carrier_hz or self.design_hz):
            raise InputError(
                f"expected a carrier near the {self.title}'s {self.design_hz / 1e9:g} GHz, got "
                f"{ratio * self.design_hz / 1e9:.1f} GHz. Are these the settings of another board?"
            )
        return self.steps[0] * ratio, self.steps[1] * ratio

    def is_for(self, carrier_hz: float) -> bool:
        """Whether the board was designed for a carrier near this one."""
        return abs(carrier_hz / self.design_hz - 1) <= _BAND

    def has_pattern_of(self, other: Board, order: Sequence[int], receivers: Sequence[int]) -> bool:
        """Whether these channels lie alike on both, whatever the steps."""
        try:
            own, others = (board.antennas(order, receivers).sum(0) for board in (self, other))
        except InputError:
            return False
        return not np.ptp(own - others, axis=0).any()

    def has_steps_of(self, other: Board) -> bool:
        """Whether the units of x and z are the same lengths on both."""
        own, others = (np.divide(board.steps, board.design_hz) for board in (self, other))
        return np.allclose(own, others, _SAME_STEP, 0)

    def drawing(self) -> list[str]:
        """The transmitters, and below them the receivers, from behind the radar."""
        return [*_drawn(self.transmitters, "T"), "", *_drawn(self.receivers, "R")]


def board_names() -> list[str]:
    """The names of the shipped boards, without their aliases."""
    return list(_shipped_names())


@functools.cache
def _shipped_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


def board_aliases() -> dict[str, str]:
    """For each other name, the board that it stands for."""
    boards = {name: _read_shipped(name) for name in board_names()}
    return {
        alias: name
        for name, board in boards.items()
        for alias in (*board.aliases, *board.unconfirmed_aliases)
    }


def board_file(name: str) -> Path:
    """The TOML file that this name stands for."""
    return _FOLDER / f"{name.lower()}.toml" if name.lower() in board_names() else Path(name)


def shipped_board(name: str) -> Board | None:
    """The shipped board of this name or alias, in any letter case, or None."""
    name = name.lower()
    if name in board_names():
        protect(board_file(name))  # which an earlier run in this process may have opened
        return _read_shipped(name)
    aliases = board_aliases()
    if name not in aliases:
        return None
    board = _read_shipped(aliases[name])
    doubts = [board.unconfirmed] if board.unconfirmed else []
    if name in board.unconfirmed_aliases:
        doubts.insert(0, f"that the antennas are those of the {board.title}")
    return dataclasses.replace(
        board,
        title=f"{board.title.split()[0]} {name.upper()}",
        unconfirmed=", or ".join(doubts),
    )


def read_board(name: str) -> Board:
    """The shipped board of this name, or else the board in this TOML file."""
    if name.lower() not in board_names() and Path(name).is_file():
        return _read(Path(name))
    board = shipped_board(name)
    if board is None:
        names = ", ".join([*board_names(), *sorted(board_aliases())])
        raise InputError(f"{option('board')}: expected a TOML file or one of {names}, got {name!r}")
    return board


@functools.cache
def _read_shipped(name: str) -> Board:
    return _read(board_file(name))


def _read(path: Path) -> Board:
    fields = dataclasses.fields(Board)
    text = decode(path)
    try:
        table: dict[str, Any] = {"title": path.stem} | tomllib.loads(text)
        check_keys(path.name, "a board", table, [field.name for field in fields])
        needed = [field.name for field in fields if field.default is dataclasses.MISSING]
        missing = [key for key in needed if key not in table]
        if missing:
            raise InputError(f"it lacks {', '.join(missing)}")
        return Board(**table)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a valid board file: {cause(error)}.") from None


def _drawn(places: Sequence[Sequence[int]], letter: str) -> list[str]:
    """A wide layout is drawn without the antennas' numbers."""
    shifted = np.subtract(places, np.min(places, 0))
    columns, rows = shifted.max(0) + 1
    if max(columns, rows) > 200:
        return [f"{letter}{n} at x = {x}, z = {z}" for n, (x, z) in enumerate(places, 1)]
    has_room = columns < 20
    lines = [[". " if has_room else "."] * columns for _ in range(rows)]
    for number, (x, z) in enumerate(shifted, 1):
        lines[z][x] = f"{letter}{number}" if has_room else letter
    return [(" " if has_room else "").join(line).rstrip() for line in lines[::-1]]
