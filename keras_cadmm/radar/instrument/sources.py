"""Reading all that describes a radar: options, a board, settings, gains, models and data files."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import stored_geometry
from keras_cadmm.geometry.array import DEFAULT_SPACING, Array
from keras_cadmm.inference.folder import read_model
from keras_cadmm.radar.instrument.board import Board, read_board
from keras_cadmm.radar.instrument.calibration_file import radar_in_calibration
from keras_cadmm.radar.instrument.description import Calibration, Radar
from keras_cadmm.radar.instrument.foreign_gains import NoCoefficients
from keras_cadmm.radar.instrument.merging import Sources, merge
from keras_cadmm.radar.instrument.options import Options
from keras_cadmm.radar.instrument.settings import NAME, radar_in_settings

logger = logging.getLogger(__name__)


def gather(
    options: Options,
    *,
    data: DataFile | None = None,
    models: Sequence[str] = (),
    built_in: bool = True,
) -> Sources:
    """Read every source: the options, all that they name, a file of snapshots, and more `models`.

    A board ranks with the options. `built_in` takes a model's own calibration and sign too.
    """
    flags, stored, weak = options.radar(), {}, {}
    board = None if options.board is None else read_board(options.board)
    settings = _settings(options, board)
    gains = settings.gains
    if board is not None:
        flags, signs = _on_board(flags, board, settings, options.tx_order)
        gains = signs if gains is None and np.ptp(signs) else gains
    if data is not None:
        positions, spacing = stored_geometry(data)
        channels = positions and tuple(range(len(positions)))
        width = channels and len(channels)
        stored[str(data.path)] = Radar(
            width=width or None, channels=channels, positions=positions, spacing=spacing
        )
    if (calibration := _calibration(options, settings)) is not None:
        stored[f"the calibration {_file_name(options)}".rstrip()] = calibration
    stored[NAME] = replace(settings, calibration=None)
    for name in [*filter(None, [options.stored_model]), *models]:
        folder, label = read_model(name), f"the model {name}"
        model, record = folder.model, folder.record
        radar = Radar(
            positions=model.array.positions,
            spacing=model.array.spacing,
            conjugate=(built_in and model.conjugate) or None,
            array_error=(built_in and calibration is None and model.array_error) or None,
        )
        if built_in and model.correction is not None and calibration is None:
            channels = tuple(record.get("channels", ())) or None
            own = Calibration(1 / model.correction)
            stored[label] = replace(
                radar, width=record.get("width"), channels=channels, calibration=own
            )
            continue
        if built_in and model.correction is not None:
            logger.warning(
                "Taking the gains from %s, not those built into %s.",
                _file_name(options) or option("calibration"),
                name,
            )
        # A network serves any spacing, so only one that somebody chose describes a radar.
        chosen = radar.spacing not in (DEFAULT_SPACING, (DEFAULT_SPACING, DEFAULT_SPACING))
        stored[label] = replace(radar, positions=None, spacing=radar.spacing if chosen else None)
        weak[label] = Radar(positions=radar.positions, spacing=None if chosen else radar.spacing)
    # Measured gains hold the inverted channels too, so they replace these.
    if gains is not None and built_in and not any(radar.calibration for radar in stored.values()):
        channels = tuple(range(len(gains)))
        stored["the board"] = Radar(
            width=len(gains), channels=channels, calibration=Calibration(gains)
        )
    elif built_in and settings.gains is not None:
        logger.warning("Taking the calibration's gains, not the coefficients in the settings.")
    return Sources(flags, stored, weak, options.channels or ())


def array_in(
    options: Options, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """The geometry alone, for simulating, training and scoring."""
    return merge(gather(options, data=data, models=models, built_in=False), assumed=assumed).array


def _settings(options: Options, board: Board | None) -> Radar:
    source, changes = options.settings()
    if source is None:
        return Radar()
    settings = radar_in_settings(source, board, changes)
    stated = settings.capture and settings.capture.sending_order
    if options.tx_order and stated and tuple(options.tx_order) != stated:
        raise InputError(
            f"{option('tx_order')}: expected the order of sending in "
            f"{source if isinstance(source, Path) else NAME}, {','.join(map(str, stated))}, "
            f"got {','.join(map(str, options.tx_order))}"
        )
    return settings


def _calibration(options: Options, settings: Radar) -> Radar | None:
    """None for a profile without measured coefficients, which would erase a board's inversions."""
    if options.calibration is None:
        return None
    order = options.tx_order or (settings.capture and settings.capture.sending_order)
    try:
        found = radar_in_calibration(options.calibration, settings, order or ())
    except NoCoefficients as error:
        reason = str(error)
    else:
        if not (found.calibration and found.calibration.is_placeholder):
            return found
        reason = (
            f"{options.calibration} has only TI's placeholder coefficients, which are all equal"
        )
    logger.warning("%s. Going on without %s.", reason, option("calibration"))
    return None


def _file_name(options: Options) -> str:
    return options.calibration if isinstance(options.calibration, str) else ""


def _on_board(
    flags: Radar, board: Board, settings: Radar, order: Sequence[int] | None
) -> tuple[Radar, np.ndarray]:
    """The flags with the board's geometry, and each channel's sign."""
    capture = settings.capture
    if not (order := order or (capture.sending_order if capture else None)):
        order = board.usual_order or range(1, len(board.transmitters) + 1)
        if settings.transmitters not in (None, len(order)):
            raise InputError(
                f"expected to be told which {settings.transmitters} of the {board.title}'s "
                f"{len(order)} transmitters sent, got nothing. Give {option('tx_order')}, or "
                "sending_order in [capture]."
            )
        if len(order) > 1:
            listed = ",".join(map(str, order))
            logger.warning(
                "The order of sending is not given: taking %s. %s sets it.",
                listed,
                option("tx_order"),
            )
    receivers = (capture and capture.enabled_receivers) or range(1, len(board.receivers) + 1)
    if capture and len(receivers) != capture.receivers:
        raise InputError(
            f"expected the {board.title}'s {len(receivers)} receivers, got {capture.receivers}. "
            "Name them as enabled_receivers in [capture]."
        )
    if board.unconfirmed:
        logger.warning(
            "No source confirms %s on this board. Check with a reflector.", board.unconfirmed
        )
    places, spacing = (
        board.antennas(order, receivers),
        flags.spacing or board.spacing(settings.carrier_hz),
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
        board_title=board.title,
    ), board.signs(order, receivers)
