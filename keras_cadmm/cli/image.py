"""`keras-cadmm image`"""

from argparse import ArgumentParser, Namespace
from itertools import chain

from keras_cadmm._values import rising_slice
from keras_cadmm.cli import frame_flags, output_file, shared_flags
from keras_cadmm.cli.walk import open_recording, pictures_for, watched
from keras_cadmm.errors import InputError
from keras_cadmm.radar.products.image_file import check_image_path, check_room, write_images
from keras_cadmm.radar.products.imaging import METHODS
from keras_cadmm.radar.recording import frame_numbers

_IMAGING = ("method", "field_of_view", "unfold_doppler", "ego_velocity", "threads")


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True)
    parser.add_argument(
        "--method",
        choices=METHODS,
        type=str.lower,
        help="cadmm is the network. The others are classical methods to compare it with "
        "(default: cadmm, or fit for a measured or arbitrary array)",
    )
    parser.add_argument(
        "--model",
        metavar="NAME|DIR",
        help="a shipped model, a model folder or a .keras file (default: the shipped image model "
        "for the array)",
    )
    shared_flags.add_calibration(parser)
    parser.add_argument("--threads", type=int, help="number of threads (default: all cores)")
    parser.add_argument(
        "--out", type=output_file, metavar="FILE", help="write all images to this .npz or .h5 file"
    )
    parser.add_argument(
        "--plot",
        type=output_file,
        metavar="FILE",
        help="draw one image as .png, .pdf, .svg or .jpg, or an animation as .gif",
    )
    frame_flags.add_view(frame_flags.add_frames(parser))


def run(args: Namespace) -> None:
    if args.plot is None:
        shared_flags.refuse_unused(args, ["--plot-frame"], "without --plot")
        if args.out is None:
            raise InputError(
                "Please say where the images go: --out FILE.npz, --plot FILE.png, or both."
            )
    args.frames = rising_slice("frames", args.frames)
    recording = open_recording(args)
    keywords = frame_flags.frame_keywords(args) | {name: getattr(args, name) for name in _IMAGING}
    images = recording.images(**keywords)
    numbers = frame_numbers(recording, args.frames)
    count, pictures = None if numbers is None else len(numbers), pictures_for(args, numbers)
    if args.out is not None:
        check_image_path(args.out)
        if count is not None:
            check_room(args.out, count * (first := next(images)).power.nbytes)
            images = chain([first], images)
        write_images(args.out, watched(images, numbers, pictures), count)
    else:
        for _ in watched(images, numbers, pictures):
            if pictures is not None and pictures.is_done:
                break
    if pictures is not None:
        pictures.close()
    print(*(path for path in (args.out, args.plot) if path and path.exists()), sep="\n")
