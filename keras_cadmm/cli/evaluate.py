"""`keras-cadmm evaluate`"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from keras_cadmm._figures import save
from keras_cadmm._files import check_writable
from keras_cadmm._ledger import expect_output
from keras_cadmm._values import one_or_two
from keras_cadmm.cli.geometry import add_geometry, array_of
from keras_cadmm.cli.output import print_table
from keras_cadmm.cli.shared_flags import add_false_alarm, refuse_unused
from keras_cadmm.cli.simulate import SCENE_FLAGS, add_scenes, simulated
from keras_cadmm.description.options import model_name
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import read_labelled
from keras_cadmm.inference.estimator import METHODS, Estimator
from keras_cadmm.studies import report
from keras_cadmm.studies.plots import scores_figure

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "models",
        nargs="*",
        type=model_name,
        metavar="MODEL",
        help="shipped models, model folders, .keras files, or the classical methods "
        f"{', '.join(METHODS)} (default: the shipped model for the array, nomp and fft)",
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="score on this file of labelled snapshots, and not on simulated scenes",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("evaluation"),
        metavar="DIR",
        help="folder for scores.csv and scores.png (default: %(default)s)",
    )
    parser.add_argument(
        "--grid-size",
        metavar="N",
        help="number of bins of the classical methods' spectra, or NX,NZ on a planar array "
        "(default: the array's own). A model keeps its own grid",
    )
    add_false_alarm(parser, report.FALSE_ALARM)
    add_geometry(parser, "it comes from --data or from the first model, and is otherwise sla30")
    add_scenes(parser, "0,5,10,15,20,25,30,35")


def run(args: Namespace) -> None:
    table, picture = args.out / "scores.csv", args.out / "scores.png"
    expect_output(table, "out")
    expect_output(picture, "out")
    models = [model for model in args.models if model not in METHODS]
    if args.data is None:
        array = array_of(args, "sla30", models=models)
        by_snr = simulated(args, array)
    else:
        refuse_unused(args, SCENE_FLAGS, "with --data, whose scenes are not simulated")
        array = array_of(args, None, data := DataFile(args.data), models)
        by_snr = read_labelled(data, array).by_snr()
    if args.models and models == args.models:
        refuse_unused(args, ["--grid-size"], "without a classical method")
    grid_size = None if args.grid_size is None else one_or_two("grid_size", args.grid_size, int)
    estimators = [
        Estimator.for_array(array, method=model, grid_size=model and grid_size)
        if model in (None, *METHODS)
        else Estimator.load(model, array=array)
        for model in args.models or (None, "nomp", "fft")
    ]
    check_writable(args.out)
    rows = []
    for estimator in estimators:
        logger.info("Scoring %s.", estimator.name)
        rows += report.score(estimator.name, estimator, by_snr, args.false_alarm)
    report.write_csv(table, rows)
    save(scores_figure(rows), picture)

    cells = [
        [str(row["method"]), f"{row['snr_db']:g}"]
        + [f"{row[name]:.3f} +-{row[name + '_ci95']:.3f}" for name in report.METRICS]
        + [f"{row['bound_deg']:.3f}"]
        for row in rows
    ]
    print_table(["method", "snr_db", *report.METRICS, "bound_deg"], cells)
    logger.info("Wrote scores.csv and scores.png in %s.", args.out)
