"""The flags that describe an array, which most verbs share."""

import textwrap
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Sequence

from keras_cadmm.description.board import board_names
from keras_cadmm.description.options import Options
from keras_cadmm.description.sources import array_in
from keras_cadmm.files.containers import DataFile
from keras_cadmm.geometry.array import (
    SPARSE_ARRAYS,
    Array,
)
from keras_cadmm.geometry.planar import PLANAR_ARRAYS

_ARBITRARY = {
    "--coordinates": (
        "FILE",
        "a file of any element positions in wavelengths: x, or x,y, or x,y,z to find the "
        "elevation too",
    ),
    "--circular": (
        "M,RADIUS",
        "a horizontal ring of M elements, with its radius in wavelengths. The first element is "
        "ahead, and the others follow clockwise from above",
    ),
    "--response": (
        "FILE",
        "a file with the array's measured response: the angles, and each channel's complex value "
        "at each angle",
    ),
}


def add_geometry(parser: ArgumentParser, default: str, arbitrary: bool = False) -> None:
    """A verb that takes no `arbitrary` array hides those flags, and says why if it is given one."""
    group = parser.add_argument_group(
        "array", textwrap.fill(f"The geometry of the antennas. By default {default}.", 76)
    )
    group.add_argument(
        "--board",
        metavar="NAME|FILE",
        help=f"a maker's board: {', '.join(board_names())}; another name for one of them, such as "
        "iwr1843boost; or a TOML file that describes your own",
    )
    group.add_argument(
        "--tx-order",
        metavar="1,3,2",
        help="the order in which the board's transmitters sent, counted from 1 (default: from "
        "the settings)",
    )
    group.add_argument(
        "--array",
        type=str.lower,
        metavar="NAME",
        help=f"a named array: {', '.join([*SPARSE_ARRAYS, *PLANAR_ARRAYS])}; or ulaM for a "
        "uniform linear array of M elements, such as ula8",
    )
    group.add_argument(
        "--positions", metavar="0,1,4,6", help="each channel's position, in units of --spacing"
    )
    group.add_argument(
        "--tx-positions", metavar="0,4", help="positions of a MIMO radar's TX antennas"
    )
    group.add_argument("--rx-positions", metavar="0,1,2,3", help="positions of its RX antennas")
    group.add_argument(
        "--elevations",
        metavar="0,0,1,1",
        help="the height z of each position, or of each transmitter. This makes the array planar",
    )
    group.add_argument(
        "--spacing", help="unit of the positions in wavelengths, or two units as X,Z (default: 0.5)"
    )
    group.add_argument(
        "--carrier-hz",
        type=float,
        metavar="HZ",
        help="carrier frequency. If it is given, the positions are in metres",
    )
    for flag, (metavar, text) in _ARBITRARY.items():
        group.add_argument(flag, metavar=metavar, help=text if arbitrary else SUPPRESS)


def array_of(
    args: Namespace, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """For the verbs that simulate, train and score. The --model of `train` is a kind of network."""
    return array_in(Options.among(vars(args) | {"model": None}), assumed, data, models)
