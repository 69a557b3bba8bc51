"""The flags that several verbs have."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from keras_cadmm.cli import output_file
from keras_cadmm.cli.geometry import add_geometry
from keras_cadmm.cli.output import FORMATS
from keras_cadmm.errors import InputError, check_choice
from keras_cadmm.inference.backends import BACKENDS
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.inference.request import DEFAULT_EFFORT, MAX_EFFORT
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM

_SNAPSHOTS = (
    "a file of complex snapshots, one in each row: .npy, .npz, .mat, .h5, .csv, .sigmf-meta, "
    ".cf32 or .wav; one such file for each receiver; or - for standard input"
)
_FRAMES = (
    "raw frames: a .bin capture, or all its parts; a pcap file of a DCA1000; cubes in .npy, .npz, "
    ".mat or .h5 files; or - for standard input"
)
_SETTINGS = "the radar's settings file, alone or together with the frames"


def add_input(
    parser: ArgumentParser,
    *,
    snapshots: bool = True,
    frames: bool = False,
    settings: bool = False,
) -> None:
    text = ". Or ".join([_SNAPSHOTS] * snapshots + [_FRAMES] * frames + [_SETTINGS] * settings)
    nargs = "*" if settings else "+"
    parser.add_argument("files", type=Path, nargs=nargs, metavar="FILE", help=text)
    add_geometry(
        parser,
        "it comes from the data file, the calibration or the model. If none of them has one, a "
        "uniform linear array is assumed",
        arbitrary=True,
    )
    group = parser.add_argument_group("file")
    group.add_argument(
        "--channels",
        metavar="0:10",
        help="use only these channels, counted from 0. A range leaves out its end, so 0:4 is "
        "0,1,2,3",
    )
    group.add_argument(
        "--variable",
        metavar="NAME",
        help="name of the variable that holds the samples, or two names as REAL,IMAG (default: "
        "the only one that fits)",
    )
    if snapshots:
        group.add_argument(
            "--channel-axis",
            type=int,
            metavar="AXIS",
            help="the axis that holds the channels, counted from 0 (default: the only one that "
            "fits). In raw I/Q, 0 means that each channel is whole before the next begins",
        )
    add_conjugate(parser)


def add_conjugate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--conjugate",
        action="store_true",
        help="the data have the opposite sign convention. Give this if all angles come out "
        "mirrored",
    )


def add_false_alarm(parser: ArgumentParser, default: float = DEFAULT_FALSE_ALARM) -> None:
    parser.add_argument(
        "--false-alarm",
        type=float,
        default=default,
        metavar="RATE",
        help="expected number of false targets in a snapshot of pure noise (default: %(default)s)",
    )


def add_policy(parser: ArgumentParser, min_count: int = 0) -> None:
    add_false_alarm(parser)
    parser.add_argument(
        "--min-count",
        type=int,
        default=min_count,
        metavar="N",
        help="smallest number of targets in a snapshot. Use 1 if each snapshot is a detected "
        "cell (default: %(default)s)",
    )
    parser.add_argument(
        "--effort",
        type=int,
        metavar="N",
        help=f"how widely to search where the first fit is poor, from 0 to {MAX_EFFORT} (default: "
        f"{DEFAULT_EFFORT}, and 0 for dense points)",
    )
    parser.add_argument(
        "--array-error",
        type=float,
        metavar="SHARE",
        help="share of a single echo's power that the array's own errors leave unexplained, for "
        "example 0.05 on an uncalibrated board",
    )


def add_calibration(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--calibration",
        metavar="FILE",
        help="channel gains: a file from `calibrate`, a file of complex gains (FILE or "
        "FILE:VARIABLE), signs such as 1,-1,-1,1, or TI's .cfg file",
    )


def add_estimator(
    parser: ArgumentParser, min_count: int = 0, formats: Sequence[str] = FORMATS
) -> None:
    parser.add_argument(
        "--model",
        metavar="NAME|DIR",
        help="a shipped model, a model folder, a .keras file, or one of the classical methods "
        f"{', '.join(METHODS)} (default: the shipped model for the array)",
    )
    add_calibration(parser)
    add_policy(parser, min_count)
    parser.add_argument(
        "--backend",
        choices=BACKENDS,
        default="auto",
        type=str.lower,
        help="what computes the results. auto uses the fast C kernel wherever it can (default: "
        "%(default)s)",
    )
    parser.add_argument("--threads", type=int, help="number of threads (default: all cores)")
    parser.add_argument(
        "--format",
        choices=formats,
        default="table",
        type=str.lower,
        help="output format (default: the ending of --out, else %(default)s)",
    )
    parser.add_argument(
        "--out",
        type=output_file,
        dest="rows_file",
        metavar="FILE",
        help="write the results to this file, and not to standard output",
    )
    parser.set_defaults(formats=formats)
    parser.add_argument(
        "--plot",
        type=output_file,
        metavar="FILE",
        help="also draw a picture: .png, .pdf, .svg or .jpg",
    )


def settle_output(args: Namespace) -> None:
    if args.plot is None:
        refuse_unused(args, ("--plot-snapshot", "--plot-frame"), "without --plot")
    if (path := args.rows_file) is None:
        return
    if "--format" not in args.given and (suffix := path.suffix[1:].lower()) != "txt":
        args.format = check_choice("--out: without --format, its ending", suffix, args.formats)


def refuse_unused(args: Namespace, flags: Iterable[str], reason: str) -> None:
    """A flag is used or refused, never ignored."""
    if unused := sorted(args.given.intersection(flags)):
        raise InputError(f"{', '.join(unused)}: would have no effect {reason}")
