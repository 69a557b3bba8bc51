"""From the flags to an open recording, and the radar that made it."""

import logging
from argparse import ArgumentParser, Namespace, _ArgumentGroup
from pathlib import Path

from keras_cadmm.cli.geometry import radar_in_flags
from keras_cadmm.errors import InputError, check_positive
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.snapshots import SnapshotFile, open_snapshots
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.radar.captures import FrameFile, is_capture, open_recording
from keras_cadmm.radar.description import Radar, Sources, merge
from keras_cadmm.radar.echoes import Detector
from keras_cadmm.radar.settings import check_units
from keras_cadmm.radar.sources import gather
from keras_cadmm.radar.thresholding import DEFAULT_CFAR_FALSE_ALARM

FRAME_FLAGS = (
    "--transmitters",
    "--axes",
    "--chirp",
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
        "--axes", metavar="chirp,channel,sample", help="the cube's axes; also frame, tx and rx"
    )
    group.add_argument("--chirp", type=Path, metavar="FILE", help="the radar's settings, in TOML")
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


def sources_of(args: Namespace) -> tuple[DataFile, Sources]:
    data, flags = DataFile(args.file), vars(args)
    return data, gather(
        radar_in_flags(args),
        args.channels or (),
        data=None if is_capture(args.file) and "axes" in flags else data,
        calibration=flags.get("calibration"),
        settings=flags.get("chirp"),
        models=[] if flags.get("model") in (None, *METHODS) else [args.model],
    )


def snapshots_of(args: Namespace, data: DataFile, sources: Sources) -> tuple[SnapshotFile, Radar]:
    width = len(sources.first("positions") or ()) or None
    file = open_snapshots(data, width, args.variable, args.channel_axis, sources.picked)
    return file, merge(sources, Radar(width=file.width), f"ula{file.width}")


def frames_of(args: Namespace, data: DataFile, sources: Sources) -> tuple[FrameFile, Radar]:
    file = open_recording(data, sources, args.axes, args.variable)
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
    return Detector(
        radar.transmitters or 1,
        radar.channels,
        args.cfar_false_alarm,
        args.remove_static,
        nearest,
        radar.beat_offsets,
    )
