"""`keras-cadmm estimate`"""

import logging
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import output_file, shared_flags
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.description.models import (
    estimator_for,
    estimator_without_faults,
    say_if_offsets_are_unused,
)
from keras_cadmm.description.options import Options
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.spectra import spectrum_file
from keras_cadmm.geometry.array import check_array
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.inference.estimator import Estimator, estimate_with_spectra
from keras_cadmm.inference.general import most_sources
from keras_cadmm.inference.request import check_policy
from keras_cadmm.inference.targets import Targets, target_columns
from keras_cadmm.radar.snapshots import Snapshots

_MANY_EMPTY = 0.2
_ALL_ROWS = object()

# Snapshots `[B, M]` or covariances `[B, M, M]`, and their targets.
Results = Iterator[tuple[np.ndarray, Targets]]

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser)
    shared_flags.add_estimator(parser)
    parser.add_argument(
        "--count", type=int, help="number of targets in each snapshot, if you know it"
    )
    parser.add_argument(
        "--noise-variance", type=float, help="noise variance of one channel, if you know it"
    )
    parser.add_argument(
        "--missing-zeros",
        action="store_true",
        help="take each sample that is exactly 0 as missing, and fit its snapshot on the other "
        "channels",
    )
    parser.add_argument(
        "--spectrum",
        type=output_file,
        metavar="FILE",
        help="also write each snapshot's spectrum: to .npy, or to .npz together with the angle "
        "of each bin",
    )
    parser.add_argument(
        "--plot-snapshot",
        type=int,
        default=0,
        metavar="INDEX",
        help="the snapshot or block that --plot draws (default: 0)",
    )
    group = parser.add_argument_group("several snapshots")
    group.add_argument(
        "--joint",
        type=int,
        nargs="?",
        const=_ALL_ROWS,
        metavar="T",
        help="find one list of targets for all snapshots together, or for each block of T "
        "snapshots",
    )
    group.add_argument(
        "--covariance",
        type=int,
        metavar="T",
        help="the file holds covariance matrices, each the mean of y y^H over T snapshots",
    )
    group.add_argument(
        "--frequency-hz",
        type=float,
        metavar="HZ",
        help="take the snapshots from a narrow band around this frequency of a multi-channel WAV "
        "file",
    )
    group.add_argument(
        "--wave-speed",
        type=float,
        metavar="M_PER_S",
        help="speed of the wave, for example 343 for sound in air. With this and --frequency-hz, "
        "the positions are in metres",
    )


def run(args: Namespace) -> None:
    _settle(args)
    options, files = Options.among(vars(args)), [DataFile(path) for path in args.files]
    sources, reading = gather(options, data=files[0]), (args.frequency_hz, args.covariance)
    snapshots = Snapshots(files, options, sources, args.variable, args.channel_axis, *reading)
    length = len(snapshots) if args.joint is _ALL_ROWS else min(args.joint or 1, len(snapshots))
    check_integer("--plot-snapshot", args.plot_snapshot, 0, (len(snapshots) - 1) // length)
    whole = snapshots.radar
    snapshots.leave_out_dead_channels()
    radar = snapshots.radar
    most = most_sources(radar.array, args.covariance or length)
    policy = check_policy(most, args.false_alarm, args.min_count, args.effort)
    if args.plot is not None:
        from keras_cadmm._figures import check_picture_path

        check_picture_path(args.plot)
    is_joint, model = args.joint is not None or args.covariance is not None, options.model
    if model is None and is_joint and whole.array.is_lattice and whole.array.sparseness <= 1:
        model = "nomp"  # no network would run, so none is named or missed
    estimator = estimator_for(whole, model, args.backend, args.threads, args.effort)
    estimator = estimator_without_faults(estimator, whole, radar)
    say_if_offsets_are_unused(radar)
    snapshots.say_if_offset(are_taken_together=is_joint)
    known = asdict(policy) | {
        "count": args.count,
        "noise_variance": args.noise_variance,
        "array_error": radar.array_error,
    }
    if args.joint is _ALL_ROWS:
        snapshots.say_if_blocks_are_merged()
    if is_joint:
        tally = _list_targets(
            args, snapshots, length, estimator, _jointly(snapshots, length, estimator, known)
        )
        _say_of_blocks(tally)
        snapshots.say_if_a_gain_is_odd()
        snapshots.say_if_sound_is_wide()
        return
    spectra: Any = nullcontext()
    if args.spectrum is not None:
        spectra = spectrum_file(
            args.spectrum, len(snapshots), check_array(radar.array), estimator.grid_size
        )
    with spectra as append:
        results = _singly(snapshots, estimator, append, known, args.missing_zeros)
        tally = _list_targets(args, snapshots, 1, estimator, results)
    _say_of_snapshots(args, tally, snapshots.rows_with_gaps)
    snapshots.say_if_description_does_not_fit()
    snapshots.say_if_sound_is_wide()


def _settle(args: Namespace) -> None:
    shared_flags.settle_output(args)
    if args.count is not None:
        shared_flags.refuse_unused(args, ["--false-alarm", "--min-count"], "with --count")
    if args.missing_zeros:
        others = ["--joint", "--covariance", "--spectrum"]
        shared_flags.refuse_unused(args, others, "with --missing-zeros")
    if args.covariance is not None:
        check_integer("--covariance", args.covariance, 1)
        shared_flags.refuse_unused(
            args, ["--joint", "--spectrum", "--channel-axis"], "with --covariance"
        )
    if args.joint is not None:
        shared_flags.refuse_unused(args, ["--spectrum"], "with --joint")
        if args.joint is not _ALL_ROWS:
            check_integer("--joint", args.joint, 1)
    if args.wave_speed is not None:
        shared_flags.refuse_unused(args, ["--carrier-hz"], "with --wave-speed")
        if args.frequency_hz is None:
            raise InputError("--wave-speed: would have no effect without --frequency-hz")
        # The radio wave of the same length.
        speed = check_positive("--wave-speed", args.wave_speed)
        args.carrier_hz = (
            SPEED_OF_LIGHT / speed * check_positive("--frequency-hz", args.frequency_hz)
        )
        args.flags["carrier_hz"] = "--wave-speed"


def _singly(
    snapshots: Snapshots,
    estimator: Estimator,
    append: Callable[[np.ndarray], object] | None,
    known: dict[str, Any],
    missing_zeros: bool,
) -> Results:
    for y in snapshots.blocks():
        if missing_zeros:
            yield y, estimator.estimate(y, missing=y == 0, **known)
        else:
            yield y, estimate_with_spectra(estimator, y, append, **known)


def _jointly(
    snapshots: Snapshots, length: int, estimator: Estimator, known: dict[str, Any]
) -> Results:
    noise = known["noise_variance"]
    for r, number, added in snapshots.covariances(length):
        if number < length:
            logger.warning("The last block has only %d of %d snapshots.", number, length)
        most = most_sources(estimator.array, number) if number < length else np.inf
        own: dict[str, Any] = {
            name: min(value, most) for name in ("count", "min_count") if (value := known[name])
        }
        if noise is not None:
            own["noise_variance"] = check_positive("--noise-variance", noise) + added
        targets = estimator.estimate_covariance(r, number, **known | own)
        targets.noise_variance[:] = np.maximum(targets.noise_variance - added, 0)
        yield r, targets


def _list_targets(
    args: Namespace, snapshots: Snapshots, length: int, estimator: Estimator, results: Results
) -> Counter[str]:
    """Returns how many results there were, and of which kinds. Each is of `length` snapshots."""
    total, tally = -(-len(snapshots) // length), Counter[str]()
    writer = RowWriter(args.format)
    bar = ProgressBar(total, "snapshots" if length == 1 else "blocks", beside_rows=True)
    for values, targets in results:
        row, columns = target_columns(targets)
        row += tally["all"]
        times = {} if snapshots.step_s is None else {"time_s": row * length * snapshots.step_s}
        writer.write({"snapshot": row} | columns | times)
        if args.plot is not None and 0 <= (index := args.plot_snapshot - tally["all"]) < len(
            values
        ):
            _plot(args.plot, estimator, values[index], targets[index])
        tally.update(
            all=len(values),
            invalid=int((~targets.valid).sum()),
            empty=int(((targets.count == 0) & (targets.unexplained > 0)).sum()),
            saturated=int(targets.saturated.sum()),
        )
        if len(values) < total:
            bar.update(tally["all"])
    bar.close()
    writer.close()
    return tally


def _say_if_invalid(tally: Counter[str], what: str, cause: str = "hold NaN or Inf") -> None:
    if tally["invalid"]:
        logger.warning(
            "%d of %d %s %s, and have no targets.", tally["invalid"], tally["all"], what, cause
        )


def _say_of_snapshots(args: Namespace, tally: Counter[str], with_zeros: int) -> None:
    if args.missing_zeros:
        _say_if_invalid(tally, "snapshots", "hold NaN or Inf, or too few samples other than 0")
    else:
        _say_if_invalid(tally, "snapshots")
    if with_zeros > _MANY_EMPTY * tally["all"] and not args.missing_zeros:
        logger.warning(
            "%d of %d snapshots hold samples that are exactly 0. If those stand for missing "
            "samples, the targets are wrong: give --missing-zeros.",
            *(with_zeros, tally["all"]),
        )
    if tally["empty"] > _MANY_EMPTY * tally["all"] and args.count is None and not args.min_count:
        logger.warning(
            "No target was found in %d of %d snapshots. If each snapshot is a detected cell, "
            "give --min-count 1. On a real board, also give --array-error or --calibration.%s",
            *(tally["empty"], tally["all"]),
            " If they all show the same sources, give --joint." * (tally["all"] > 1),
        )


def _say_of_blocks(tally: Counter[str]) -> None:
    _say_if_invalid(tally, "blocks")
    if tally["saturated"]:
        logger.warning(
            "In %d of %d blocks, the targets do not explain the data. There may be more sources "
            "than the array can resolve, or reverberation. Otherwise check the geometry and the "
            "calibration.",
            *(tally["saturated"], tally["all"]),
        )


def _plot(path: Path, estimator: Estimator, values: np.ndarray, targets: Targets) -> None:
    from keras_cadmm._figures import save
    from keras_cadmm.inference.direction_plots import directions_figure
    from keras_cadmm.inference.plots import spectrum_figure

    if values.ndim == 1 and estimator.grid_size is not None:
        save(spectrum_figure(estimator, values, targets), path)
        return
    covariance = np.outer(values.astype(complex), values.conj()) if values.ndim == 1 else values
    save(directions_figure(estimator, covariance, targets), path)
