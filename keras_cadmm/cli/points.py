"""`keras-cadmm points`"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from keras_cadmm._values import rising_slice
from keras_cadmm.cli import frame_flags, shared_flags
from keras_cadmm.cli.output import FORMATS, RowWriter
from keras_cadmm.cli.walk import open_recording, pictures_for, watched
from keras_cadmm.errors import InputError
from keras_cadmm.radar import Chirp, Points
from keras_cadmm.radar.products.bag import BagWriter
from keras_cadmm.radar.products.clouds import CloudWriter, PcdWriter, PlyWriter
from keras_cadmm.radar.recording import frame_numbers

_VIEWING = ("field_of_view", "mount", "dense", "ego_velocity")
_FITTING = ("unfold_doppler", "false_alarm", "min_count", "effort", "backend", "threads")
_CLOUDS = {"ply": PlyWriter, "pcd": PcdWriter}
_BINARY = ("pcd", "mcap")


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True)
    shared_flags.add_estimator(parser, min_count=1, formats=(*FORMATS, *_CLOUDS, "mcap"))
    group = frame_flags.add_frames(parser)
    group.add_argument(
        "--dense",
        action="store_true",
        help="list an extended target, such as a wall, in each of its range bins, and not only at "
        "its peaks",
    )
    frame_flags.add_view(group)
    group.add_argument(
        "--mount",
        metavar="X,Y,Z,YAW,PITCH,ROLL",
        help="where the radar is mounted: its position in metres (right, ahead, up), and its "
        "rotation in degrees (to the right, upwards, clockwise from behind). Changes only x_m, "
        "y_m, z_m and the axes of the radar's own velocity",
    )


def run(args: Namespace) -> None:
    shared_flags.settle_output(args)
    if args.format in _BINARY and sys.stdout.isatty():
        raise InputError(
            f"The format {args.format} is binary, and cannot be shown on a terminal. "
            f"Give --out NAME.{args.format}."
        )
    args.frames = rising_slice("frames", args.frames)
    recording = open_recording(args)
    write, close = _writer(args, recording.radar.chirp)
    fitting = {name: getattr(args, name) for name in (*_VIEWING, *_FITTING)}
    found = recording.points(**frame_flags.frame_keywords(args), **fitting)
    numbers = frame_numbers(recording, args.frames)
    pictures = pictures_for(args, numbers)
    for points in watched(found, numbers, pictures, has_rows=args.format in FORMATS):
        write(points)
    close()
    if pictures is not None:
        pictures.close()


def _writer(
    args: Namespace, chirp: Chirp | None
) -> tuple[Callable[[Points], None], Callable[[], None]]:
    """What writes a frame's points to standard output, and what ends the output."""
    writer: RowWriter | CloudWriter
    if args.format in FORMATS:
        writer = RowWriter(args.format)
    elif chirp is None:
        raise InputError(
            f"A .{args.format} file needs the points in metres. "
            "Give --chirp with the radar's settings file."
        )
    elif args.format in _CLOUDS:
        writer = _CLOUDS[args.format](sys.stdout.buffer)
    else:
        bag = BagWriter(sys.stdout.buffer, chirp, args.mount is not None)
        return bag.write, bag.close
    return lambda points: writer.write(points.columns), writer.close
