"""`keras-cadmm points`"""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import fields

from keras_cadmm._progress import ProgressBar
from keras_cadmm._values import rising_slice
from keras_cadmm.cli import frame_flags, shared_flags
from keras_cadmm.cli.allocator import keep_freed_memory
from keras_cadmm.cli.output import FORMATS, RowWriter
from keras_cadmm.errors import InputError
from keras_cadmm.radar import Recording
from keras_cadmm.radar.instrument.options import Options
from keras_cadmm.radar.products.ply import PlyWriter
from keras_cadmm.radar.recording import frame_numbers

_DESCRIBING = (*(field.name for field in fields(Options)), "axes", "variable")
_VIEWING = ("field_of_view", "mount")
_FITTING = ("unfold_doppler", "false_alarm", "min_count", "effort", "backend", "threads")


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True)
    shared_flags.add_estimator(parser, min_count=1, formats=(*FORMATS, "ply"))
    group = frame_flags.add_frames(parser)
    group.add_argument(
        "--field-of-view",
        metavar="AZ[,EL]",
        help="list only the points within so many degrees to either side, in azimuth and elevation",
    )
    group.add_argument(
        "--mount",
        metavar="X,Y,Z,YAW,PITCH,ROLL",
        help="the radar's place in metres, and its turn in degrees: to the right, upwards, and "
        "clockwise from behind. It changes x_m, y_m and z_m",
    )
    group.add_argument(
        "--unfold-doppler",
        action="store_true",
        help="find a fast target's true speed from the phase between the transmitters",
    )
    group.add_argument(
        "--plot-frame", type=int, metavar="INDEX", help="the one to draw (the first)"
    )


def run(args: Namespace) -> None:
    shared_flags.settle_output(args)
    args.frames = rising_slice("frames", args.frames)
    recording = Recording(args.files, **{name: getattr(args, name) for name in _DESCRIBING})
    if args.format == "ply" and recording.radar.chirp is None:
        raise InputError("--format ply: expected --chirp, to give the points in metres, got none")
    fitting = {name: getattr(args, name) for name in (*_VIEWING, *_FITTING)}
    found = recording.points(**frame_flags.frame_keywords(args), **fitting)
    numbers, pictures = frame_numbers(recording, args.frames), None
    if args.plot is not None:
        from keras_cadmm.radar.products.pictures import Pictures  # Matplotlib is slow to import

        pictures = Pictures(args.plot, args.plot_frame, numbers)

    keep_freed_memory()
    writer = PlyWriter(sys.stdout) if args.format == "ply" else RowWriter(args.format)
    bar = ProgressBar(len(numbers or ()), "frames")
    for done, points in enumerate(found, 1):
        writer.write(points.columns)
        if numbers is None:
            sys.stdout.flush()  # the reader of a live source waits for each frame
        elif len(numbers) > 1:
            bar.update(done)
        if pictures is not None:
            pictures.add(points)
    bar.close()
    writer.close()
    if pictures is not None:
        pictures.close()
