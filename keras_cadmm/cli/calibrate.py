"""`keras-cadmm calibrate`"""

import logging
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm.cli import shared_flags
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.cli.recordings import snapshots_of
from keras_cadmm.errors import InputError
from keras_cadmm.radar import calibrate
from keras_cadmm.radar.calibration_file import write_radar
from keras_cadmm.radar.description import Calibration

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser)
    parser.add_argument(
        "--angle", type=float, required=True, metavar="DEG", help="the reflector's, from broadside"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .json file")


def run(args: Namespace) -> None:
    file, radar = snapshots_of(args)
    if args.out.exists() and args.out.samefile(args.file):
        raise InputError(f"--out: expected another file than the snapshots, got {args.out}")
    y = np.concatenate([block[:, args.channels or slice(None)] for block in file.blocks()])
    gains = calibrate(y, radar.array, args.angle, conjugate=args.conjugate)
    write_radar(args.out, replace(radar, calibration=Calibration(gains, args.angle)))
    RowWriter("table").write(
        {
            "channel": np.array(radar.channels),
            "gain_db": 20 * np.log10(np.abs(gains)),
            "phase_deg": np.angle(gains, deg=True),
        }
    )
    logger.info("Wrote %s. Use it with --calibration.", args.out)
