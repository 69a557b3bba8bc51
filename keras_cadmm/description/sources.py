"""Reading all that describes a radar: options, a board, settings, gains, models and data files."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from keras_cadmm.description.board import Board, read_board
from keras_cadmm.description.calibration_file import radar_in_calibration
from keras_cadmm.description.foreign_gains import NoCoefficients
from keras_cadmm.description.merging import Sources, merge
from keras_cadmm.description.on_board import gains_of_board, on_board, on_stated_board
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Calibration, Radar
from keras_cadmm.description.settings import NAME, radar_in_settings
from keras_cadmm.errors import option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import stored_geometry
from keras_cadmm.geometry.array import DEFAULT_SPACING, Array, check_array
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.model import UnknownArray

COEFFICIENTS = "the coefficients in the settings"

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
    flags = options.radar()
    stored: dict[str, Radar] = {}
    weak: dict[str, Radar] = {}
    board = None if options.board is None else read_board(options.board)
    settings = _settings(options, board)
    if board is not None:
        flags = on_board(flags, board, settings, options.tx_order)
    if flags.arbitrary is not None and (options.stored_model or models):
        check_array(flags.arbitrary)
    if data is not None:
        positions, spacing = stored_geometry(data)
        channels = positions and tuple(range(len(positions)))
        width = channels and len(channels)
        stored[str(data.path)] = Radar(
            width=width or None, channels=channels, positions=positions, spacing=spacing
        )
    order = flags.tx_positions if board else settings.capture and settings.capture.sending_order
    if (calibration := _calibration(options, settings, order or ())) is not None:
        stored[f"the calibration {_file_name(options)}".rstrip()] = calibration
    stored[NAME] = replace(settings, calibration=None)
    for name in [*filter(None, [options.stored_model]), *models]:
        try:
            folder, label = read_model(name), f"the model {name}"
        except UnknownArray:
            if Sources(flags, stored, weak).first("positions") is None:
                raise
            continue
        model, record = folder.model, folder.record
        radar = Radar(
            positions=model.array.positions,
            spacing=model.array.spacing,
            conjugate=(built_in and model.conjugate) or None,
            array_error=(built_in and calibration is None and model.array_error) or None,
        )
        if built_in and model.correction is not None and calibration is None:
            channels = tuple(record.get("channels", ())) or None
            stored[label] = replace(
                radar,
                width=record.get("width"),
                channels=channels,
                calibration=Calibration(1 / model.correction),
            )
            continue
        if built_in and model.correction is not None:
            logger.warning(
                "Using the gains from %s, not those built into %s.",
                _file_name(options) or option("calibration"),
                name,
            )
        # A network serves any spacing, so only one that somebody chose describes a radar.
        chosen = radar.spacing not in (DEFAULT_SPACING, (DEFAULT_SPACING, DEFAULT_SPACING))
        stored[label] = replace(radar, positions=None, spacing=radar.spacing if chosen else None)
        weak[label] = Radar(positions=radar.positions, spacing=None if chosen else radar.spacing)
    picked = options.channels or _usable_channels(settings)
    if flags.arbitrary is not None and flags.arbitrary.positions is None:
        if calibration is not None:
            logger.warning(
                "A measured response holds the channels' gains. %s is applied as well, which is "
                "right only if the table was measured with it.",
                option("calibration"),
            )
        own = replace(
            flags, positions=tuple(range(flags.arbitrary.size)), channels=None, antennas=None
        )
        return Sources(own, _without_geometry(stored), {}, picked)
    if flags.arbitrary is not None:
        stored = _without_geometry(stored)
    if board is None:
        flags = on_stated_board(Sources(flags, stored, weak), settings)
    gains = gains_of_board(flags, settings)
    # Measured gains hold the inverted channels too, so they replace these.
    if gains is not None and built_in and not any(radar.calibration for radar in stored.values()):
        channels = tuple(range(len(gains)))
        own = Radar(width=len(gains), channels=channels, calibration=Calibration(gains))
        stored[COEFFICIENTS if gains is settings.gains else "the board"] = own
    elif built_in and settings.gains is not None:
        logger.warning("Using the calibration's gains, not the coefficients in the settings.")
    return Sources(flags, stored, weak, picked)


def array_in(
    options: Options, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """The geometry alone, for simulating, training and scoring."""
    sources = gather(options, data=data, models=models, built_in=False)
    return check_array(merge(sources, assumed=assumed).array)


def _without_geometry(stored: dict[str, Radar]) -> dict[str, Radar]:
    """An arbitrary array overrides any stored lattice."""
    return {name: replace(radar, positions=None, spacing=None) for name, radar in stored.items()}


def _settings(options: Options, board: Board | None) -> Radar:
    source, changes = options.settings()
    if source is None:
        return Radar()
    return radar_in_settings(source, board, changes, options.subframe, options.tx_order)


def _calibration(options: Options, settings: Radar, order: Sequence[int]) -> Radar | None:
    """None for a profile without measured coefficients, which would erase a board's inversions."""
    if options.calibration is None:
        return None
    try:
        found = radar_in_calibration(options.calibration, settings, order)
    except NoCoefficients as error:
        reason = str(error)
    else:
        if not (found.calibration and found.calibration.is_placeholder):
            return found
        reason = (
            f"{options.calibration} has only TI's placeholder coefficients, which are all equal"
        )
    logger.warning("%s. Continuing without %s.", reason, option("calibration"))
    return None


def _file_name(options: Options) -> str:
    return options.calibration if isinstance(options.calibration, str) else ""


def _usable_channels(settings: Radar) -> list[int]:
    """Empty if all are."""
    capture, turns = settings.capture, settings.settings and settings.settings.usable_turns
    if not capture or not turns or len(turns) >= capture.transmitters:
        return []
    return [turn * capture.receivers + r for turn in turns for r in range(capture.receivers)]
