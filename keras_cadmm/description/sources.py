"""Reading all that describes a radar: options, a board, settings, gains, models and data files."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from keras_cadmm.description.board import Board, read_board
from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.calibration_file import radar_in_calibration
from keras_cadmm.description.foreign_gains import NoCoefficients
from keras_cadmm.description.geometry_options import radar_in_options
from keras_cadmm.description.merging import merge
from keras_cadmm.description.on_board import on_board
from keras_cadmm.description.options import Options
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.ranking import Given, Sources, ranked
from keras_cadmm.description.settings import radar_in_settings
from keras_cadmm.errors import option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import stored_geometry
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.model import UnknownArray

logger = logging.getLogger(__name__)


def gather(
    options: Options,
    *,
    data: DataFile | None = None,
    models: Sequence[str] = (),
    uses_stored_gains: bool = True,
) -> Sources:
    """Read the options and every source that they name, and rank them.

    Args:
        data: A file of snapshots, which may store its geometry.
        models: More models than the one that the options name.
        uses_stored_gains: False leaves out the gains and the sign that come with a model, a board
            or the settings.
    """
    flags = radar_in_options(options)
    board = None if options.board is None else read_board(options.board)
    settings = _in_settings(options, board)
    if board is not None:
        flags = on_board(flags, board, settings, options.tx_order)
    model_names = [options.stored_model, *models] if options.stored_model else models
    if flags.arbitrary is not None and model_names:
        check_array(flags.arbitrary)
    data_files = {} if data is None else {str(data.path): _in_data_file(data)}
    order = flags.sending_order or (settings.capture and settings.capture.sending_order) or ()
    calibration = _in_calibration(options, settings, order)

    in_models: dict[str, PartialRadar] = {}
    for name in model_names:
        try:
            in_models[name] = _in_model(name, uses_stored_gains)
        except UnknownArray:
            others = [flags, calibration, *data_files.values(), *in_models.values()]
            if not any(source and source.array_size for source in others):
                raise
    return ranked(
        Given(
            flags=flags,
            settings=settings,
            calibration=calibration,
            calibration_file=options.calibration if isinstance(options.calibration, str) else "",
            data_files=data_files,
            models=in_models,
            picked=options.channels or _usable_channels(settings),
            uses_stored_gains=uses_stored_gains,
        )
    )


def array_in(
    options: Options, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """The geometry alone, for simulating, training and scoring."""
    sources = gather(options, data=data, models=models, uses_stored_gains=False)
    return check_array(merge(sources, assumed=assumed).array)


def _in_settings(options: Options, board: Board | None) -> PartialRadar:
    source, changes = options.settings()
    if source is None:
        return PartialRadar()
    return radar_in_settings(
        source, board, changes, options.subframe, options.tx_order, options.doppler_offsets
    )


def _in_data_file(data: DataFile) -> PartialRadar:
    positions, spacing = stored_geometry(data)
    if not positions:
        return PartialRadar(spacing=spacing)
    width = len(positions)
    return PartialRadar(
        width=width, channels=tuple(range(width)), positions=positions, spacing=spacing
    )


def _in_calibration(
    options: Options, settings: PartialRadar, order: Sequence[int]
) -> PartialRadar | None:
    """None for a profile without measured coefficients, which would erase a board's inversions."""
    if options.calibration is None:
        return None
    try:
        source = radar_in_calibration(options.calibration, settings, order)
    except NoCoefficients as error:
        reason = error.fault
    else:
        if not (source.calibration and source.calibration.is_placeholder):
            return source
        reason = (
            f"{options.calibration} has only TI's placeholder coefficients, which are all equal"
        )
    logger.warning("%s. Continuing without %s.", reason, option("calibration"))
    return None


def _in_model(name: str, uses_stored_gains: bool) -> PartialRadar:
    folder = read_model(name)
    model = folder.model
    source = PartialRadar(positions=model.array.positions, spacing=model.array.spacing)
    if not uses_stored_gains:
        return source
    source = replace(
        source, conjugate=model.conjugate or None, array_error=model.array_error or None
    )
    if model.correction is None:
        return source
    return replace(
        source,
        width=folder.record.get("width"),
        channels=tuple(folder.record.get("channels", ())) or None,
        calibration=Calibration(1 / model.correction),
    )


def _usable_channels(settings: PartialRadar) -> list[int]:
    """The channels of the turns that the settings leave usable. It is empty if all are."""
    capture, turns = settings.capture, settings.settings and settings.settings.usable_turns
    if not capture or not turns or len(turns) >= capture.transmitters:
        return []
    return [turn * capture.receivers + r for turn in turns for r in range(capture.receivers)]
