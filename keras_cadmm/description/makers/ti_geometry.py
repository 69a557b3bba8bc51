"""The antennas that a .cfg file states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.board import Board, board_names, read_board, shipped_board
from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_commands import Commands
from keras_cadmm.errors import option
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT

_TITLE = "board of the settings"


class _Table(NamedTuple):
    """Each channel's place `[transmitters, receivers, 2]`: x right and z up, from behind.

    Attributes:
        steps: Of x and z in wavelengths at the carrier, if the file gives them.
        is_by_turn: The demo takes its rows in the order of sending, and not by their numbers.
    """

    places: np.ndarray
    steps: np.ndarray | None = None
    is_by_turn: bool = False


def with_board(settings: Settings, commands: Commands) -> Settings:
    """With a shipped board if it is the one stated, since that also knows its steps and signs."""
    assert settings.chirp is not None and settings.capture is not None
    carrier_hz, order = settings.chirp["carrier_hz"], settings.capture["sending_order"]
    receivers = settings.capture["enabled_receivers"]
    try:
        if names := commands.words("antGeometryBoard"):
            if (board := shipped_board("".join(names[-1]))) is None:
                raise CannotFollow(f"the board {' '.join(names[-1])} is not known")
            return replace(settings, board=board)
        if (table := _table(commands, carrier_hz)) is None:
            return settings
        if "phase_codes" in settings.capture:
            order = sorted(order)
        boards = list(_readings(table, order, carrier_hz))
    except CannotFollow as error:
        return settings.noting(
            f"The antennas in the settings are not used: {error}. Give {option('board')}."
        )
    settings = replace(settings, states_steps=table.steps is not None)
    used = order, receivers
    alike = [
        (stated, known)
        for stated in boards
        for known in map(read_board, board_names())
        if known.has_pattern_of(stated, *used) and len(known.receivers) == len(stated.receivers)
    ]
    # Of boards that differ only in their lanes, the demos that state their antennas have two.
    in_band = sorted((k for _, k in alike if k.is_for(carrier_hz)), key=lambda known: known.lanes)
    exact = [known for stated, known in alike if table.steps is None or known.has_steps_of(stated)]
    if board := next((known for known in in_band if known in exact), None):
        return replace(settings, board=board)
    if in_band and exact:
        return replace(settings, board=in_band[0]).noting(
            f"The step between the antennas is that of the {exact[0].title}, which is for another "
            f"band. Using the step of the {in_band[0].title}."
        )
    return replace(settings, board=boards[0])


def _table(commands: Commands, carrier_hz: float) -> _Table | None:
    """TI's columns run to the left. Its rows run upwards only in the L-SDK's own demos."""
    wavelengths_a_mm = 1e-3 * carrier_hz / SPEED_OF_LIGHT
    if "antGeometryTX" in commands or "antGeometryRX" in commands:
        sent, heard = (_rows(commands.last(f"antGeometry{end}", 8), 2) for end in ("TX", "RX"))
        steps = wavelengths_a_mm * np.array(commands.last("antGeometryDist", 2)[:2])
        return _Table((sent[:, None] + heard)[..., ::-1] * [-1, 1], steps)
    if "antGeometryCfg" in commands:
        numbers = commands.last("antGeometryCfg", 12)
        is_short = len(numbers) in (12, 14)  # L-SDK 5, in which the steps may be left out
        has_steps = len(numbers) % 4 == 2
        places = _rows(numbers[: len(numbers) - 2 * has_steps], 3 if is_short else 4, 2)
        unit = wavelengths_a_mm if "chirpComnCfg" in commands else 1
        return _Table(
            places[..., ::-1] * [-1, 1 if is_short else -1],
            unit * np.array(numbers[-2:]) if has_steps else None,
        )
    if "antGeometry0" in commands or "antGeometry1" in commands:
        x, z = (_rows(commands.last(f"antGeometry{axis}", 4), 4) for axis in "01")
        if x.shape != z.shape:
            raise CannotFollow("antGeometry0 and antGeometry1 differ in length")
        return _Table(np.stack([x, z], -1), is_by_turn=True)
    return None


def _rows(numbers: list[float], *shape: int) -> np.ndarray:
    if len(numbers) % np.prod(shape) or any(n % 1 or abs(n) > 127 for n in numbers):
        raise CannotFollow("they are not a small whole number for each channel")
    return np.array(numbers, int).reshape(-1, *shape)


def _readings(table: _Table, order: Sequence[int], carrier_hz: float) -> Iterator[Board]:
    """The demo's own reading first. Profiles also keep the whole table with fewer transmitters."""
    heard, sent = table.places[0], table.places[:, 0] - table.places[0, 0]
    if (sent[:, None] + heard != table.places).any():
        raise CannotFollow("their channels are no sums of a transmitter and a receiver")
    steps = (0.5, 0.5) if table.steps is None else tuple(table.steps.tolist())
    if not 0.01 < min(steps) <= max(steps) < 100 or carrier_hz < 1e8:
        raise CannotFollow("their steps are nowhere near a wavelength")
    by_number, by_turn = len(sent) >= max(order), np.zeros((max(order), 2), int)
    readings = [sent] * by_number
    if len(sent) >= len(order) and (table.is_by_turn or not by_number):
        by_turn[np.subtract(order, 1)] = sent[: len(order)]
        readings.insert(0, by_turn)
    if not readings:
        raise CannotFollow(f"they have {len(sent)} transmitters, and {len(order)} send")
    for transmitters in readings:
        places = ((p - p.min(0)).tolist() for p in (transmitters, heard))
        yield Board(next(places), next(places), carrier_hz, _TITLE, steps)
