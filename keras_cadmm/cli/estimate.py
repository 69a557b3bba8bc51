"""`keras-cadmm estimate`"""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import shared_flags
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.errors import check_integer
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.spectra import spectrum_file
from keras_cadmm.inference.estimator import Estimator, estimate_with_spectra
from keras_cadmm.inference.request import Policy, check_policy
from keras_cadmm.inference.targets import Targets, target_columns
from keras_cadmm.radar.instrument.models import estimator_for, say_if_offsets_are_unused
from keras_cadmm.radar.instrument.options import Options
from keras_cadmm.radar.instrument.sources import gather
from keras_cadmm.radar.snapshots import Snapshots

_MANY_EMPTY = 0.2

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser)
    shared_flags.add_estimator(parser)
    parser.add_argument("--count", type=int, help="the number of targets, if it is known")
    parser.add_argument("--noise-variance", type=float, help="of one channel, if it is known")
    parser.add_argument(
        "--spectrum",
        type=Path,
        metavar="FILE",
        help="write each snapshot's spectrum as well: to .npy, or to .npz with the bins' angles",
    )
    parser.add_argument(
        "--plot-snapshot", type=int, default=0, metavar="INDEX", help="the one to draw (0)"
    )


def run(args: Namespace) -> None:
    shared_flags.settle_output(args)
    if args.count is not None:
        shared_flags.refuse_unused(args, ["--false-alarm", "--min-count"], "with --count")
    options, data = Options.among(vars(args)), DataFile(args.files[0])
    snapshots = Snapshots(
        data, options, gather(options, data=data), args.variable, args.channel_axis
    )
    check_integer("--plot-snapshot", args.plot_snapshot, 0, len(snapshots) - 1)
    radar = snapshots.radar
    policy = check_policy(radar.array, args.false_alarm, args.min_count, args.effort)
    if args.plot is not None:
        from keras_cadmm._figures import check_picture_path

        check_picture_path(args.plot)
    estimator = estimator_for(radar, options.model, args.backend, args.threads, args.effort)
    say_if_offsets_are_unused(radar)
    if args.spectrum is None:
        _list_targets(args, snapshots, estimator, policy, None)
        return
    with spectrum_file(args.spectrum, len(snapshots), radar.array, estimator.grid_size) as append:
        _list_targets(args, snapshots, estimator, policy, append)


def _list_targets(
    args: Namespace,
    snapshots: Snapshots,
    estimator: Estimator,
    policy: Policy,
    append: Callable[[np.ndarray], object] | None,
) -> None:
    known = asdict(policy) | {
        "count": args.count,
        "noise_variance": args.noise_variance,
        "array_error": snapshots.radar.array_error,
    }
    writer, bar = RowWriter(args.format), ProgressBar(len(snapshots), "snapshots")
    done = invalid = empty = 0
    for y in snapshots.blocks():
        targets = estimate_with_spectra(estimator, y, append, **known)
        row, columns = target_columns(targets)
        writer.write({"snapshot": done + row} | columns)
        if args.plot is not None and 0 <= (index := args.plot_snapshot - done) < len(y):
            _plot(args, estimator, y[index], targets[index])
        done, invalid = done + len(y), invalid + int((~targets.valid).sum())
        empty += int(((targets.count == 0) & (targets.unexplained > 0)).sum())
        if len(y) < len(snapshots):
            bar.update(done)
    bar.close()
    writer.close()
    if invalid:
        logger.warning("%d of %d snapshots hold NaN or Inf, and have no targets.", invalid, done)
    if empty > _MANY_EMPTY * done and args.count is None and not args.min_count:
        logger.warning(
            "%d of %d snapshots came back empty. If each is a detected cell, give --min-count 1; "
            "on a real board, --array-error or --calibration too.",
            *(empty, done),
        )
    snapshots.say_if_description_does_not_fit()


def _plot(args: Namespace, estimator: Estimator, y: np.ndarray, targets: Targets) -> None:
    from keras_cadmm._figures import save
    from keras_cadmm.inference.plots import spectrum_figure

    save(spectrum_figure(estimator, y, targets), args.plot)
