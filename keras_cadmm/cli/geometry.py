"""The flags that describe an array, which most verbs share."""

import textwrap
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Sequence

from keras_cadmm.files.containers import DataFile
from keras_cadmm.geometry.array import (
    SPARSE_ARRAYS,
    Array,
)
from keras_cadmm.geometry.planar import PLANAR_ARRAYS
from keras_cadmm.radar.instrument.board import board_names
from keras_cadmm.radar.instrument.options import Options
from keras_cadmm.radar.instrument.sources import array_in

_ARBITRARY = {
    "--coordinates": (
        "FILE",
        "any element positions in wavelengths: x, or x,y, or x,y,z for both angles",
    ),
    "--circular": (
        "M,RADIUS",
        "a level ring in wavelengths: first element ahead, then clockwise from above",
    ),
    "--response": (
        "FILE",
        "a measured table: the angles, and each channel's complex response to them",
    ),
}


def add_geometry(parser: ArgumentParser, default: str, arbitrary: bool = False) -> None:
    """A verb that takes no `arbitrary` array hides those flags, and says why if it is given one."""
    group = parser.add_argument_group("array", textwrap.fill(f"By default {default}.", 76))
    group.add_argument(
        "--board",
        metavar="NAME|FILE",
        help=f"{', '.join(board_names())}, an alias such as iwr1843boost, or a TOML file",
    )
    group.add_argument(
        "--tx-order",
        metavar="1,3,2",
        help="the order in which a board's transmitters sent. It overrides the settings file",
    )
    group.add_argument(
        "--array",
        type=str.lower,
        metavar="NAME",
        help=f"{', '.join([*SPARSE_ARRAYS, *PLANAR_ARRAYS])}, or ulaM such as ula8",
    )
    group.add_argument(
        "--positions", metavar="0,1,4,6", help="in units of the spacing, in channel order"
    )
    group.add_argument("--tx-positions", metavar="0,4", help="of a MIMO radar")
    group.add_argument("--rx-positions", metavar="0,1,2,3", help="of a MIMO radar")
    group.add_argument(
        "--elevations",
        metavar="0,0,1,1",
        help="the z of each position, or of each transmitter",
    )
    group.add_argument("--spacing", help="of the positions, in wavelengths (0.5); or X,Z")
    group.add_argument(
        "--carrier-hz", type=float, metavar="HZ", help="with this, positions are in metres"
    )
    for flag, (metavar, text) in _ARBITRARY.items():
        group.add_argument(flag, metavar=metavar, help=text if arbitrary else SUPPRESS)


def array_of(
    args: Namespace, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """For the verbs that simulate, train and score. The --model of `train` is a kind of network."""
    return array_in(Options.among(vars(args) | {"model": None}), assumed, data, models)
