"""`keras-cadmm simulate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm.cli.geometry import add_geometry, array_of, numbers
from keras_cadmm.errors import InputError
from keras_cadmm.evaluation.scenes import TEST_SEED, ArrayErrors, Scenes, simulate
from keras_cadmm.files.labelled import write_labelled
from keras_cadmm.geometry.array import Array

ERROR_FLAGS = ("--gain-error-db", "--phase-error-deg")
SCENE_FLAGS = ("--snr", "--scenes", "--targets", "--seed", *ERROR_FLAGS)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="an .npz file")
    add_geometry(parser, "sla30")
    add_scenes(parser, "15")


def add_scenes(parser: ArgumentParser, snr_db: str) -> None:
    group = parser.add_argument_group("simulated scenes")
    group.add_argument("--snr", type=numbers, default=snr_db, metavar="DB", help="(%(default)s)")
    group.add_argument("--scenes", type=int, default=1000, help="at each SNR (%(default)s)")
    group.add_argument("--targets", type=int, help="in every scene (at random, from 1 up to 8)")
    group.add_argument("--seed", type=int, default=TEST_SEED, help="(%(default)s)")
    add_array_errors(parser)


def add_array_errors(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("array errors", "Standard deviations, new in each scene.")
    group.add_argument("--gain-error-db", type=float, default=0.0, metavar="DB")
    group.add_argument("--phase-error-deg", type=float, default=0.0, metavar="DEG")


def array_errors(args: Namespace) -> ArrayErrors:
    return ArrayErrors(args.gain_error_db, args.phase_error_deg)


def simulated(args: Namespace, array: Array) -> dict[float, Scenes]:
    targets = None if args.targets is None else (args.targets, args.targets)
    return {
        snr_db: simulate(
            array, args.scenes, snr_db, args.seed, targets=targets, errors=array_errors(args)
        )
        for snr_db in args.snr
    }


def run(args: Namespace) -> None:
    if args.out.suffix != ".npz":
        raise InputError(f"--out: expected a name that ends in .npz, got {args.out}")
    array = array_of(args, "sla30")
    write_labelled(args.out, array, simulated(args, array))
    print(args.out)
