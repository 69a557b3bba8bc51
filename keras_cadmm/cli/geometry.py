"""The flags that describe an array, which most verbs share."""

import argparse
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.files.containers import DataFile
from keras_cadmm.geometry.array import MAX_CHANNELS, LinearArray, virtual_positions
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.radar.description import Radar, merge
from keras_cadmm.radar.sources import gather


def add_geometry(parser: ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("array", f"By default {default}.")
    group.add_argument(
        "--array", metavar="NAME", help="sla30, mimo12, mimo16, mra8, or ulaM such as ula8"
    )
    group.add_argument(
        "--positions", type=numbers, metavar="0,1,4,6", help="integers, in channel order"
    )
    group.add_argument("--tx-positions", type=numbers, metavar="0,4", help="of a MIMO radar")
    group.add_argument("--rx-positions", type=numbers, metavar="0,1,2,3", help="of a MIMO radar")
    group.add_argument("--spacing", type=float, help="of the positions, in wavelengths (0.5)")
    group.add_argument(
        "--carrier-hz", type=float, metavar="HZ", help="with this, positions are in metres"
    )


def radar_in_flags(args: Namespace) -> Radar:
    """What the flags say of the radar. A flag that the verb lacks says nothing."""
    if (args.tx_positions is None) != (args.rx_positions is None):
        raise InputError("expected --tx-positions and --rx-positions together, got only one")
    if sum(flag is not None for flag in (args.array, args.positions, args.tx_positions)) > 1:
        raise InputError("expected one of --array, --positions and --tx-positions, got several")
    positions, spacing, transmitters = args.positions, args.spacing, vars(args).get("transmitters")
    if args.tx_positions is not None:
        positions = virtual_positions(args.tx_positions, args.rx_positions)
    if args.carrier_hz is not None:
        if positions is None or spacing is not None:
            raise InputError(
                "--carrier-hz: expected positions in metres and no --spacing beside it"
            )
        array = LinearArray.from_metres(positions, args.carrier_hz)
        positions, spacing = array.positions, array.spacing
    array_error = vars(args).get("array_error")
    if args.array is not None:
        positions = LinearArray.named(args.array).positions
    return Radar(
        positions=None if positions is None else LinearArray(positions).positions,
        spacing=None if spacing is None else check_positive("spacing", spacing),
        tx_positions=args.tx_positions and tuple(args.tx_positions),
        transmitters=None
        if transmitters is None
        else check_integer("transmitters", transmitters, 1),
        conjugate=vars(args).get("conjugate") or None,
        carrier_hz=args.carrier_hz,
        array_error=None if array_error is None else check_array_error(array_error),
    )


def array_of(
    args: Namespace, assumed: str | None, data: DataFile | None = None, models: Sequence[str] = ()
) -> LinearArray:
    """The geometry alone, for the verbs that simulate, train and score."""
    sources = gather(radar_in_flags(args), data=data, models=models, built_in=False)
    return merge(sources, assumed=assumed).array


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
