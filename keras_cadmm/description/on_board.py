"""The channels of a board that the settings use: where they are, and which are inverted."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.merging import Sources, same_positions
from keras_cadmm.description.radar import Positions, Radar
from keras_cadmm.errors import InputError, option

logger = logging.getLogger(__name__)


def on_board(flags: Radar, board: Board, settings: Radar, order: Sequence[int] | None) -> Radar:
    """The flags with the board's geometry."""
    capture = settings.capture
    if not (order := order or (capture.sending_order if capture else None)):
        order = _assumed_order(board, settings)
    receivers = _receivers(board, settings)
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
        tx_positions=tuple(order),
        antennas=(places - middle) * spacing,
        board=board,
    )


def on_stated_board(sources: Sources, settings: Radar) -> Radar:
    """The flags with the antennas that the settings state, unless the user gave other ones."""
    if (board := _stated(settings)) is None or settings.capture is None:
        return sources.flags
    order = settings.capture.sending_order or ()
    own = -board.antennas(order, _receivers(board, settings)).sum(0)
    given = sources.first("positions")
    # What is stored may be of some channels only, or of one row.
    is_other = given is not None and len(given) == len(own) and not _is_same_array(given, own)
    if sources.flags.positions is not None or is_other:
        logger.warning("Using the positions that were given, not the antennas in the settings.")
        return sources.flags
    logger.info("Using the antennas from the settings: the %s.", board.title)
    return on_board(sources.flags, board, settings, order)


def gains_of_board(flags: Radar, settings: Radar) -> np.ndarray | None:
    """The settings' coefficients, or else the board's signs. Says if the two disagree."""
    board, stated, gains = flags.board, _stated(settings), settings.gains
    if board is None:
        return gains
    used = flags.tx_positions or (), _receivers(board, settings)
    signs, are_signs = board.signs(*used), gains is not None and np.isin(gains, (-1, 1)).all()
    if stated and not board.has_pattern_of(stated, *used):
        logger.warning(
            "The settings state other antennas than those of the %s: the %s. Using %s. To use "
            "the antennas of the settings, leave that option out.",
            *(board.title, stated.title, option("board")),
        )
        gains = None if are_signs else gains
    elif (
        stated
        and settings.settings
        and settings.settings.states_steps
        and not board.has_steps_of(stated)
    ):
        logger.warning(
            "The settings state another step between the antennas than that of the %s. Using %s. "
            "To use the step of the settings, leave that option out.",
            *(board.title, option("board")),
        )
    if are_signs and gains is not None and np.ptp((gains * signs).real):
        logger.warning(
            "The settings invert other channels than the %s does. Using the inverted channels of "
            "the settings.",
            board.title,
        )
    return signs if gains is None and np.ptp(signs) else gains


def _stated(settings: Radar) -> Board | None:
    return None if settings.settings is None else settings.settings.board


def _is_same_array(given: Positions, own: np.ndarray) -> bool:
    return same_positions(given, own if np.ptp(own[:, 1]) or np.ndim(given) == 2 else own[:, 0])


def _receivers(board: Board, settings: Radar) -> Sequence[int]:
    capture = settings.capture
    return (capture and capture.enabled_receivers) or range(1, len(board.receivers) + 1)


def _assumed_order(board: Board, settings: Radar) -> Sequence[int]:
    order = board.usual_order or range(1, len(board.transmitters) + 1)
    if settings.transmitters not in (None, len(order)):
        raise InputError(
            f"Only {settings.transmitters} of the {board.title}'s {len(order)} transmitters sent, "
            f"and the settings do not say which. Give {option('tx_order')}, or sending_order in "
            "[capture]."
        )
    if len(order) > 1:
        logger.warning(
            "The order in which the transmitters sent is not given. Assuming %s. %s sets it.",
            *(",".join(map(str, order)), option("tx_order")),
        )
    return order
