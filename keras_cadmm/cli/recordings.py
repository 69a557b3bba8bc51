"""From the flags to an open recording, and the radar that made it."""

import logging
import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ArgumentGroup
from pathlib import Path
from typing import Any

from keras_cadmm.cli.geometry import board_of, radar_in_flags
from keras_cadmm.errors import InputError, check_positive
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.snapshots import SnapshotFile, open_snapshots
from keras_cadmm.geometry.array import SPEED_OF_LIGHT
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.radar.captures.opening import FrameFile, is_capture, open_recording
from keras_cadmm.radar.cells.echoes import Antennas, Detector
from keras_cadmm.radar.instrument.board import Board
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import Sources, merge
from keras_cadmm.radar.instrument.settings import check_units, radar_in_settings
from keras_cadmm.radar.instrument.sources import gather
from keras_cadmm.radar.signal.thresholding import DEFAULT_CFAR_FALSE_ALARM

FRAME_FLAGS = (
    "--transmitters",
    "--axes",
    "--chirp",
    "--capture",
    "--cfar-false-alarm",
    "--remove-static",
    "--min-range-m",
)

logger = logging.getLogger(__name__)


def add_frames(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("frames")
    group.add_argument(
        "--transmitters",
        type=int,
        metavar="N",
        help="how many take turns (the file's, the settings', or 1)",
    )
    group.add_argument(
        "--axes",
        type=str.lower,
        metavar="chirp,channel,sample",
        help="the cube's axes; also frame, tx and rx",
    )
    add_settings(group)
    group.add_argument(
        "--cfar-false-alarm",
        type=float,
        default=DEFAULT_CFAR_FALSE_ALARM,
        metavar="RATE",
        help="the chance that a cell of noise is detected (%(default)s)",
    )
    group.add_argument("--remove-static", action="store_true", help="take out what does not move")
    group.add_argument(
        "--min-range-m",
        type=float,
        metavar="M",
        help="leave out nearer cells, such as the leakage; a range bin if there is no --chirp",
    )
    return group


def add_settings(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--chirp",
        type=Path,
        metavar="FILE",
        help="the radar's settings: .cfg, .json, LogFile.txt or TOML",
    )
    group.add_argument(
        "--capture",
        type=_changes,
        metavar="q_first=true",
        help="keys of [capture] that override them",
    )


def settings_of(args: Namespace, board: Board | None) -> Radar | None:
    path, changes = vars(args).get("chirp"), vars(args).get("capture")
    if path is None:
        if changes:
            raise InputError("--capture: would have no effect without --chirp")
        return None
    settings = radar_in_settings(path, board, changes)
    stated = settings.capture and settings.capture.sending_order
    if args.tx_order and stated and tuple(args.tx_order) != stated:
        raise InputError(
            f"--tx-order: expected the order of sending in {path}, {','.join(map(str, stated))}, "
            f"got {','.join(map(str, args.tx_order))}"
        )
    return settings


def _changes(text: str) -> dict[str, Any]:
    try:
        return dict(tomllib.loads(f"changes = {{{text.lower()}}}")["changes"])
    except tomllib.TOMLDecodeError:
        raise ArgumentTypeError(f"expected KEY=VALUE, between commas, got {text!r}") from None


def sources_of(args: Namespace) -> tuple[DataFile, Sources]:
    data, flags, board = DataFile(args.files[0]), vars(args), board_of(args)
    return data, gather(
        radar_in_flags(args),
        args.channels or (),
        data=None if is_capture(data.path) and "axes" in flags else data,
        calibration=flags.get("calibration"),
        settings=settings_of(args, board),
        board=board,
        order=args.tx_order,
        models=[] if flags.get("model") in (None, *METHODS) else [args.model],
    )


def snapshots_of(args: Namespace, data: DataFile, sources: Sources) -> tuple[SnapshotFile, Radar]:
    width = len(sources.first("positions") or ()) or None
    file = open_snapshots(data, width, args.variable, args.channel_axis, sources.picked)
    return file, merge(sources, Radar(width=file.width), f"ula{file.width}")


def frames_of(args: Namespace, data: DataFile, sources: Sources) -> tuple[FrameFile, Radar]:
    file = open_recording(data, sources, args.axes, args.variable, args.files[1:])
    shape = Radar(width=file.channels, transmitters=file.transmitters)
    radar = merge(sources, shape, f"ula{file.channels}", frames=True)
    if radar.chirp:
        check_units(str(args.chirp), radar.chirp, file.chirp_samples)
    return file, radar


def detector_of(args: Namespace, file: FrameFile, radar: Radar) -> Detector:
    nearest = check_positive("--min-range-m", args.min_range_m or 0, or_zero=True)
    if radar.chirp:
        nearest /= radar.chirp.range_m(1, file.chirp_samples)
    elif nearest:
        logger.warning("There are no settings in metres: taking --min-range-m for a range bin.")
    if nearest > file.chirp_samples - 2:
        raise InputError(
            f"--min-range-m: expected a range inside the frame's {file.chirp_samples} bins, "
            f"got bin {nearest:.0f}"
        )
    transmitters, antennas = radar.transmitters or 1, None
    if radar.chirp and radar.antennas is not None and not radar.conjugate:
        wavelengths = (
            radar.chirp.range_m(1, file.chirp_samples) * radar.chirp.carrier_hz / SPEED_OF_LIGHT
        )
        antennas = Antennas(radar.antennas[:, radar.channels], wavelengths)
    return Detector(
        transmitters,
        radar.channels,
        args.cfar_false_alarm,
        args.remove_static,
        nearest,
        radar.beat_offsets,
        None if radar.chirp is None else radar.chirp.turns(transmitters),
        antennas,
        None if radar.capture is None else radar.capture.phase_codes,
        vars(args).get("threads"),
    )
