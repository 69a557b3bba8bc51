"""Where the channels of a board are, for the antennas that the settings use."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.errors import InputError, option

logger = logging.getLogger(__name__)


def on_board(
    flags: PartialRadar, board: Board, settings: PartialRadar, order: Sequence[int] | None
) -> PartialRadar:
    """The flags with the board's geometry. `order` is the order of sending, if it was given."""
    capture, offsets = settings.capture, flags.doppler_offsets or settings.doppler_offsets
    if not order:
        order = (capture and capture.sending_order) or _assumed_order(board, settings, offsets)
    receivers = receivers_in_use(board, capture)
    if capture and len(receivers) != capture.receivers:
        raise InputError(
            f"expected the {board.title}'s {len(receivers)} receivers, got {capture.receivers}. "
            "Name them as enabled_receivers in [capture]."
        )
    places = board.antennas(order, receivers)
    spacing = flags.spacing or board.spacing(settings.carrier_hz)
    if board.unconfirmed:
        logger.warning(
            "No source confirms %s on the %s. Check with a reflector.",
            board.unconfirmed,
            board.title,
        )
    middle = (np.mean(board.transmitters, 0) + np.mean(board.receivers, 0)) / 2
    # Phase grows with the path, so positions that fall along x and z give the physical angles.
    positions = np.max(board.transmitters, 0) + np.max(board.receivers, 0) - places.sum(0)
    return replace(
        flags,
        width=len(positions),
        channels=tuple(range(len(positions))),
        positions=tuple(map(tuple, positions.tolist())),
        spacing=spacing,
        mimo_transmitters=len(order),
        sending_order=tuple(order),
        antennas=(places - middle) * spacing,
        board=board,
    )


def stated_board(settings: PartialRadar) -> Board | None:
    """The antennas that the settings file states, if it does."""
    return None if settings.settings is None else settings.settings.board


def receivers_in_use(board: Board, capture: Capture | None) -> Sequence[int]:
    """The numbers of the receivers that were on, counted from 1."""
    return (capture and capture.enabled_receivers) or range(1, len(board.receivers) + 1)


def _assumed_order(
    board: Board, settings: PartialRadar, offsets: tuple[float, ...] | None
) -> Sequence[int]:
    """Doppler offsets go by the transmitters' numbers, so with them nothing is assumed."""
    by_number = range(1, len(board.transmitters) + 1)
    order = by_number if offsets else board.usual_order or by_number
    count = len(offsets) if offsets else settings.transmitters
    if count is not None and count > len(order):
        raise InputError(
            f"expected at most the {board.title}'s {len(order)} transmitters, got {count}"
        )
    if count not in (None, len(order)):
        raise InputError(
            f"Only {count} of the {board.title}'s {len(order)} transmitters sent, "
            f"and the settings do not say which. Give {option('tx_order')}, or sending_order in "
            "[capture]."
        )
    if len(order) > 1 and not offsets:
        logger.warning(
            "The order in which the transmitters sent is not given. Assuming %s. %s sets it.",
            ",".join(map(str, order)),
            option("tx_order"),
        )
    return order
