"""`keras-cadmm points`"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli import shared_flags
from keras_cadmm.cli.output import Columns, RowWriter, target_columns
from keras_cadmm.cli.recordings import frames_of
from keras_cadmm.errors import check_integer
from keras_cadmm.radar import Cells, Chirp, detect
from keras_cadmm.radar.frames import DEFAULT_CFAR_FALSE_ALARM

_STRONG_CELL_DB = 20
_BAD_FIT = 0.1

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    shared_flags.add_input(parser, snapshots=False)
    shared_flags.add_estimator(parser)
    group = parser.add_argument_group("frames")
    group.add_argument(
        "--transmitters",
        type=int,
        metavar="N",
        help="how many take turns (the file's, the settings', or 1)",
    )
    group.add_argument(
        "--axes", metavar="chirp,channel,sample", help="the cube's axes; also frame, tx and rx"
    )
    group.add_argument("--chirp", type=Path, metavar="FILE", help="the radar's settings, in TOML")
    group.add_argument(
        "--cfar-false-alarm",
        type=float,
        default=DEFAULT_CFAR_FALSE_ALARM,
        metavar="RATE",
        help="the chance that a cell of noise is detected (%(default)s)",
    )
    group.add_argument(
        "--plot-frame", type=int, default=0, metavar="INDEX", help="the one to draw (0)"
    )


def run(args: Namespace) -> None:
    file, radar = frames_of(args)
    check_integer("--plot-frame", args.plot_frame, 0, len(file) - 1)
    estimator = shared_flags.open_estimator(args, radar)
    chirp, transmitters = radar.chirp, radar.transmitters or 1
    writer, bar = RowWriter(args.format), ProgressBar(len(file), "frames")
    unexplained = []
    for index, frame in enumerate(file):
        if not np.isfinite(frame).all():
            logger.warning("Frame %d holds NaN or Inf, and has no points.", index)
            frame = np.zeros_like(frame)
        cells = detect(
            frame,
            estimator,
            transmitters,
            channels=args.channels,
            false_alarm=args.false_alarm,
            cfar_false_alarm=args.cfar_false_alarm,
        )
        writer.write(_columns(index, cells, chirp, transmitters))
        unexplained.append(cells.targets.unexplained[cells.snr_db > _STRONG_CELL_DB])
        if args.plot is not None and index == args.plot_frame:
            from keras_cadmm._figures import save
            from keras_cadmm.radar.plots import frame_figure

            save(frame_figure(cells, chirp, transmitters), args.plot)
        if len(file) > 1:
            bar.update(index + 1)
    bar.close()
    writer.close()
    shared_flags.warn_if_fit_is_bad(np.concatenate(unexplained), _BAD_FIT)


def _columns(frame: int, cells: Cells, chirp: Chirp | None, transmitters: int) -> Columns:
    cell, targets = target_columns(cells.targets)
    range_bin, doppler_bin = cells.range_bin[cell], cells.doppler_bin[cell]
    columns = {
        "frame": np.full(len(cell), frame),
        "range_bin": range_bin,
        "doppler_bin": doppler_bin,
    }
    del targets["noise_variance"]
    columns |= targets | {"snr_db": cells.snr_db[cell]}
    if chirp is not None:
        chirps, samples = cells.power.shape
        range_m, angle = chirp.range_m(range_bin, samples), np.radians(targets["angle_deg"])
        columns |= {
            "range_m": range_m,
            "speed_m_per_s": chirp.speed_m_per_s(doppler_bin, chirps, transmitters),
            "x_m": range_m * np.sin(angle),
            "y_m": range_m * np.cos(angle),
        }
    return columns
