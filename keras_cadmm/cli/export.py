"""`keras-cadmm export`"""

import logging
import shutil
from argparse import ArgumentParser, Namespace

from keras_cadmm._files import check_writable
from keras_cadmm._ledger import finish_output
from keras_cadmm.cli import output_file, shared_flags
from keras_cadmm.cli.allocator import collect_garbage_rarely
from keras_cadmm.cli.geometry import add_geometry
from keras_cadmm.description.merging import merge
from keras_cadmm.description.models import model_for, say_if_offsets_are_unused
from keras_cadmm.description.options import Options
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError
from keras_cadmm.export.c_sources import export_c
from keras_cadmm.export.runtime_files import WRITERS, export_file
from keras_cadmm.inference.folder import check_geometry, read_model
from keras_cadmm.inference.request import check_policy

_FIT_FLAGS = ("--start", "--false-alarm", "--min-count", "--effort", "--array-error")

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a shipped model, a model folder or a .keras file"
    )
    parser.add_argument(
        "--format",
        choices=("savedmodel", "c", *WRITERS),
        default="savedmodel",
        type=str.lower,
        help="savedmodel for TF Serving, c for C sources, or onnx or litert for one file that "
        "gives the spectrum (default: %(default)s)",
    )
    parser.add_argument(
        "--out",
        type=output_file,
        required=True,
        metavar="DIR|FILE",
        help="a model folder to add a version to, a new folder for the C sources, or the ONNX or "
        "LiteRT file",
    )
    parser.add_argument(
        "--start",
        metavar="MODEL",
        help="a smaller network that gives the fit its starting points, which makes the target "
        "lists faster, for example fit-sla30. The first MODEL then only gives the spectra",
    )
    shared_flags.add_calibration(parser)
    shared_flags.add_conjugate(parser)
    shared_flags.add_policy(parser)
    add_geometry(
        parser,
        "it is the model's. You may give its positions in another order, or with another spacing",
    )


def run(args: Namespace) -> None:
    collect_garbage_rarely()
    if args.format in WRITERS:
        reason = f"with --format {args.format}, whose file gives spectra and no targets"
        shared_flags.refuse_unused(args, _FIT_FLAGS, reason)
    else:
        finish_output(args.out)  # a folder, whose writer accounts for what it adds
    sources = gather(Options.among(vars(args) | {"model": None}), models=[args.model])
    radar = merge(sources)
    array, model = radar.array, model_for(radar, args.model)
    if radar.channels != tuple(range(radar.width)):
        logger.warning("The model takes a recording's channels %s, in this order.", radar.channels)
    policy = check_policy(array.max_targets, args.false_alarm, args.min_count, args.effort)
    say_if_offsets_are_unused(radar)
    if args.start is not None:
        if args.format == "c":
            raise InputError(
                "--start cannot be used with --format c, because the C sources hold only one "
                "network. Export the smaller model itself."
            )
        model = model.started_by(read_model(args.start).weights, "--start")
    if args.format in WRITERS:
        export_file(args.out, model, args.format)
        print(args.out)
        return
    if args.format == "c":
        export_c(args.out, model, policy)
        print(args.out)
        return
    check_geometry(args.out, array)
    check_writable(args.out)
    from keras_cadmm.export.saved_model import publish_model

    stored = read_model(args.model, array)
    source = stored.keras_file
    # The Keras model is for the positions that it was trained on.
    keeps_keras = source.exists() and array.positions == stored.model.array.positions
    copy = (lambda path: shutil.copyfile(source, path)) if keeps_keras else None
    notes = {key: value for key, value in stored.record.items() if key in ("training", "scores")}
    if sources.first("channels"):
        notes |= {"width": radar.width, "channels": radar.channels}
    print(publish_model(args.out, model, notes, copy, policy))
