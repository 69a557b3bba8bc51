"""`keras-cadmm calibrate`"""

import logging
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm._files import is_one_of
from keras_cadmm.cli import recordings, shared_flags
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile
from keras_cadmm.radar.calibration import measuring as calibration
from keras_cadmm.radar.captures.opening import is_capture, looks_like_frames
from keras_cadmm.radar.cells.echoes import Strongest
from keras_cadmm.radar.instrument.calibration_file import write_radar
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import Sources

_LEAKAGE_BINS = 4  # left out unless --min-range-m says otherwise
_MOST_CELLS, _MOST_ECHOES = 1024, 65_536  # the strongest snapshots, for --self and --angle

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, frames=True)
    way = parser.add_mutually_exclusive_group(required=True)
    way.add_argument("--angle", type=float, metavar="DEG", help="a reflector's, from broadside")
    way.add_argument(
        "--self", action="store_true", help="use the lone targets of an ordinary recording"
    )
    parser.add_argument(
        "--elevation", type=float, default=0.0, metavar="DEG", help="the reflector's (0)"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .json file")
    parser.add_argument(
        "--calibration", metavar="FILE", help="with --self, gains to start from, such as signs"
    )
    recordings.add_frames(parser)


def run(args: Namespace) -> None:
    if args.angle is not None:
        shared_flags.refuse_unused(args, ["--calibration"], "with --angle")
        for flag, value in (("--angle", args.angle), ("--elevation", args.elevation)):
            if not abs(value) <= 90:
                raise InputError(f"{flag}: expected -90 to 90 degrees, got {value}")
    else:
        shared_flags.refuse_unused(args, ["--elevation"], "with --self")
    data, sources = recordings.sources_of(args)
    if is_one_of(args.out, args.files):
        raise InputError(f"--out: expected another file than the recording, got {args.out}")
    if (
        len(args.files) > 1
        or is_capture(data.path)
        or args.given.intersection(recordings.FRAME_FLAGS)
    ):
        shared_flags.refuse_unused(args, ["--channel-axis"], "on frames, whose axes --axes names")
        radar = _from_frames(args, data, sources)
    elif args.channel_axis is None and looks_like_frames(data, sources, args.variable):
        try:
            radar = _from_frames(args, data, sources)
        except calibration.NoEcho:
            logger.warning("As frames, the file has no strong cell. Taking it for snapshots.")
            radar = _from_snapshots(args, data, sources)
    else:
        radar = _from_snapshots(args, data, sources)
    write_radar(args.out, radar)
    gains = np.asarray(radar.gains)
    RowWriter("table").write(
        {
            "channel": np.array(radar.channels),
            "gain_db": 20 * np.log10(np.abs(gains)),
            "phase_deg": np.angle(gains, deg=True),
        }
    )
    if args.self:
        logger.warning(
            "A pointing offset remains: no recording shows a phase ramp across the array. "
            "Only a target at a known angle can."
        )
    elif radar.array.axes == 2 and "--elevation" not in args.given:
        logger.info("Taking the reflector to be level with the array. --elevation sets it.")
    logger.info(
        "Wrote %s, which leaves an array error of %.2f%%. Use it with --calibration.",
        *(args.out, 100 * (radar.array_error or 0)),
    )


def _direction(args: Namespace) -> calibration.Direction | None:
    return None if args.self else (args.angle, args.elevation)


def _from_frames(args: Namespace, data: DataFile, sources: Sources) -> Radar:
    file, radar = recordings.frames_of(args, data, sources)
    detector = replace(recordings.detector_of(args, file, radar), beat_offsets=None)
    if args.min_range_m is None:
        detector = replace(detector, min_range_bin=_LEAKAGE_BINS)
    return calibration.from_frames(file, radar, detector, _direction(args))


def _from_snapshots(args: Namespace, data: DataFile, sources: Sources) -> Radar:
    file, radar = recordings.snapshots_of(args, data, sources)
    kept = Strongest(_MOST_CELLS if args.self else _MOST_ECHOES, radar.array.size)
    for block in file.blocks():
        kept.add(block[:, radar.channels])
    return calibration.from_echoes(kept.echoes(), radar, _direction(args))
