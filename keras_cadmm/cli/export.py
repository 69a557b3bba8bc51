"""`keras-cadmm export`"""

from __future__ import annotations

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm._files import check_writable
from keras_cadmm.cli import shared_flags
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
    shared_flags.add_calibration(parser)
    shared_flags.add_conjugate(parser)
    shared_flags.add_false_alarm(parser)
    add_geometry(parser, "the model's. Its positions may come in another order or spacing")


def run(args: Namespace) -> None:
    stored = read_model(args.model)
    array = given_array(args) or spaced(args, stored.model.array)
    gains = None if args.calibration is None else read_calibration(args.calibration)
    model = stored.model.adapted(array, gains, args.conjugate)
    if args.format == "c":
        export_c(args.out, model, args.false_alarm)
        print(args.out)
        return
    check_writable(args.out)
    from keras_cadmm.export.saved_model import publish_model

    source = stored.path / KERAS_MODEL
    # The Keras model is for the positions that it was trained on.
    keeps_keras = source.exists() and array.positions == stored.model.array.positions
    copy = (lambda path: shutil.copyfile(source, path)) if keeps_keras else None
    notes = {key: value for key, value in stored.record.items() if key in ("training", "scores")}
    print(publish_model(args.out, model, notes, copy, args.false_alarm))
