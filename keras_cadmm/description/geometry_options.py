"""The geometry that the options give: a named array, positions, a ring, or a measured response."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from keras_cadmm._reading import blaming
from keras_cadmm.description.options import Options
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.errors import InputError, is_command_line, option
from keras_cadmm.files.units import METRES, WAVELENGTHS
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import (
    DEFAULT_SPACING,
    MAX_POSITION,
    check_array,
    find_lattice,
    in_wavelengths,
    off_the_lattice,
    virtual_positions,
)
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.geometry.planar import LAYOUTS, make_array, named_array

logger = logging.getLogger(__name__)


def radar_in_options(options: Options) -> PartialRadar:
    """What the options say themselves, without the files and the board that they name."""
    try:
        geometry = _geometry(options)
    except InputError as error:
        # An array's own checks name its arguments, which the user gave through another option.
        if error.argument not in ("array", "positions", option("positions"), "elements", "radius"):
            raise
        raise InputError(error.fault, argument=option(options.geometries[0])) from None
    return replace(
        geometry,
        mimo_transmitters=_mimo_transmitters(options),
        transmitters=options.transmitters,
        doppler_offsets=options.doppler_offsets,
        conjugate=options.conjugate or None,
        carrier_hz=options.carrier_hz,
        array_error=options.array_error,
    )


def _mimo_transmitters(options: Options) -> int | None:
    if options.tx_positions:
        return len(options.tx_positions)
    name = getattr(options.array, "name", options.array)
    return len(LAYOUTS[name][0]) if name in LAYOUTS else None


def _geometry(options: Options) -> PartialRadar:
    array = options.response or options.array
    if isinstance(array, ArbitraryArray):
        _refuse_on_arbitrary_array(options, "spacing", "elevations", "carrier_hz")
        return PartialRadar(arbitrary=array)
    if options.coordinates or options.circular:
        _refuse_on_arbitrary_array(options, "spacing", "elevations")
        return PartialRadar(arbitrary=_from_coordinates(options))

    positions: Any = options.positions
    if options.tx_positions and options.rx_positions:
        positions = virtual_positions(options.tx_positions, options.rx_positions)
    if options.carrier_hz is not None and (positions is None or options.spacing is not None):
        raise InputError(
            f"{option('carrier_hz')}: needs positions in metres, and cannot be combined with "
            f"{option('spacing')}."
        )
    if positions is not None:
        return _from_positions(options, positions)
    if options.elevations is not None:
        raise InputError(
            f"{option('elevations')}: needs {option('positions')} or {option('tx_positions')} too."
        )
    if not array:
        return PartialRadar(spacing=options.spacing)
    if isinstance(array, str):
        return PartialRadar(positions=named_array(array).positions, spacing=options.spacing)
    lattice = check_array(array)
    return PartialRadar(positions=lattice.positions, spacing=options.spacing or lattice.spacing)


def _refuse_on_arbitrary_array(options: Options, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"{option(name)}: would have no effect on an arbitrary array")


def _from_coordinates(options: Options) -> ArbitraryArray:
    """A ring or a file of coordinates. With a carrier, their lengths are in metres."""
    wavelength = 1.0 if options.carrier_hz is None else SPEED_OF_LIGHT / options.carrier_hz
    if options.circular:
        elements, radius = options.circular
        return ArbitraryArray.circular(elements, radius / wavelength)
    assert options.coordinates is not None
    path, values, unit, names_channels = options.coordinates
    if unit == METRES and options.carrier_hz is None:
        for_sound = ", or for sound --wave-speed" if is_command_line() else ""
        raise InputError(
            f"{path} gives the positions as lengths, and not in wavelengths. Give "
            f"{option('carrier_hz')}{for_sound}."
        )
    if unit == WAVELENGTHS and options.carrier_hz is not None:
        wavelength = 1.0
        logger.warning("%s gives the positions in wavelengths, and not in metres.", path)
    picked = options.channels or []
    if names_channels and len(picked) == len(values) and picked != sorted(picked):
        # A geometry of as many elements as there are picked channels is in their order.
        values = values[np.argsort(np.argsort(picked))]
        logger.info("Each element of %s stays with the channel that it names.", path)
    with blaming(path):
        return ArbitraryArray(values / wavelength)


def _from_positions(options: Options, positions: Any) -> PartialRadar:
    """A lattice, if the positions lie on one. Otherwise an arbitrary array."""
    columns = [positions]  # x, and perhaps z
    if options.elevations:
        columns.append(_heights(options, len(positions)))
    spacing: Any = options.spacing
    wavelengths = _in_wavelengths(options, columns)
    if wavelengths is not None:
        lattices = [lattice for lattice in map(find_lattice, wavelengths) if lattice]
        if len(lattices) < len(columns):
            x, *z = wavelengths
            places = np.stack([x, np.zeros_like(x), *z], -1) if z else x
            return PartialRadar(arbitrary=off_the_lattice(places))
        # Fractions on a lattice, with no unit, are likely wavelengths. `make_array` refuses them.
        if options.spacing or options.carrier_hz:
            columns = [integers for integers, _ in lattices]
            steps = tuple(step for _, step in lattices)
            spacing = steps if options.elevations else steps[0]
    array = make_array(np.transpose(columns) if options.elevations else columns[0])
    return PartialRadar(positions=array.positions, spacing=spacing)


def _in_wavelengths(options: Options, columns: list[Any]) -> list[np.ndarray] | None:
    """Positions in metres or with fractions, in wavelengths. None for whole numbers of steps."""
    if options.carrier_hz is not None:
        return [in_wavelengths(column, options.carrier_hz) for column in columns]
    has_fractions = np.any(np.round(columns) != columns)
    if not has_fractions or np.abs(columns).max() >= MAX_POSITION:
        return None
    steps = np.resize(options.spacing or DEFAULT_SPACING, len(columns)).tolist()
    return [np.multiply(column, step) for column, step in zip(columns, steps, strict=True)]


def _heights(options: Options, channels: int) -> np.ndarray:
    """The z of each channel, from one value for each channel or for each transmitter."""
    heights = np.array(options.elevations)
    if len(heights) == len(options.tx_positions or ()):
        heights = np.repeat(heights, len(options.rx_positions or ()))
    if len(heights) != channels:
        raise InputError(
            f"{option('elevations')}: expected one for each of {channels} channels, "
            f"got {len(heights)}"
        )
    if not np.ptp(heights):
        raise InputError(
            f"{option('elevations')}: all elements lie on one line. For a linear array, leave "
            "this option out."
        )
    return heights
