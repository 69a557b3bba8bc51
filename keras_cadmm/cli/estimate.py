"""`keras-cadmm estimate`"""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from keras_cadmm._files import is_one_of
from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import shared_flags
from keras_cadmm.cli.output import RowWriter, target_columns
from keras_cadmm.cli.recordings import snapshots_of, sources_of
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.files.snapshots import SnapshotFile
from keras_cadmm.files.spectra import spectrum_file
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import Targets
from keras_cadmm.radar.cells.diagnosis import diagnose
from keras_cadmm.radar.cells.echoes import Strongest
from keras_cadmm.radar.instrument.description import Radar

_MANY_EMPTY = 0.2
_SPECTRA_AT_ONCE = 256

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
    file, radar = snapshots_of(args, *sources_of(args))
    check_integer("--plot-snapshot", args.plot_snapshot, 0, len(file) - 1)
    estimator = shared_flags.open_estimator(args, radar)
    shared_flags.say_if_offsets_are_unused(radar)
    if args.spectrum is None:
        _list_targets(args, file, radar, estimator, None)
        return
    if is_one_of(args.spectrum, args.files):
        raise InputError(f"--spectrum: expected another file than the input, got {args.spectrum}")
    with spectrum_file(args.spectrum, len(file), radar.array, estimator.grid_size) as append:
        _list_targets(args, file, radar, estimator, append)


def _list_targets(
    args: Namespace,
    file: SnapshotFile,
    radar: Radar,
    estimator: Estimator,
    append: Callable[[np.ndarray], object] | None,
) -> None:
    known = {
        "count": args.count,
        "noise_variance": args.noise_variance,
        "min_count": args.min_count,
        "effort": args.effort,
        "array_error": radar.array_error,
    }
    writer, bar = RowWriter(args.format), ProgressBar(len(file), "snapshots")
    strongest = Strongest(min(max(len(file) // 4, 16), 96), radar.array.size)
    done = invalid = empty = 0
    for block in file.blocks():
        y = block[:, args.channels] if args.channels else block
        targets = estimator.estimate(y, args.false_alarm, **known)
        if append is not None:
            for start in range(0, len(y), _SPECTRA_AT_ONCE):
                append(estimator.spectrum(y[start : start + _SPECTRA_AT_ONCE]))
        row, columns = target_columns(targets)
        writer.write({"snapshot": done + row} | columns)
        if args.plot is not None and 0 <= (index := args.plot_snapshot - done) < len(y):
            _plot(args, estimator, y[index], targets[index])
        strongest.add(y)
        done, invalid = done + len(y), invalid + int((~targets.valid).sum())
        empty += int(((targets.count == 0) & (targets.unexplained > 0)).sum())
        if len(y) < len(file):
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
    if warning := diagnose(strongest.echoes().calibrated(radar.gains), radar):
        logger.warning("%s", warning)


def _plot(args: Namespace, estimator: Estimator, y: np.ndarray, targets: Targets) -> None:
    from keras_cadmm._figures import save
    from keras_cadmm.inference.plots import spectrum_figure

    save(spectrum_figure(estimator, y, targets), args.plot)
