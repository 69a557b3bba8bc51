"""`keras-cadmm simulate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm._simulated import Content, write_simulated
from keras_cadmm._values import numbers
from keras_cadmm.cli import output_file
from keras_cadmm.cli.frame_flags import add_offsets, add_settings
from keras_cadmm.cli.geometry import add_geometry, array_of
from keras_cadmm.cli.shared_flags import refuse_unused
from keras_cadmm.description.options import Options
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.evaluation.scenes import TEST_SEED, ArrayErrors, Scenes, simulate
from keras_cadmm.files.labelled import labelled_npz
from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.opening import is_capture
from keras_cadmm.radar.simulation.example import example_files

ERROR_FLAGS = ("--gain-error-db", "--phase-error-deg")
SCENE_FLAGS = ("--snr", "--scenes", "--targets", "--seed", *ERROR_FLAGS)
_FASTEST_M_PER_S = 70


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=output_file,
        required=True,
        metavar="FILE",
        help="the file to write: a board's capture as .bin, or labelled snapshots as .npz",
    )
    add_geometry(parser, "it is sla30, the paper's sparse array")
    add_scenes(parser, "15")
    group = parser.add_argument_group(
        "a capture", "Without --chirp, a .cfg settings file is written next to the capture."
    )
    add_settings(group)
    add_offsets(group)
    group.add_argument(
        "--frames", type=int, default=20, help="number of frames to write (default: %(default)s)"
    )
    group.add_argument(
        "--street",
        action="store_true",
        help="simulate a drive past walls, poles and cars, and not five reflectors",
    )
    group.add_argument(
        "--speed",
        type=float,
        metavar="M_PER_S",
        help="the radar's speed along the --street, with two cars that drive the same way "
        "(default: so slow that no speed folds)",
    )


def add_scenes(parser: ArgumentParser, snr_db: str) -> None:
    group = parser.add_argument_group("simulated scenes")
    group.add_argument(
        "--snr",
        default=snr_db,
        metavar="DB",
        help="SNR of one channel in dB, or several between commas (default: %(default)s)",
    )
    group.add_argument(
        "--scenes",
        type=int,
        default=1000,
        help="number of scenes at each SNR (default: %(default)s)",
    )
    group.add_argument(
        "--targets",
        type=int,
        help="number of targets in every scene (default: at random, from 1 up to 8)",
    )
    group.add_argument(
        "--seed",
        type=int,
        default=TEST_SEED,
        help="seed of the random numbers (default: %(default)s)",
    )
    add_array_errors(parser)


def add_array_errors(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "array errors", "Random errors of the channels, drawn anew for each scene."
    )
    group.add_argument(
        "--gain-error-db",
        type=float,
        default=0.0,
        metavar="DB",
        help="standard deviation of each channel's gain (default: 0)",
    )
    group.add_argument(
        "--phase-error-deg",
        type=float,
        default=0.0,
        metavar="DEG",
        help="standard deviation of each channel's phase (default: 0)",
    )


def array_errors(args: Namespace) -> ArrayErrors:
    return ArrayErrors(args.gain_error_db, args.phase_error_deg)


def simulated(args: Namespace, array: Array) -> dict[float, Scenes]:
    targets = None if args.targets is None else (args.targets, args.targets)
    return {
        snr_db: simulate(
            array, args.scenes, snr_db, args.seed, targets=targets, errors=array_errors(args)
        )
        for snr_db in numbers("snr", args.snr)
    }


def run(args: Namespace) -> None:
    files = _capture(args) if is_capture(args.out) else _snapshots(args)
    write_simulated(files)
    print(*files, sep="\n")


def _snapshots(args: Namespace) -> dict[Path, Content]:
    if args.out.suffix != ".npz":
        raise InputError(f"--out: expected a name that ends in .npz or .bin, got {args.out}")
    settings = ["--chirp", "--settings", "--capture", "--subframe", "--doppler-offsets"]
    refuse_unused(args, [*settings, "--frames", "--street", "--speed"], "on snapshots")
    array = array_of(args, "sla30")
    content = labelled_npz(array, simulated(args, array))
    return {args.out: lambda: [content]}


def _capture(args: Namespace) -> dict[Path, Content]:
    refuse_unused(args, set(SCENE_FLAGS) - {"--seed"}, "on a capture, whose scene is fixed")
    frames, seed = check_integer("--frames", args.frames, 1), check_integer("--seed", args.seed, 0)
    if args.chirp is None:
        refuse_unused(args, ["--tx-order", "--capture", "--subframe"], "without --chirp")
    if not args.street:
        refuse_unused(args, ["--speed"], "without --street")
    if args.speed is not None and not 0 <= args.speed <= _FASTEST_M_PER_S:
        raise InputError(f"--speed: expected 0 to {_FASTEST_M_PER_S} m/s, got {args.speed:g}")
    options = Options.among(vars(args))
    return example_files(options, args.out, frames, seed, args.street, args.speed)
