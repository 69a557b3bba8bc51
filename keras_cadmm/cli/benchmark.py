"""`keras-cadmm benchmark`"""

import importlib
import platform
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.cli import output_file
from keras_cadmm.cli.output import print_table
from keras_cadmm.cli.shared_flags import refuse_unused
from keras_cadmm.errors import InputError, check_choice, check_integer
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.kernel.binding import instruction_sets
from keras_cadmm.model_folder import locate
from keras_cadmm.radar import open_frames
from keras_cadmm.studies.benchmark.timing import Setup

# Each part's module, which is imported only if the part is asked for.
_PARTS = {
    "compare": "methods",
    "threads": "kernel",
    "start": "starts",
    "grid": "kernel",
    "size": "kernel",
    "live": "live",
    "frames": "frames",
    "served": "served",
    "text": "text",
    "data": "training_data",
    "networks": "methods",
    "boards": "boards",
    "crowded": "crowded",
    "planar": "planar",
    "faults": "faults",
    "advice": "advice",
    "images": "images",
    "driving": "driving",
    "joint": "joint",
    "missing": "missing",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        default="cadmm-sla30",
        metavar="NAME|DIR",
        help="the model to time (default: %(default)s)",
    )
    parser.add_argument(
        "--parts",
        default="compare,threads",
        help=f"the benchmarks to run, between commas: {', '.join(_PARTS)}; or all (default: "
        "%(default)s)",
    )
    parser.add_argument(
        "--batch",
        type=int,
        default=4096,
        help="number of snapshots in one call (default: %(default)s)",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        default=7,
        help="how often each method is timed (default: %(default)s)",
    )
    parser.add_argument(
        "--plot",
        type=output_file,
        metavar="FILE",
        help="draw the results of the part crowded, faults or joint, whichever comes first in "
        "this list",
    )
    parser.add_argument(
        "--beside",
        action="append",
        default=[],
        metavar="DIR",
        help="another model folder for the part served to time. It may be given several times",
    )
    parser.add_argument(
        "--frame",
        type=Path,
        metavar="FILE",
        help="a real frame from 2 transmitters and 4 receivers, for the part live to time",
    )


def run(args: Namespace) -> None:
    names = _PARTS if args.parts.lower() == "all" else args.parts.split(",")
    parts = [check_choice("--parts", name, _PARTS) for name in names]
    if (
        drawn := next((part for part in ("crowded", "faults", "joint") if part in parts), None)
    ) is None:
        refuse_unused(args, ["--plot"], "without the part crowded, faults or joint")
    if "served" not in parts:
        refuse_unused(args, ["--beside"], "without the part served")
    if "live" not in parts:
        refuse_unused(args, ["--frame"], "without the part live")
    batch, rounds = (
        check_integer("--batch", args.batch, 1),
        check_integer("--rounds", args.rounds, 1),
    )
    beside = tuple(map(locate, args.beside))
    frame = None if args.frame is None else _first_frame(args.frame)
    setup = Setup(read_model(args.model).model, batch, rounds, args.plot, beside, frame)
    if setup.model.array.axes != 1:
        raise InputError(
            f"--model: {args.model} is for a planar array, and these benchmarks need a linear "
            "array's model. For planar arrays, give --parts planar."
        )
    setup.estimator()  # refuses a model that the kernel cannot run
    print(
        f"{args.model}, {usable_cores()} {platform.machine()} cores with {instruction_sets()[-1]}"
    )
    for part in parts:
        module = importlib.import_module(f"keras_cadmm.studies.benchmark.{_PARTS[part]}")
        result = getattr(module, part)(setup if part == drawn else replace(setup, plot=None))
        for table in result if isinstance(result, list) else [result]:
            print(f"\n{table.title}")
            print_table(table.header, table.rows)


def _first_frame(path: Path) -> np.ndarray:
    frame = np.ascontiguousarray(next(iter(open_frames(path))), np.complex64)
    if frame.shape[1] != 8:
        raise InputError(
            "--frame: expected the 8 channels of 2 transmitters and 4 receivers, got "
            f"{frame.shape[1]}"
        )
    return frame
