"""From the ranked sources and the shape of the data to one complete `Radar`."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_cadmm._reading import blaming
from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.partial import PartialRadar, Positions
from keras_cadmm.description.radar import Radar, check_two_channels, ideal_echo
from keras_cadmm.description.ranking import Sources, as_text, same_positions, winner
from keras_cadmm.errors import InputError, check_integer, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import DEFAULT_SPACING, LinearArray
from keras_cadmm.geometry.planar import level_row, make_array

_SAME_NUMBER = 1e-4  # the share by which two spacings or carriers may differ, as after rounding
_SAME_ECHO = 0.01  # radians, by which two descriptions of one geometry may differ

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataShape:
    """What the shape of a recording says about its radar.

    Attributes:
        width: The number of channels.
        has_frames: It holds raw frames, in which the transmitters take turns, and not snapshots.
        transmitters: Their number, if the frames have an axis for them.
    """

    width: int
    has_frames: bool = False
    transmitters: int | None = None

    @classmethod
    def of_capture(cls, capture: Capture) -> DataShape:
        """The shape of the frames of a `.bin` capture."""
        return cls(capture.transmitters * capture.receivers, True, capture.transmitters)


def merge(sources: Sources, shape: DataShape | None = None, assumed: str | None = None) -> Radar:
    """The one radar that the sources describe, on the picked channels. Notices say what it assumes.

    Args:
        shape: The shape of the recording, if there is one. Where no source has a geometry, a
            uniform line of its width is assumed.
        assumed: Without a recording, the name of the array to assume.
    """
    offsets = sources.first("doppler_offsets")
    if offsets and shape is not None and shape.has_frames:
        shape = _separated(sources, shape)
    if shape is not None:
        check_two_channels(shape.width)
    if sources.array_size is None:
        sources = _with_assumed_array(sources, shape, assumed)
    width, picked = _channels(sources, shape)
    sources = _all_on_channels(sources, width, picked)
    flags = sources.flags

    positions = winner(sources, "positions", same_positions)
    chirp = winner(sources, "chirp")
    carrier_hz = winner(sources, "carrier_hz", _is_same_number)
    spacing: Any = None if flags.arbitrary else _spacing(sources, positions)
    with blaming(f"the board {flags.board.title}") if flags.board else nullcontext():
        array: AnyArray = flags.arbitrary or make_array(positions, spacing)
    radar = Radar(
        array=array,
        width=width,
        channels=picked,
        transmitters=sources.mimo_transmitters if flags.array_size == width and not offsets else 1,
        doppler_offsets=offsets,
        conjugate=bool(winner(sources, "conjugate")),
        chirp=chirp and replace(chirp, carrier_hz=carrier_hz),
        capture=winner(sources, "capture"),
        array_error=winner(sources, "array_error"),
        sending_order=flags.sending_order or (),
        antennas=flags.antennas,
        board=flags.board,
        settings=sources.first("settings"),
    )
    if shape is not None and shape.has_frames:
        if not offsets:
            radar = replace(radar, transmitters=_transmitters(sources, shape, radar.capture))
        # The mirror image of a wave on a lattice is a wave too, so the stages of a frame fit waves
        # without the sign. Any other array must carry the sign itself.
        if flags.arbitrary and radar.conjugate:
            radar = replace(radar, array=flags.arbitrary.conjugated(), conjugate=False)
    return replace(radar, calibration=_calibration(sources, radar))


def _separated(sources: Sources, shape: DataShape) -> DataShape:
    """The shape of frames with Doppler division, once each transmitter has its own channels."""
    name, senders = option("doppler_offsets"), sources.lines
    if sources.flags.transmitters not in (None, 1, senders):
        raise InputError(
            f"{name}: expected one for each of {sources.flags.transmitters} transmitters, got "
            f"{senders}"
        )
    if shape.transmitters not in (None, 1):
        raise InputError(
            f"{name}: expected frames of (chirp, receiver, sample), got an axis of "
            f"{shape.transmitters} transmitters too"
        )
    has_other_antennas = sources.mimo_transmitters not in (1, senders) and not sources.picked
    if has_other_antennas or not sources.fits_frames(shape.width):
        raise InputError(
            f"{name}: {senders} transmitters and the frames' {shape.width} receivers make "
            f"{senders * shape.width} channels, which do not fit the array's {sources.array_size}"
            + (f" of {sources.mimo_transmitters} transmitters" if has_other_antennas else "")
        )
    return DataShape(senders * shape.width, has_frames=True)


def _with_assumed_array(sources: Sources, shape: DataShape | None, assumed: str | None) -> Sources:
    if shape is not None:
        channels = LinearArray.named(f"ula{shape.width}").positions
        guess = PartialRadar(width=shape.width, channels=channels, positions=channels)
        assumed = f"a uniform array of {shape.width} elements"
    elif assumed is not None:
        guess = PartialRadar(positions=LinearArray.named(assumed).positions)
    else:
        raise InputError(
            f"The geometry of the array is not known. Give {option('array')} or "
            f"{option('positions')}."
        )
    spacing = as_text(sources.first("spacing") or DEFAULT_SPACING)
    logger.warning("No geometry given. Assuming %s, %s wavelengths apart.", assumed, spacing)
    return replace(sources, weak={"": guess} | sources.weak)


def _channels(sources: Sources, shape: DataShape | None) -> tuple[int, tuple[int, ...]]:
    """The number of channels in the recording, and those that are to be used."""
    if shape is None:
        width = sources.first("width") or sources.first("array_size")
        usual = sources.first("channels") or range(width)
    else:
        width, usual = shape.width, range(shape.width)
    if sources.flags.width not in (None, width):
        raise InputError(
            f"expected the board's {sources.flags.width} channels, got {width}. If only some of "
            f"its transmitters sent, name them with {option('tx_order')}."
        )
    picked = tuple(sources.picked or usual)
    check_two_channels(len(picked))
    if max(picked) >= width:
        raise InputError(
            f"{option('channels')}: expected channels below {width}, got {max(picked)}"
        )
    return width, picked


def _all_on_channels(sources: Sources, width: int, picked: tuple[int, ...]) -> Sources:
    """Every source on the picked channels. A weak one for an array of another size is dropped."""
    geometry = sources.first("positions")
    weak = {
        name: source
        for name, source in sources.weak.items()
        if source.positions == geometry or source.array_size in (None, width, len(picked))
    }
    return Sources(
        _on_channels("the geometry", sources.flags, width, picked),
        {name: _on_channels(name, s, width, picked) for name, s in sources.stored.items()},
        {name: _on_channels(name, s, width, picked) for name, s in weak.items()},
    )


def _on_channels(
    name: str, source: PartialRadar, width: int, picked: tuple[int, ...]
) -> PartialRadar:
    """The source with its geometry and its gains in the order of `picked`."""
    size, what = source.array_size, "positions"
    if source.gains is not None:
        size, what = len(source.gains), "gains"
    if size is None:
        return source
    channels = _described_channels(name, source, size, what, width, picked)
    missing = [channel for channel in picked if channel not in channels]
    if missing:
        raise InputError(
            f"{name}: expected {what} for the channels in use, {as_text(picked)}, got those of "
            f"channels {as_text(channels)}, without {as_text(missing)}"
        )
    order = [channels.index(channel) for channel in picked]
    positions, spacing = source.positions, source.spacing
    if positions is not None:
        positions, spacing = level_row([positions[place] for place in order], spacing)
    return replace(
        source,
        channels=channels,
        positions=positions,
        spacing=spacing,
        arbitrary=source.arbitrary and source.arbitrary.take(order),
        calibration=source.calibration and source.calibration.take(order),
    )


def _described_channels(
    name: str, source: PartialRadar, size: int, what: str, width: int, picked: tuple[int, ...]
) -> tuple[int, ...]:
    """The recording's channels that the source's `size` positions or gains belong to."""
    # A file of another width may have been cut down to the picked channels, or the other way.
    is_cut = size == len(picked) and size in (width, source.width) and source.width != width
    if source.channels is not None and not is_cut:
        return source.channels
    if size not in (width, len(picked)):
        raise InputError(f"{name}: expected {size} channels, got {len(picked)}, for its {what}")
    # If both sizes fit, a geometry is that of the picked channels, and bare gains are the file's.
    is_of_whole_file = size == width and (source.array_size is None or size != len(picked))
    channels = tuple(range(width)) if is_of_whole_file else picked
    if source.gains is not None and picked != tuple(range(source.width or width)):
        logger.warning(
            "%s does not say which of this file's channels its gains are for. Assuming %s.",
            name,
            as_text(channels),
        )
    return channels


def _spacing(sources: Sources, positions: Positions) -> Any:
    """A stored spacing is the unit of the positions stored with it, and is void without them."""

    def checked(source: PartialRadar) -> PartialRadar:
        if same_positions(sorted(source.positions or positions), sorted(positions)):
            return source
        return replace(source, spacing=None)

    stored = {name: checked(source) for name, source in sources.stored.items()}
    weak = {name: checked(source) for name, source in sources.weak.items()}
    spacing = winner(Sources(sources.flags, stored, weak), "spacing", _is_same_number)
    return spacing or DEFAULT_SPACING


def _calibration(sources: Sources, radar: Radar) -> Calibration | None:
    """Gains hold for the geometry that they were found with, so they follow a change of it."""
    with_gains = [(name, source) for name, source in sources.stored.items() if source.calibration]
    if not with_gains:
        return None
    name, source = with_gains[0]
    calibration = source.calibration
    assert calibration is not None
    _check_gains(name, source, radar, sources.mimo_transmitters)
    if calibration.angle_deg is not None and (source.positions or calibration.echo is not None):
        return _for_this_geometry(name, source, calibration, radar)
    if source.positions is None:
        return calibration
    # A mirror turns every angle's sign, and leaves the gains as they are.
    mirrored = np.multiply(source.positions, [-1, 1] if np.ndim(source.positions) == 2 else -1)
    if not any(same_positions(p, radar.array.positions) for p in (source.positions, mirrored)):
        raise InputError(
            f"{name} was measured with the positions {as_text(source.positions)}, but the "
            f"positions in use are {as_text(radar.array.positions)}."
        )
    return calibration


def _for_this_geometry(
    name: str, source: PartialRadar, calibration: Calibration, radar: Radar
) -> Calibration:
    """The gains that the same reflector would have given with the geometry that is in use."""
    assert calibration.angle_deg is not None
    direction, then = (calibration.angle_deg, calibration.elevation_deg), calibration.echo
    if then is None:
        array = make_array(source.positions, source.spacing or DEFAULT_SPACING)
        then = ideal_echo(array, *direction, bool(source.conjugate))
    try:
        now = radar.echo(*direction)
    except InputError:
        raise InputError(
            f"{name} was measured at {direction[0]:g} degrees, which this array does not see. Give "
            "the geometry that it was measured with."
        ) from None
    change = then / now / (then[0] / now[0])
    if calibration.echo is not None and not np.allclose(change, 1, atol=_SAME_ECHO):
        logger.warning(
            "%s was measured with another geometry or sign convention. Its gains are adapted to "
            "the one in use.",
            name,
        )
    echo = None if calibration.echo is None else now
    return replace(calibration, gains=calibration.gains * change, echo=echo)


def _check_gains(name: str, source: PartialRadar, radar: Radar, mimo_transmitters: int) -> None:
    """Refuse gains that no data can be divided by, and a matrix of them that is transposed."""
    assert source.calibration is not None
    gains, given_rows = source.calibration.gains, source.calibration.transmitters
    bad = np.flatnonzero(~np.isfinite(gains) | (gains == 0))
    if bad.size:
        raise InputError(f"{name}: expected finite gains other than 0, got {gains[bad[0]]}")
    rows = radar.senders
    if len(radar.channels) == radar.width:
        rows = max(rows, mimo_transmitters)
    covers_all_channels = len(source.channels or ()) == radar.width
    if rows > 1 and covers_all_channels and given_rows not in (None, rows):
        raise InputError(
            f"{name}: expected a row for each of {rows} transmitters, got {given_rows}. Is it "
            "receivers by transmitters?"
        )


def _transmitters(sources: Sources, shape: DataShape, capture: Capture | None) -> int:
    """The number of turns in a frame.

    1 may be asked for whatever the file holds, for transmitters that send at once.
    """
    width, asked, in_file = shape.width, sources.flags.transmitters, shape.transmitters
    if in_file and asked not in (None, 1, in_file):
        raise InputError(
            f"{option('transmitters')}: expected the file's {in_file}, or 1, got {asked}"
        )
    stored = {"the file's shape": PartialRadar(transmitters=in_file)} | sources.stored
    number = winner(replace(sources, stored=stored), "transmitters")
    name = option("transmitters") if asked else "transmitters"
    if number is not None and width % check_integer(name, number, 1):
        raise InputError(f"{name}: expected a number that divides {width} channels, got {number}")
    possible = _possible_transmitters(sources.flags, width, number)
    if number is not None:
        return int(number)

    antennas, described = sources.flags.mimo_transmitters, len(sources.flags.channels or ())
    guesses = []
    if capture is not None:
        guesses.append(width // capture.receivers)
    if antennas == 1 and described and width % described == 0:
        guesses.append(width // described)
    number = next(guess for guess in (*guesses, *possible) if guess in possible)
    if number != antennas or described != width:
        logger.warning(
            "The number of time-multiplexed (TDM) transmitters is not given. Assuming %d. %s "
            "sets it.",
            number,
            option("transmitters"),
        )
    return number


def _possible_transmitters(flags: PartialRadar, width: int, given: int | None) -> list[int]:
    """The numbers of turns at which each TX antenna of the geometry has a turn of its own."""
    divisors = [number for number in range(1, width + 1) if width % number == 0]
    antennas = flags.mimo_transmitters
    if antennas is None or antennas == 1 or flags.transmitters == 1:
        return divisors
    channels = np.reshape(flags.channels or (), (antennas, -1))
    possible = []
    for number in divisors:
        turns = channels * number // width
        if (turns == turns[:, :1]).all() and len(np.unique(turns)) == antennas:
            possible.append(number)
    if not possible or given not in (None, *possible):
        raise InputError(
            f"{option('tx_positions')}: each of its {antennas} transmitters must send a chirp "
            f"of its own, but that does not fit the channels {as_text(flags.channels)} of "
            f"{width} with {given or 'any number of'} TDM transmitters. If they all send at "
            f"once, give {option('transmitters', 1)}."
        )
    return possible


def _is_same_number(a: Any, b: Any) -> bool:
    return np.allclose(a, b, rtol=_SAME_NUMBER, atol=0)
