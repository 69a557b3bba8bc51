"""`keras-cadmm estimate`"""

import logging
from argparse import ArgumentParser, Namespace

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import shared_flags
from keras_cadmm.cli.output import RowWriter, target_columns
from keras_cadmm.cli.recordings import snapshots_of
from keras_cadmm.errors import check_integer
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import Targets

_STRONGEST = 100  # a tenth of the snapshots, up to this many, count as the strong ones
_BAD_FIT = 0.15

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser)
    shared_flags.add_estimator(parser)
    parser.add_argument("--count", type=int, help="the number of targets, if it is known")
    parser.add_argument("--noise-variance", type=float, help="of one channel, if it is known")
    parser.add_argument(
        "--plot-snapshot", type=int, default=0, metavar="INDEX", help="the one to draw (0)"
    )


def run(args: Namespace) -> None:
    if args.count is not None:
        shared_flags.refuse_unused(args, ["--false-alarm"], "with --count")
    file, radar = snapshots_of(args)
    check_integer("--plot-snapshot", args.plot_snapshot, 0, len(file) - 1)
    estimator = shared_flags.open_estimator(args, radar)
    writer, bar = RowWriter(args.format), ProgressBar(len(file), "snapshots")
    strongest = np.empty((0, 2))  # rows of (power, unexplained)
    done = invalid = 0
    for block in file.blocks():
        y = block[:, args.channels] if args.channels else block
        targets = estimator.estimate(
            y, args.false_alarm, count=args.count, noise_variance=args.noise_variance
        )
        row, columns = target_columns(targets)
        writer.write({"snapshot": done + row} | columns)
        if args.plot is not None and 0 <= (index := args.plot_snapshot - done) < len(y):
            _plot(args, estimator, y[index], targets[index])

        rows = np.column_stack([np.abs(y).mean(-1, dtype=float), targets.unexplained])
        strongest = np.concatenate([strongest, rows[targets.valid]])
        strongest = strongest[np.argsort(-strongest[:, 0])[: min(len(file) // 10 + 1, _STRONGEST)]]
        done, invalid = done + len(y), invalid + int((~targets.valid).sum())
        if len(y) < len(file):
            bar.update(done)
    bar.close()
    writer.close()
    if invalid:
        logger.warning("%d of %d snapshots hold NaN or Inf, and have no targets.", invalid, done)
    shared_flags.warn_if_fit_is_bad(strongest[:, 1], _BAD_FIT)


def _plot(args: Namespace, estimator: Estimator, y: np.ndarray, targets: Targets) -> None:
    from keras_cadmm._figures import save
    from keras_cadmm.inference.plots import spectrum_figure

    save(spectrum_figure(estimator, y, targets), args.plot)
