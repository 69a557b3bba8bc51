"""`keras-cadmm calibrate`"""

import logging
from argparse import ArgumentParser, Namespace

import numpy as np

from keras_cadmm.cli import frame_flags, output_file, shared_flags
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.description.options import Options
from keras_cadmm.radar import write_calibration
from keras_cadmm.radar.snapshots import calibrate_files

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, frames=True)
    way = parser.add_mutually_exclusive_group(required=True)
    way.add_argument(
        "--angle",
        dest="angle_deg",
        type=float,
        metavar="DEG",
        help="calibrate on one reflector at this azimuth. 0 is straight ahead",
    )
    way.add_argument(
        "--self",
        action="store_true",
        help="calibrate without a reflector, on the single targets of an ordinary recording",
    )
    parser.add_argument(
        "--elevation",
        dest="elevation_deg",
        type=float,
        metavar="DEG",
        help="the reflector's elevation (default: 0)",
    )
    parser.add_argument(
        "--out",
        type=output_file,
        required=True,
        metavar="FILE",
        help="write the gains to this .json file",
    )
    parser.add_argument(
        "--calibration",
        metavar="FILE",
        help="with --self: the gains to start from, such as the signs of inverted channels",
    )
    frame_flags.add_frames(parser)


def run(args: Namespace) -> None:
    if args.self:
        shared_flags.refuse_unused(args, ["--elevation"], "with --self")
    else:
        shared_flags.refuse_unused(args, ["--calibration"], "with --angle")
    radar = calibrate_files(
        args.files,
        Options.among(vars(args)),
        (args.angle_deg, args.elevation_deg),
        frame_flags.frame_keywords(args),
        axes=args.axes,
        variable=args.variable,
        channel_axis=args.channel_axis,
    )
    write_calibration(args.out, radar)
    gains = np.asarray(radar.gains)
    RowWriter("table").write(
        {
            "channel": np.array(radar.channels),
            "gain_db": 20 * np.log10(np.abs(gains)),
            "phase_deg": np.angle(gains, deg=True),
        }
    )
    logger.info(
        "Wrote %s. The remaining array error is %.2f%%. Use the file with --calibration.",
        *(args.out, 100 * (radar.array_error or 0)),
    )
