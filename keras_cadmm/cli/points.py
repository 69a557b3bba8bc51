"""`keras-cadmm points`"""

import logging
from argparse import ArgumentParser, Namespace

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import recordings, shared_flags
from keras_cadmm.cli.allocator import keep_freed_memory
from keras_cadmm.cli.output import (
    ELEVATION_COLUMNS,
    FORMATS,
    Columns,
    PlyWriter,
    RowWriter,
    target_columns,
)
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.radar import Cells, Chirp
from keras_cadmm.radar.cells.array_error import measure_array_error
from keras_cadmm.radar.cells.detection import cells_of, coordinates, prepared, ranges_and_speeds
from keras_cadmm.radar.cells.diagnosis import diagnose
from keras_cadmm.radar.cells.echoes import Echoes, survey
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.signal.cube import NotFinite

_MOST_PICTURES = 60

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False, frames=True)
    shared_flags.add_estimator(parser, min_count=1, formats=(*FORMATS, "ply"))
    group = recordings.add_frames(parser)
    group.add_argument(
        "--unfold-doppler",
        action="store_true",
        help="find a fast target's true speed from the phase between the transmitters",
    )
    group.add_argument(
        "--plot-frame", type=int, default=0, metavar="INDEX", help="the one to draw (0)"
    )


def run(args: Namespace) -> None:
    shared_flags.settle_output(args)
    file, radar = recordings.frames_of(args, *recordings.sources_of(args))
    check_integer("--plot-frame", args.plot_frame, 0, len(file) - 1)
    if args.format == "ply" and radar.chirp is None:
        raise InputError("--format ply: expected --chirp, to give the points in metres, got none")
    estimator = shared_flags.open_estimator(args, radar)
    detector = recordings.detector_of(args, file, radar)
    policy, transmitters = shared_flags.policy(args, radar.array), detector.transmitters

    pictures = None if args.plot is None else _Pictures(args, len(file), radar.chirp, transmitters)

    strong = survey(file, detector)
    if not np.ptp(strong.turn):
        shared_flags.refuse_unused(
            args, ["--unfold-doppler"], "on one transmitter, or with phase codes"
        )
    strong = prepared(strong, estimator, detector, args.unfold_doppler, file.chirps)
    if warning := diagnose(strong, radar, args.unfold_doppler):
        logger.warning("%s", warning)
    array_error = _array_error(strong, radar) if args.array_error is None else args.array_error

    keep_freed_memory()
    writer, bar = (
        PlyWriter() if args.format == "ply" else RowWriter(args.format),
        ProgressBar(len(file), "frames"),
    )
    for index, frame in enumerate(file):
        options = estimator, detector, policy, array_error, args.unfold_doppler
        try:
            cells = cells_of(frame, *options)
        except NotFinite:
            logger.warning("Frame %d holds NaN or Inf, and has no points.", index)
            cells = cells_of(np.zeros_like(frame), *options)
        writer.write(_columns(index, cells, radar.chirp, transmitters))
        if pictures is not None:
            pictures.add(index, cells, is_real=frame.dtype.kind != "c")
        if len(file) > 1:
            bar.update(index + 1)
    bar.close()
    writer.close()


class _Pictures:
    """Draws one frame; or for a GIF, frames that are spread over the recording."""

    def __init__(
        self, args: Namespace, frames: int, chirp: Chirp | None, transmitters: int
    ) -> None:
        from keras_cadmm._figures import Animation

        self._path, self._chirp, self._transmitters = args.plot, chirp, transmitters
        self._animation, self._chosen = None, [args.plot_frame]
        if args.plot.suffix.lower() == ".gif":
            shared_flags.refuse_unused(args, ["--plot-frame"], "on a .gif, which shows them all")
            self._animation, self._chosen = (
                Animation(),
                [*range(0, frames, -(-frames // _MOST_PICTURES))],
            )

    def add(self, index: int, cells: Cells, is_real: bool) -> None:
        from keras_cadmm._figures import save
        from keras_cadmm.radar.products.plots import frame_figure

        if index not in self._chosen:
            return
        figure = frame_figure(
            cells, self._chirp, self._transmitters, is_real, self._animation is not None
        )
        if self._animation is None:
            save(figure, self._path)
            return
        figure.suptitle(f"Frame {index}")
        self._animation.add(figure)
        if index == self._chosen[-1]:
            self._animation.save(self._path)


def _array_error(strong: Echoes, radar: Radar) -> float | None:
    """None leaves it to each frame. A reflector shows no error that changes with the angle."""
    measured, stored = measure_array_error(strong, radar.array), radar.array_error or 0.0
    if measured is None:
        logger.info("No clean strong cell shows the array error, so each frame is asked anew.")
        return None
    instead = f" Taking the calibration's {stored:.2%}." if stored > measured else ""
    logger.info(
        "The array error is %.2f%%, measured on the cleanest of %d strong cells.%s",
        *(100 * measured, len(strong), instead),
    )
    return max(measured, stored)


def _columns(frame: int, cells: Cells, chirp: Chirp | None, transmitters: int) -> Columns:
    cell, targets = target_columns(cells.targets)
    range_bin, doppler_bin = cells.range_bin[cell], cells.doppler_bin[cell]
    columns = {
        "frame": np.full(len(cell), frame),
        "range_bin": range_bin,
        "doppler_bin": doppler_bin,
    }
    del targets["noise_variance"]
    last = {
        name: targets.pop(name) for name in ("saturated", *ELEVATION_COLUMNS) if name in targets
    }
    columns |= targets | {"snr_db": cells.snr_db[cell]}
    if chirp is not None:
        range_m, speed = ranges_and_speeds(cells, chirp, transmitters)
        found = np.isfinite(cells.targets.angle_deg)
        x, y, *z = (values[found] for values in coordinates(cells.targets, range_m))
        columns |= {
            "range_m": range_m[cell],
            "speed_m_per_s": speed[cell],
            "x_m": x,
            "y_m": y,
        }
        last |= {"z_m": z[0]} if z else {}
    return columns | last
