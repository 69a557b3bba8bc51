"""What model folders and data files say about a radar, and a radar's part in a model."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import stored_geometry
from keras_cadmm.geometry.array import DEFAULT_SPACING
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.radar.instrument.board import Board
from keras_cadmm.radar.instrument.calibration_file import radar_in_calibration
from keras_cadmm.radar.instrument.description import Calibration, Radar
from keras_cadmm.radar.instrument.merging import Sources

logger = logging.getLogger(__name__)


def gather(
    flags: Radar,
    picked: Sequence[int] = (),
    *,
    data: DataFile | None = None,
    calibration: str | None = None,
    settings: Radar | None = None,
    board: Board | None = None,
    order: Sequence[int] | None = None,
    models: Sequence[str] = (),
    built_in: bool = True,
) -> Sources:
    """Read every source. `built_in` takes a model's own calibration and sign too.

    A board counts as flags. Its transmitters send in `order`, or else in that of the settings.
    """
    stored, weak = {}, {}
    gains = settings.gains if settings else None
    if board is not None:
        flags, signs = _on_board(flags, board, settings or Radar(), order)
        gains = signs if gains is None and np.ptp(signs) else gains
    if data is not None:
        positions, spacing = stored_geometry(data)
        channels = positions and tuple(range(len(positions)))
        width = channels and len(channels)
        stored[str(data.path)] = Radar(
            width=width or None, channels=channels, positions=positions, spacing=spacing
        )
    if calibration is not None:
        stored[f"the calibration {calibration}"] = radar_in_calibration(calibration)
    if settings is not None:
        stored["the settings"] = replace(settings, calibration=None)
    for name in models:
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
            logger.warning("Taking the gains from %s, not those built into %s.", calibration, name)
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
    elif built_in and settings and settings.gains is not None:
        logger.warning("Taking the calibration's gains, not the coefficients in the settings.")
    return Sources(flags, stored, weak, picked)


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
                f"{len(order)} transmitters sent, got nothing. Give --tx-order, or "
                "sending_order in [capture]."
            )
        if len(order) > 1:
            listed = ",".join(map(str, order))
            logger.warning(
                "The order of sending is not given: taking %s. --tx-order sets it.", listed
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
    ), board.signs(order, receivers)


def model_for(radar: Radar, name: str) -> InferenceModel:
    """A stored model's network, with the radar's geometry, calibration and sign."""
    bare = replace(read_model(name).model, correction=None, conjugate=False)
    model = bare.adapted(radar.array, radar.gains, bool(radar.conjugate))
    return replace(model, array_error=radar.array_error or 0.0)
