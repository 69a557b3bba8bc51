"""The flags that describe raw frames, and choose what is taken from them."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from pathlib import Path
from typing import Any

from keras_cadmm.description.options import DOMAINS
from keras_cadmm.radar.processing.cfar import DEFAULT_CFAR_FALSE_ALARM

# Those that `Recording.points` and `Recording.calibrate` both take.
_KEYWORDS = (
    "frames",
    "min_range_m",
    "max_range_m",
    "remove_static",
    "no_cleaning",
    "cfar_false_alarm",
)


def add_frames(parser: ArgumentParser) -> _ArgumentGroup:
    group = add_shape(parser)
    _add_choice(group)
    return group


def add_shape(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("frames")
    group.add_argument(
        "--transmitters",
        type=int,
        metavar="N",
        help="number of time-multiplexed (TDM) transmitters (default: from the file or the "
        "settings, else 1)",
    )
    add_offsets(group)
    group.add_argument(
        "--axes",
        type=str.lower,
        metavar="chirp,channel,sample",
        help="order of the axes in a cube, or in a .bin file that is a plain array. The names "
        "frame, tx and rx are allowed too",
    )
    group.add_argument(
        "--domain",
        metavar="|".join(DOMAINS),
        help="what a cube holds: ADC samples, which is the default; their range FFT; or their "
        "range and Doppler FFTs, with zero speed first or in the middle",
    )
    add_settings(group)
    return group


def _add_choice(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--frames",
        metavar="START:STOP:STEP",
        help="use only these frames, counted from 0 and without STOP, for example 10:50 or ::5",
    )
    group.add_argument(
        "--cfar-false-alarm",
        type=float,
        metavar="RATE",
        help="probability that a range-Doppler cell of pure noise is detected (default: "
        f"{DEFAULT_CFAR_FALSE_ALARM})",
    )
    group.add_argument(
        "--remove-static",
        action="store_true",
        default=None,
        help="remove everything that does not move",
    )
    group.add_argument(
        "--no-cleaning",
        action="store_true",
        default=None,
        help="do not repair interference, remove ghosts and faulty channels, or look for targets "
        "that a stronger one hides",
    )
    group.add_argument(
        "--min-range-m",
        type=float,
        metavar="M",
        help="leave out everything nearer, such as the leakage from TX to RX. Without --chirp, "
        "the value is a range bin",
    )
    group.add_argument(
        "--max-range-m",
        type=float,
        metavar="M",
        help="leave out everything farther. Without --chirp, the value is a range bin",
    )


def add_view(group: _ArgumentGroup) -> None:
    """Those that `points` and `image` have, and `calibrate` has not."""
    group.add_argument(
        "--field-of-view",
        metavar="AZ[,EL]",
        help="keep only what lies within so many degrees to either side, in azimuth and elevation",
    )
    group.add_argument(
        "--unfold-doppler",
        action="store_true",
        help="find the true speed of a fast target from the phase between the transmitters",
    )
    group.add_argument(
        "--ego-velocity",
        metavar="auto|RIGHT,AHEAD[,UP]|FILE",
        help="the radar's own velocity, which puts the speeds and angles of a fast drive right. "
        "auto measures it in each frame. Or give it in m/s, or in a file with one row for each "
        "frame. --remove-static then removes what stands on the ground",
    )
    group.add_argument(
        "--plot-frame",
        type=int,
        metavar="INDEX",
        help="the frame that --plot draws (default: the first). A .gif shows many frames",
    )


def add_offsets(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--doppler-offsets",
        metavar="0,1/6,2/6,3/6",
        help="for Doppler division (DDMA), where all transmitters send at once: the phase step of "
        "each, in cycles a chirp (default: from the settings)",
    )


def add_settings(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--chirp",
        "--settings",
        type=Path,
        metavar="FILE",
        help="the radar's settings file: TI's .cfg, mmWave Studio's .mmwave.json or LogFile.txt, "
        "Infineon's config.json, or TOML",
    )
    group.add_argument(
        "--capture", metavar="KEY=VALUE", help="override capture settings, for example lanes=4"
    )
    group.add_argument(
        "--subframe",
        type=int,
        metavar="N",
        help="the subframe to use, counted from 0 (default: all if they are alike, else the first)",
    )


def frame_keywords(args: Namespace) -> dict[str, Any]:
    return {name: value for name in _KEYWORDS if (value := getattr(args, name)) is not None}
