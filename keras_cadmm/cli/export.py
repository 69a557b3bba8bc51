"""`keras-cadmm export`"""

from __future__ import annotations

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm._files import check_writable
from keras_cadmm.cli import estimating
from keras_cadmm.cli.geometry import add_geometry, given_array, spaced
from keras_cadmm.export.c_sources import export_c
from keras_cadmm.inference.folder import KERAS_MODEL, read_model
from keras_cadmm.radar import read_calibration


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a shipped name or a model folder")
    parser.add_argument("--format", choices=("savedmodel", "c"), default="savedmodel")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="a model folder to add a version to, or a new folder for the C sources",
    )
    estimating.add_calibration(parser)
    estimating.add_conjugate(parser)
    estimating.add_false_alarm(parser)
    add_geometry(parser, "the model's. Its positions may come in another order or spacing")


def run(args: Namespace) -> None:
    stored = read_model(args.model)
    array = given_array(args) or spaced(args, stored.problem.array)
    gains = None if args.calibration is None else read_calibration(args.calibration)
    problem = stored.problem.adapted(array, gains, args.conjugate)
    if args.format == "c":
        export_c(args.out, problem, args.false_alarm)
        print(args.out)
        return
    check_writable(args.out)
    from keras_cadmm.export.saved_model import publish_model

    source = stored.path / KERAS_MODEL
    # The Keras model is for the positions that it was trained on.
    keeps_keras = source.exists() and array.positions == stored.problem.array.positions
    copy = (lambda path: shutil.copyfile(source, path)) if keeps_keras else None
    notes = {key: value for key, value in stored.record.items() if key in ("training", "scores")}
    print(publish_model(args.out, problem, notes, copy, args.false_alarm))
