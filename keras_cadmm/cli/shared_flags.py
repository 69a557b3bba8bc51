"""From the flags and a file's width to an estimator, for the verbs that read radar data."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from keras_cadmm.cli.geometry import add_geometry, given_array, indices, spaced
from keras_cadmm.cli.output import FORMATS
from keras_cadmm.errors import InputError
from keras_cadmm.files.labelled import stored_array
from keras_cadmm.files.snapshots import SnapshotFile, open_snapshots
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.backends import BACKENDS
from keras_cadmm.inference.estimator import METHODS, Estimator
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM, thresholds
from keras_cadmm.radar.calibration import read_calibration

logger = logging.getLogger(__name__)


def add_input(parser: ArgumentParser, *, snapshots: bool = True) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    add_geometry(parser, "the model's, or else a uniform array of the file's width")
    group = parser.add_argument_group("file")
    group.add_argument("--channels", type=indices, metavar="0:10", help="take these, as 0,2,5 too")
    group.add_argument("--variable", metavar="NAME", help="the samples' variable, or REAL,IMAG")
    if snapshots:
        group.add_argument("--channel-axis", type=int, metavar="AXIS", help="counted from 0")
    add_conjugate(parser)


def add_conjugate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--conjugate", action="store_true", help="the data have the opposite sign convention"
    )


def add_false_alarm(parser: ArgumentParser, default: float = DEFAULT_FALSE_ALARM) -> None:
    parser.add_argument(
        "--false-alarm",
        type=float,
        default=default,
        metavar="RATE",
        help="false targets to expect in a snapshot (%(default)s)",
    )


def add_calibration(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--calibration", type=Path, metavar="FILE", help="from `calibrate`, or a complex vector"
    )


def add_estimator(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        metavar="NAME|DIR",
        help=f"a shipped model, a model folder, or one of {', '.join(METHODS)}",
    )
    add_calibration(parser)
    add_false_alarm(parser)
    parser.add_argument("--backend", choices=BACKENDS, default="auto")
    parser.add_argument("--threads", type=int, help="by default all cores")
    parser.add_argument("--format", choices=FORMATS, default="table")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a picture as well")


def known_array(args: Namespace) -> LinearArray | None:
    """The geometry from the flags, or else the model, or else a file from `simulate`."""
    if array := given_array(args):
        return array
    if getattr(args, "model", None) not in (None, *METHODS):
        return spaced(args, read_model(args.model).model.array)
    stored = stored_array(args.file)
    return stored and spaced(args, stored)


def open_input(args: Namespace) -> tuple[SnapshotFile, LinearArray]:
    """The file of snapshots, and the geometry of the channels that are taken from it."""
    array = known_array(args)
    width = array.size if array else None
    file = open_snapshots(args.file, width, args.variable, args.channel_axis, args.channels or ())
    return file, array_of_channels(args, array, file.width)


def array_of_channels(args: Namespace, array: LinearArray | None, width: int) -> LinearArray:
    """With --channels, a geometry may describe those channels, or all of the file's."""
    picked = args.channels or range(width)
    if max(picked) >= width:
        raise InputError(f"--channels: expected channels below {width}, got {max(picked)}")
    if array is None:
        array = spaced(args, LinearArray.named(f"ula{width}"))
        logger.warning(
            "No geometry given: taking the file for a uniform array of %d elements, "
            "%g wavelengths apart.",
            *(width, array.spacing),
        )
    elif array.size == len(picked):
        return array
    if array.size != width:
        raise InputError(f"{args.file}: expected {array.size} channels, got {len(picked)}")
    return LinearArray([array.positions[channel] for channel in picked], array.spacing)


def open_estimator(args: Namespace, array: LinearArray, width: int) -> Estimator:
    """Every flag is checked here, before any result is printed."""
    thresholds(array, args.false_alarm)
    if args.plot is not None:
        from keras_cadmm._figures import check_picture_path

        check_picture_path(args.plot)
    gains = None if args.calibration is None else read_calibration(args.calibration)
    if gains is not None and args.channels and len(gains) == width:
        gains = gains[args.channels]
    options = {"calibration": gains, "conjugate": args.conjugate}
    if args.model in (None, *METHODS):
        found = Estimator.for_array(array, args.backend, args.threads, method=args.model, **options)
    else:
        found = Estimator.load(args.model, args.backend, args.threads, array=array, **options)
    if array.field_of_view_deg < 89:
        logger.warning(
            "This array is unambiguous only within +-%.1f degrees. Other targets fold into that.",
            array.field_of_view_deg,
        )
    return found


def warn_if_fit_is_bad(unexplained: np.ndarray, limit: float) -> None:
    """`unexplained` is that of the strong snapshots."""
    if len(unexplained) and (share := np.median(unexplained)) > limit:
        logger.warning(
            "The targets leave %.0f%% of the strong snapshots' energy unexplained. Unless that is "
            "noise, check the channel order and the positions, the calibration (--calibration), "
            "and motion between the transmitters (--transmitters, in `points`).",
            100 * share,
        )
