"""`keras-cadmm info`"""

from argparse import ArgumentParser, Namespace

import numpy as np

from keras_cadmm.cli import frame_flags, parse, shared_flags
from keras_cadmm.cli.output import print_table
from keras_cadmm.description.options import Options
from keras_cadmm.description.settings import is_settings_file
from keras_cadmm.errors import InputError, naming_flags
from keras_cadmm.inference.folder import read_model
from keras_cadmm.model_folder import shipped_names
from keras_cadmm.radar.overview import overview


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True, settings=True)
    shared_flags.add_calibration(parser)
    frame_flags.add_shape(parser)
    parser.add_argument("--models", action="store_true", help="list the shipped models instead")


def run(args: Namespace) -> None:
    if args.models:
        _list_models(args)
        return
    settings = [path for path in args.files if is_settings_file(path)]
    if len(settings) + (args.chirp is not None) > 1:
        raise InputError("Several settings files were given. Give only one settings file.")
    options = Options.among(vars(args) | {"chirp": args.chirp or next(iter(settings), None)})
    files = [path for path in args.files if path not in settings]
    with naming_flags(parse(["points", "-"]).flags | args.flags):  # a notice may name those
        sections = overview(files, options, args.axes, args.variable)
    facts = [fact for section in sections for fact in section.facts if fact.origin]
    names = max((len(fact.name) for fact in facts), default=0)
    values = min(max((len(fact.value) for fact in facts), default=0), 40)
    for number, (title, facts, drawing) in enumerate(sections):
        print("\n" * bool(number) + title)
        for name, value, origin in facts:
            print(f"  {name:{names}}  {value:{values}}  {origin and f'from {origin}'}".rstrip())
        if drawing:
            print(
                "\n The antennas, seen from behind the radar. TX and RX each have their own "
                "origin.\n"
            )
            print(*(f"    {line}".rstrip() for line in drawing), sep="\n")


def _list_models(args: Namespace) -> None:
    if args.files:
        raise InputError("--models: lists the shipped models, and takes no file")
    others = [flag for flag in args.flags.values() if flag not in ("--models", "--verbose")]
    shared_flags.refuse_unused(args, others, "with --models")
    rows = []
    for name in shipped_names():
        stored = read_model(name)
        grid = " x ".join(map(str, np.atleast_1d(stored.record["grid_size"])))
        rows.append([name, str(stored.model.array.size), str(stored.record["layers"]), grid])
    print_table(["model", "channels", "layers", "grid"], rows)
