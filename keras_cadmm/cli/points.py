"""`keras-cadmm points`"""

import sys
from argparse import ArgumentParser, Namespace

from keras_cadmm._values import rising_slice
from keras_cadmm.cli import frame_flags, shared_flags
from keras_cadmm.cli.output import FORMATS, RowWriter
from keras_cadmm.cli.walk import open_recording, pictures_for, watched
from keras_cadmm.errors import InputError
from keras_cadmm.radar.products.ply import PlyWriter
from keras_cadmm.radar.recording import frame_numbers

_VIEWING = ("field_of_view", "mount", "dense")
_FITTING = ("unfold_doppler", "false_alarm", "min_count", "effort", "backend", "threads")


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True)
    shared_flags.add_estimator(parser, min_count=1, formats=(*FORMATS, "ply"))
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
        help="the radar's place in metres, and its turn in degrees: to the right, upwards, and "
        "clockwise from behind. It changes x_m, y_m and z_m",
    )


def run(args: Namespace) -> None:
    shared_flags.settle_output(args)
    args.frames = rising_slice("frames", args.frames)
    recording = open_recording(args)
    if args.format == "ply" and recording.radar.chirp is None:
        raise InputError("--format ply: expected --chirp, to give the points in metres, got none")
    fitting = {name: getattr(args, name) for name in (*_VIEWING, *_FITTING)}
    found = recording.points(**frame_flags.frame_keywords(args), **fitting)
    numbers = frame_numbers(recording, args.frames)
    pictures = pictures_for(args, numbers)
    writer = PlyWriter(sys.stdout) if args.format == "ply" else RowWriter(args.format)
    for points in watched(found, numbers, pictures):
        writer.write(points.columns)
        if numbers is None:
            sys.stdout.flush()  # the reader of a live source waits for each frame
    writer.close()
    if pictures is not None:
        pictures.close()
