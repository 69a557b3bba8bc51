"""`keras-cadmm reproduce`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm._files import check_writable
from keras_cadmm.errors import check_choice
from keras_cadmm.studies.reproduction import results
from keras_cadmm.studies.reproduction.figures import draw_all


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the tables and figures. Tables that are already in it are kept "
        "(default: WORK/results, or WORK/quick)",
    )
    parser.add_argument(
        "--work",
        type=Path,
        default=Path("reproduction"),
        metavar="DIR",
        help="folder for checkpoints and TensorBoard's logs (default: %(default)s)",
    )
    parser.add_argument(
        "--arrays",
        default=",".join(results.ARRAYS),
        help="the arrays to train on, between commas (default: %(default)s)",
    )
    parser.add_argument(
        "--methods",
        default=",".join(results.OTHERS | results.NETWORKS),
        help=f"the methods to run, between commas: {', '.join(results.LABELS)} (default: all)",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="a quick trial, with two layers, four steps and 20 scenes",
    )


def run(args: Namespace) -> None:
    arrays = [check_choice("--arrays", name, results.ARRAYS) for name in args.arrays.split(",")]
    renamed = {old: new for new, old in results.RELEASED_NAMES.items()}
    names = (renamed.get(name, name) for name in args.methods.lower().split(","))
    methods = [check_choice("--methods", name, results.LABELS) for name in names]
    out = args.out or args.work / ("quick" if args.quick else "results")
    check_writable(out)
    reproduction = results.Reproduction(out, args.work, args.quick)
    for method in methods:
        for array in arrays:
            reproduction.run(array, method)
    draw_all(reproduction)
    print(out)
