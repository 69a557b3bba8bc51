"""Mends: changes to the options that could put a wrong description of the channels right.

Each is in the terms in which the user described the radar: a board's order of sending, the
positions of transmitters and receivers, or the positions of the channels.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.board import Board, board_names, read_board
from keras_cadmm.description.on_board import receivers_in_use
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.geometry.array import DEFAULT_SPACING
from keras_cadmm.radar.inspection.advice.trials import Changes
from keras_cadmm.radar.processing.plane_waves import single_fit

_MOST_PERMUTED = 4  # antennas of which every order is tried; 5 have 120 orders
_SIGN_CELLS = 4  # the cleanest, each of which proposes the signs that would make it a plane wave
# How unlikely each kind of mistake is beforehand.
_OTHER_RECEIVER_ORDER_NATS = 0.5  # so that of two mirror images, the transmitters' is named first
_INVERTED_ANTENNAS_NATS = 1
_OTHER_TRANSMITTERS_NATS = 3.0
_INVERTED_CHANNELS_NATS = 5  # that are not whole antennas of one kind
_OTHER_BOARD_NATS = 6


class Mend(NamedTuple):
    """Changes to the options, and the `cause` that the user may have overlooked.

    Attributes:
        preview: The snapshots after the mend, where they can be had without a trial.
        doubt_nats: How unlikely it is beforehand.
    """

    cause: str
    changes: Changes
    preview: np.ndarray | None = None
    doubt_nats: float = 0.0


def mends(y: np.ndarray, radar: Radar, options: Options) -> Iterator[Mend]:
    """The other orders, boards and signs to try. `y` are calibrated snapshots `[C, M]`."""
    if options.board is not None and radar.board is not None:
        yield from _sending_orders(radar.board, radar.sending_order)
        yield from _other_boards(radar.board, radar)
    elif options.tx_positions and options.rx_positions:
        yield from _antenna_orders(options.tx_positions, options.rx_positions, options.elevations)
    else:
        yield from _channel_orders(y, radar, options)
    if options.calibration is None and not radar.is_calibrated:
        yield from _signs(y, radar)


def timings(radar: Radar) -> Iterator[Mend]:
    """The other numbers of transmitters to try on frames. A board or any code settles that."""
    if radar.board is not None or radar.phase_codes or radar.doppler_offsets:
        return
    for number in range(1, radar.width + 1):
        if radar.width % number == 0 and number != radar.transmitters:
            yield Mend("the radar has another number of TDM transmitters", {"transmitters": number})


def _sending_orders(board: Board, own: tuple[int, ...]) -> Iterator[Mend]:
    numbers, rising = range(1, len(board.transmitters) + 1), tuple(sorted(own))
    orders = [own[::-1], rising, rising[::-1]]
    if len(numbers) <= _MOST_PERMUTED:
        orders = list(itertools.permutations(numbers, len(own)))
    for order in dict.fromkeys(orders):
        if order != own:
            doubt = 0.0 if tuple(sorted(order)) == rising else _OTHER_TRANSMITTERS_NATS
            changes = {"tx_order": list(order)}
            yield Mend("the transmitters sent in another order", changes, doubt_nats=doubt)


def _other_boards(own: Board, radar: Radar) -> Iterator[Mend]:
    """One board of each other pattern of antennas, among those whose captures look the same."""
    tried, receivers = [own], receivers_in_use(own, radar.capture)
    for name in board_names():
        board = read_board(name)
        is_alike = board.is_for(own.design_hz) and board.real == own.real
        if not is_alike or len(board.receivers) != len(own.receivers):
            continue
        if not any(board.has_pattern_of(other, radar.sending_order, receivers) for other in tried):
            tried.append(board)
            cause = f"the board is a {board.title}"
            yield Mend(cause, {"board": name}, doubt_nats=_OTHER_BOARD_NATS)


def _antenna_orders(
    transmitters: list[float], receivers: list[float], elevations: list[float] | None
) -> Iterator[Mend]:
    cause = "the order of the {} is different (the reverse order fits too)"
    for order in _permutations(len(transmitters)):
        changes = {"tx_positions": _as_written(transmitters, order)}
        if elevations and len(elevations) == len(transmitters):
            changes["elevations"] = _as_written(elevations, order)
        yield Mend(cause.format("transmitters"), changes)
    for order in _permutations(len(receivers)):
        changes = {"rx_positions": _as_written(receivers, order)}
        yield Mend(cause.format("receivers"), changes, doubt_nats=_OTHER_RECEIVER_ORDER_NATS)
    if not elevations:
        changes = {
            "tx_positions": _as_written(receivers),
            "rx_positions": _as_written(transmitters),
        }
        yield Mend("the channels go receiver by receiver", changes)


def _channel_orders(y: np.ndarray, radar: Radar, options: Options) -> Iterator[Mend]:
    columns = {"positions": options.positions, "elevations": options.elevations}
    if len(options.positions or ()) != radar.array.size:
        columns = dict(zip(columns, radar.array.lattice.T.tolist(), strict=False))
    in_place_of_name: Changes = {}
    if options.array is not None:
        in_place_of_name["array"] = None
        spacing = np.ravel(radar.array.spacing)
        if options.spacing is None and (spacing != DEFAULT_SPACING).any():
            in_place_of_name["spacing"] = spacing.tolist()
    for order in _orders_of_channels(radar.array.size):
        inverse = np.argsort(order).tolist()
        changes = {name: _as_written(values, inverse) for name, values in columns.items() if values}
        yield Mend(
            "the channel order is different (the reverse order fits too)",
            changes | in_place_of_name,
            preview=y[:, order],
            doubt_nats=float(np.mean(np.diff(order) != 1)),  # of two mirror images, the nearer
        )


def _orders_of_channels(size: int) -> list[tuple[int, ...]]:
    """Receivers and transmitters swapped, or either in another order, for any number of each."""
    orders: list[tuple[int, ...]] = []
    for transmitters in range(2, size):
        if size % transmitters == 0:
            table = np.arange(size).reshape(transmitters, -1)
            tables = [table.T]
            tables += [table[list(rows)] for rows in _permutations(transmitters)]
            tables += [table[:, list(columns)] for columns in _permutations(table.shape[1])]
            orders += [tuple(one.ravel()) for one in tables]
    if size <= _MOST_PERMUTED:
        orders += _permutations(size)
    return list(dict.fromkeys(orders))


def _signs(y: np.ndarray, radar: Radar) -> Iterator[Mend]:
    """Inverted channels: those that the cleanest cells propose, and each single antenna's."""
    channels = np.array(radar.channels)
    turn, receiver = np.divmod(channels, radar.receivers)
    antennas = [kind == number for kind in (turn, receiver) for number in np.unique(kind)]
    patterns = dict.fromkeys(map(_fewer, [*_proposed_signs(y, radar), *antennas]))
    own_signs = 1 if radar.gains is None else radar.gains.real
    for pattern in filter(any, patterns):
        signs = np.ones(radar.width, int)
        signs[channels] = np.where(pattern, -1, 1) * own_signs
        listed = ",".join(map(str, channels[list(pattern)].tolist()))
        are_antennas = not np.ptp(turn) or _follows(pattern, turn) or _follows(pattern, receiver)
        yield Mend(
            f"channels {listed} are inverted",
            {"calibration": signs.tolist()},
            preview=np.where(pattern, -y, y),
            doubt_nats=_INVERTED_ANTENNAS_NATS if are_antennas else _INVERTED_CHANNELS_NATS,
        )


def _proposed_signs(y: np.ndarray, radar: Radar) -> Iterator[np.ndarray]:
    """A single echo's square has no signs, and gives its frequency up to half the band."""
    array = radar.array
    corners = np.array(list(itertools.product((0, 0.5), repeat=array.axes)))
    half_bands = array.from_vectors(corners @ np.linalg.inv(array.basis).T)
    scaled = y / np.maximum(np.abs(y).max(-1, keepdims=True), 1e-300)
    residual, doubled_frequency = single_fit(scaled**2, array)
    for cell, shift in itertools.product(np.argsort(residual)[:_SIGN_CELLS], half_bands):
        unsteered = scaled[cell] * array.steering(doubled_frequency[cell] / 2 + shift).conj()
        phase = np.angle(np.sum(unsteered**2)) / 2
        yield (unsteered * np.exp(-1j * phase)).real < 0


def _follows(pattern: Sequence[bool], antenna: np.ndarray) -> bool:
    """Whether the pattern is the same in all the channels of each antenna."""
    return all(len(set(np.array(pattern)[antenna == number])) == 1 for number in set(antenna))


def _fewer(is_inverted: np.ndarray) -> tuple[bool, ...]:
    """The pattern or its opposite, whichever inverts fewer. Inverting all changes nothing."""
    share = is_inverted.mean()
    is_opposite = share > 0.5 or (share == 0.5 and is_inverted[0])
    return tuple((is_inverted ^ is_opposite).tolist())


def _permutations(count: int) -> list[tuple[int, ...]]:
    """The other orders of so many things. Of many, only the reverse one is tried."""
    if count > _MOST_PERMUTED:
        return [tuple(reversed(range(count)))]
    return list(itertools.permutations(range(count)))[1:]


def _as_written(values: Sequence[float], order: Sequence[int] | None = None) -> list[float]:
    """The values in this order, with whole numbers as integers, which print without a point."""
    ordered = values if order is None else [values[place] for place in order]
    return [int(value) if value == int(value) else value for value in ordered]
