"""Changes to the options that could mend a wrong description of the channels.

Each is in the terms in which the user described the radar: a board's order of sending, the
positions of transmitters and receivers, or the positions of the channels.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.board import board_names, read_board
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.trials import Changes
from keras_cadmm.radar.cells.plane_waves import lone_fit

_MOST_PERMUTED = 4
_SIGN_CELLS = 4


class Mend(NamedTuple):
    """Changes to the options, and the `cause` that the user may have overlooked.

    Attributes:
        preview: The snapshots after the mend, where they can be had without a trial.
        doubt: How unlikely it is beforehand, in nats.
    """

    cause: str
    changes: Changes
    preview: np.ndarray | None = None
    doubt: float = 0.0


def mends(y: np.ndarray, radar: Radar, options: Options) -> Iterator[Mend]:
    """`y` are calibrated snapshots `[C, M]`."""
    if options.board is not None:
        yield from _sending_orders(radar)
        yield from _boards(radar)
    elif options.tx_positions and options.rx_positions:
        yield from _antenna_orders(options)
    else:
        yield from _channel_orders(y, radar, options)
    if options.calibration is None and np.isin(_gains(radar), (-1, 1)).all():
        yield from _signs(y, radar)
    yield from timings(radar)


def timings(radar: Radar) -> Iterator[Mend]:
    width = radar.width
    for number in range(1, width + 1) if not radar.phase_codes else ():
        if width % number == 0 and number != radar.transmitters and radar.board is None:
            yield Mend("the radar has another number of TDM transmitters", {"transmitters": number})


def _sending_orders(radar: Radar) -> Iterator[Mend]:
    assert radar.board is not None
    own, numbers = list(radar.sending_order), range(1, len(radar.board.transmitters) + 1)
    orders = [own[::-1], sorted(own), sorted(own)[::-1]]
    if len(numbers) <= _MOST_PERMUTED:
        orders = [list(order) for order in itertools.permutations(numbers, len(own))]
    for order in dict.fromkeys(tuple(order) for order in orders if order != own):
        doubt = 3.0 * (sorted(order) != sorted(own))
        yield Mend("the transmitters sent in another order", {"tx_order": list(order)}, doubt=doubt)


def _boards(radar: Radar) -> Iterator[Mend]:
    """One of each other pattern of antennas."""
    assert radar.board is not None
    seen, used = [radar.board], radar.sending_order
    receivers = (radar.capture and radar.capture.enabled_receivers) or range(
        1, len(radar.board.receivers) + 1
    )
    for name in board_names():
        board = read_board(name)
        is_alike = board.is_for(radar.board.design_hz) and board.real == radar.board.real
        is_alike &= len(board.receivers) == len(radar.board.receivers)
        if is_alike and not any(board.has_pattern_of(other, used, receivers) for other in seen):
            seen.append(board)
            yield Mend(f"the board is a {board.title}", {"board": name}, doubt=6)


def _antenna_orders(options: Options) -> Iterator[Mend]:
    for keyword, kind in (("tx_positions", "transmitters"), ("rx_positions", "receivers")):
        given = getattr(options, keyword)
        for order in _permutations(len(given)):
            changes = {keyword: _taken(given, order)}
            if kind == "transmitters" and len(options.elevations or ()) == len(given):
                changes["elevations"] = _taken(options.elevations or (), order)
            yield Mend(
                f"the order of the {kind} is different (the reverse order fits too)",
                changes,
                doubt=0.5 * (kind == "receivers"),
            )
    kinds = {"tx_positions": options.rx_positions, "rx_positions": options.tx_positions}
    if not options.elevations:
        swapped = {key: _taken(v or (), range(len(v or ()))) for key, v in kinds.items()}
        yield Mend("the channels go receiver by receiver", swapped)


def _channel_orders(y: np.ndarray, radar: Radar, options: Options) -> Iterator[Mend]:
    """Receivers and transmitters swapped, or either in another order."""
    size = y.shape[1]
    orders: dict[tuple[int, ...], None] = {}
    for groups in (n for n in range(2, size) if size % n == 0):
        table = np.arange(size).reshape(groups, -1)
        tables = [table.T, *(table[list(rows)] for rows in _permutations(groups))]
        tables += [table[:, list(columns)] for columns in _permutations(size // groups)]
        orders |= {tuple(one.ravel()): None for one in tables}
    if size <= _MOST_PERMUTED:
        orders |= dict.fromkeys(_permutations(size))
    columns = [options.positions, options.elevations]
    if len(options.positions or ()) != size:
        columns = np.atleast_2d(np.transpose(radar.array.positions)).tolist()
    for order in orders:
        changes: Changes = {
            keyword: _taken(values, np.argsort(order).tolist())
            for keyword, values in zip(("positions", "elevations"), columns, strict=False)
            if values
        }
        if options.array is not None:
            changes["array"] = None
            if options.spacing is None and np.any(np.not_equal(radar.array.spacing, 0.5)):
                changes["spacing"] = np.ravel(radar.array.spacing).tolist()
        doubt = float(np.mean(np.diff(order) != 1))  # of two mirror images, the smaller change
        yield Mend(
            "the channel order is different (the reverse order fits too)",
            changes,
            y[:, order],
            doubt,
        )


def _signs(y: np.ndarray, radar: Radar) -> Iterator[Mend]:
    """A lone echo's square has no signs, and gives its frequency up to half the band."""
    array, channels = radar.array, np.array(radar.channels)
    corners = np.array(list(itertools.product((0, 0.5), repeat=array.axes)))
    halves = array.from_vectors(corners @ np.linalg.inv(array.basis).T)
    unit = y / np.maximum(np.abs(y).max(-1, keepdims=True), 1e-300)
    residual, doubled = lone_fit(unit**2, array)
    patterns: dict[tuple[bool, ...], None] = {}
    for cell, half in itertools.product(np.argsort(residual)[:_SIGN_CELLS], halves):
        flat = unit[cell] * array.steering(doubled[cell] / 2 + half).conj()
        patterns[_fewer((flat * np.exp(-0.5j * np.angle(np.sum(flat**2)))).real < 0)] = None
    turns = radar.transmitters
    turn, receiver = np.divmod(channels, radar.width // turns)
    antennas = [_fewer(kind == number) for kind in (turn, receiver) for number in np.unique(kind)]
    for pattern in (pattern for pattern in patterns | dict.fromkeys(antennas) if any(pattern)):
        signs = np.ones(radar.width, int)
        signs[channels] = np.where(pattern, -1, 1) * _gains(radar).real
        listed = ",".join(map(str, channels[list(pattern)].tolist()))
        cause = f"channels {listed} are inverted"
        changes, doubt = {"calibration": signs.tolist()}, _doubt(pattern, turn, receiver)
        yield Mend(cause, changes, np.where(pattern, -y, y), doubt)


def _doubt(pattern: Sequence[bool], turn: np.ndarray, receiver: np.ndarray) -> float:
    """Boards invert whole antennas, and mostly of one kind."""
    if np.ptp(turn) == 0:
        return 1
    signs = np.where(pattern, -1, 1)
    return 1 if any(all(np.ptp(signs[k == n]) == 0 for n in k) for k in (turn, receiver)) else 5


def _fewer(inverted: np.ndarray) -> tuple[bool, ...]:
    """Inverting all channels changes nothing."""
    flip = inverted.mean() > 0.5 or (inverted.mean() == 0.5 and inverted[0])
    return tuple((inverted ^ flip).tolist())


def _gains(radar: Radar) -> np.ndarray:
    return np.ones(radar.array.size) if radar.gains is None else radar.gains


def _permutations(count: int) -> list[tuple[int, ...]]:
    if count > _MOST_PERMUTED:
        return [tuple(reversed(range(count)))]
    return list(itertools.permutations(range(count)))[1:]


def _taken(values: Sequence[float], order: Sequence[int]) -> list[float]:
    """Whole numbers are written without a point."""
    return [int(values[i]) if values[i] == int(values[i]) else values[i] for i in order]
