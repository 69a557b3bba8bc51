"""The flags that describe an array, which most verbs share."""

import argparse
import re
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.files.containers import DataFile
from keras_cadmm.geometry.array import (
    MAX_CHANNELS,
    SPARSE_ARRAYS,
    Array,
    LinearArray,
    virtual_positions,
)
from keras_cadmm.geometry.planar import LAYOUTS, PLANAR_ARRAYS, make_array, named_array
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.radar.instrument.board import Board, board_names, read_board
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import merge
from keras_cadmm.radar.instrument.sources import gather


def add_geometry(parser: ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("array", textwrap.fill(f"By default {default}.", 76))
    group.add_argument(
        "--board", metavar="NAME|FILE", help=f"{', '.join(board_names())}, or a TOML file"
    )
    group.add_argument(
        "--tx-order",
        type=antenna_numbers,
        metavar="1,3,2",
        help="in which a board's transmitters sent",
    )
    group.add_argument(
        "--array",
        type=str.lower,
        metavar="NAME",
        help=f"{', '.join([*SPARSE_ARRAYS, *PLANAR_ARRAYS])}, or ulaM such as ula8",
    )
    group.add_argument(
        "--positions", type=numbers, metavar="0,1,4,6", help="integers, in channel order"
    )
    group.add_argument("--tx-positions", type=numbers, metavar="0,4", help="of a MIMO radar")
    group.add_argument("--rx-positions", type=numbers, metavar="0,1,2,3", help="of a MIMO radar")
    group.add_argument(
        "--elevations",
        type=numbers,
        metavar="0,0,1,1",
        help="the z of each position, or of each transmitter",
    )
    group.add_argument(
        "--spacing", type=one_or_two(float), help="of the positions, in wavelengths (0.5); or X,Z"
    )
    group.add_argument(
        "--carrier-hz", type=float, metavar="HZ", help="with this, positions are in metres"
    )


def radar_in_flags(args: Namespace) -> Radar:
    """What the flags say of the radar. A flag that the verb lacks says nothing."""
    if (args.tx_positions is None) != (args.rx_positions is None):
        raise InputError("expected --tx-positions and --rx-positions together, got only one")
    if (
        sum(
            flag is not None for flag in (args.board, args.array, args.positions, args.tx_positions)
        )
        > 1
    ):
        raise InputError(
            "expected one of --board, --array, --positions and --tx-positions, got several"
        )
    if args.tx_order is not None and args.board is None:
        raise InputError("--tx-order: would have no effect without --board")
    positions, spacing = _lattice(args)
    transmitters, array_error = vars(args).get("transmitters"), vars(args).get("array_error")
    return Radar(
        positions=positions,
        spacing=spacing,
        tx_positions=tuple(args.tx_positions or LAYOUTS.get(args.array, [()])[0]) or None,
        transmitters=None
        if transmitters is None
        else check_integer("transmitters", transmitters, 1),
        conjugate=vars(args).get("conjugate") or None,
        carrier_hz=args.carrier_hz,
        array_error=None if array_error is None else check_array_error(array_error),
    )


def _lattice(args: Namespace) -> tuple[Any, Any]:
    """The positions and the spacing, each if the flags give it."""
    positions, spacing = args.positions, args.spacing
    for value in () if spacing is None else np.ravel(spacing).tolist():
        check_positive("spacing", value)
    if args.tx_positions is not None:
        positions = virtual_positions(args.tx_positions, args.rx_positions)
    if args.carrier_hz is not None and (positions is None or spacing is not None):
        raise InputError("--carrier-hz: expected positions in metres and no --spacing beside it")
    if positions is None:
        if args.elevations is not None:
            raise InputError("--elevations: expected --positions or --tx-positions beside it")
        return None if args.array is None else named_array(args.array).positions, spacing
    columns = [positions]
    if (heights := args.elevations) is not None:
        if len(heights) == len(args.tx_positions or ()):
            heights = np.repeat(heights, len(args.rx_positions))
        if len(heights) != len(positions):
            raise InputError(
                f"--elevations: expected one for each of {len(positions)} channels, "
                f"got {len(heights)}"
            )
        if not np.ptp(heights):
            raise InputError(
                "--elevations: expected different ones, got all on one line. Leave the flag out "
                "for a LinearArray."
            )
        columns.append(heights)
    if args.carrier_hz is not None:
        lines = [LinearArray.from_metres(column, args.carrier_hz) for column in columns]
        columns = [line.positions for line in lines]
        spacing = lines[0].spacing if heights is None else tuple(line.spacing for line in lines)
    return make_array(columns[0] if heights is None else np.transpose(columns)).positions, spacing


def board_of(args: Namespace) -> Board | None:
    return None if args.board is None else read_board(args.board)


def array_of(
    args: Namespace, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> Array:
    """The geometry alone, for the verbs that simulate, train and score."""
    sources = gather(
        radar_in_flags(args),
        data=data,
        board=board_of(args),
        order=args.tx_order,
        models=models,
        built_in=False,
    )
    return merge(sources, assumed=assumed).array


def antenna_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d?(,[1-9]\d?)*", text):
        raise argparse.ArgumentTypeError(f"expected numbers from 1, between commas, got {text!r}")
    return [int(part) for part in text.split(",")]


def one_or_two(kind: type) -> Callable[[str], Any]:
    """A number, or one for each axis."""

    def parse(text: str) -> Any:
        try:
            x, *z = map(kind, text.split(",", 1))
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"expected one {kind.__name__}, or X,Z, got {text!r}"
            ) from None
        return (x, *z) if z else x

    return parse


def numbers(text: str) -> list[float]:
    """A list such as 0,2.5,7."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [np.nan]
    if np.isnan(values).any():
        raise argparse.ArgumentTypeError(f"expected numbers between commas, got {text!r}")
    return values


def indices(text: str) -> list[int]:
    """A list such as 0:10 or 0,2,5 or 0:4,8:16:2."""
    picked: list[int] = []
    try:
        for part in text.split(","):
            bounds = [int(bound) for bound in ("0" + part if part[:1] == ":" else part).split(":")]
            if not all(0 <= bound <= MAX_CHANNELS for bound in bounds):
                raise ValueError
            picked += bounds if len(bounds) == 1 else range(*bounds)
    except (ValueError, TypeError):
        picked = []
    if len(set(picked)) < max(len(picked), 2):
        raise argparse.ArgumentTypeError(
            f"expected two or more different channels below {MAX_CHANNELS}, as 0:10 or 0,2,5, "
            f"got {text!r}"
        )
    return picked
