"""The one rule by which the sources that describe a radar are merged.

An option overrides a stored value, with a notice. Two stored values that disagree are refused. A
weak value, such as a shipped model's spacing, counts only where there is no other.
"""

import logging
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from keras_cadmm.description.radar import Calibration, Positions, Radar
from keras_cadmm.errors import InputError, check_integer, option, options_in_words
from keras_cadmm.geometry.array import DEFAULT_SPACING, LinearArray

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """All that describes one radar, by the name that a message calls it.

    Attributes:
        picked: The channels to use, by default all.
    """

    flags: Radar = field(default_factory=Radar)
    stored: dict[str, Radar] = field(default_factory=dict)
    weak: dict[str, Radar] = field(default_factory=dict)
    picked: Sequence[int] = ()

    def first(self, part: str) -> Any:
        """The value of highest rank, unchecked: enough to tell how a file must be read."""
        radars = (self.flags, *self.stored.values(), *self.weak.values())
        return next((v for radar in radars if (v := getattr(radar, part)) is not None), None)

    def fits(self, width: int) -> bool:
        """Whether the geometry and the picked channels can be those of a file this wide."""
        size = len(self.first("positions") or range(width))
        return max(self.picked, default=0) < width and size in (width, len(self.picked))


def merge(
    sources: Sources, data: Radar | None = None, assumed: str | None = None, *, frames: bool = False
) -> Radar:
    """The one radar that the sources describe, on the picked channels. Says what it assumed.

    Args:
        data: The `width`, and perhaps the `transmitters`, that the recording's own shape gives.
        assumed: The name of the array to take where no source has one.
        frames: Settle the number of transmitters too.
    """
    if data is not None and data.width:
        _check_two_channels(data.width)
    if sources.first("positions") is None:
        if assumed is None:
            raise InputError(
                f"The geometry of the array is not known. Give {option('array')} or "
                f"{option('positions')}."
            )
        guess = Radar(positions=LinearArray.named(assumed).positions)
        if data is not None:
            guess = replace(guess, width=data.width, channels=guess.positions)
        what = f"a uniform array of {data.width} elements" if data else assumed
        spacing = sources.first("spacing") or DEFAULT_SPACING
        logger.warning(
            "No geometry given. Assuming %s, %s wavelengths apart.", what, _text(spacing)
        )
        sources = replace(sources, weak={"": guess} | sources.weak)

    shape = data or Radar(width=sources.first("width"), channels=sources.first("channels"))
    width = shape.width or len(sources.first("positions"))
    if sources.flags.width not in (None, width):
        raise InputError(
            f"expected the board's {sources.flags.width} channels, got {width}. If only some of "
            f"its transmitters sent, name them with {option('tx_order')}."
        )
    picked = tuple(sources.picked or shape.channels or range(width))
    _check_two_channels(len(picked))
    if max(picked) >= width:
        raise InputError(
            f"{option('channels')}: expected channels below {width}, got {max(picked)}"
        )
    geometry = sources.first("positions")
    weak = {
        name: part
        for name, part in sources.weak.items()
        if part.positions == geometry or len(part.positions or picked) in (width, len(picked))
    }
    sources = Sources(
        _on_channels("the geometry", sources.flags, width, picked),
        {name: _on_channels(name, part, width, picked) for name, part in sources.stored.items()},
        {name: _on_channels(name, part, width, picked) for name, part in weak.items()},
    )

    positions = _choose(sources, "positions", same_positions)
    chirp, carrier_hz = _choose(sources, "chirp"), _choose(sources, "carrier_hz", _close)
    radar = Radar(
        width=width,
        channels=picked,
        positions=positions,
        spacing=_choose(_on_lattice(sources, positions), "spacing", _close) or DEFAULT_SPACING,
        arbitrary=sources.flags.arbitrary,
        tx_positions=sources.flags.tx_positions,
        antennas=sources.flags.antennas,
        board=sources.flags.board,
        settings=sources.first("settings"),
        conjugate=bool(_choose(sources, "conjugate")),
        carrier_hz=carrier_hz,
        chirp=chirp and replace(chirp, carrier_hz=carrier_hz),
        capture=_choose(sources, "capture"),
        array_error=_choose(sources, "array_error"),
    )
    transmitters = _transmitters(sources, shape, radar) if frames else None
    radar = replace(radar, transmitters=transmitters)
    return replace(radar, calibration=_calibration(sources, radar))


def without_channels(radar: Radar, faulty: Collection[int]) -> Radar:
    """The merged radar, with its positions and gains of the other channels."""
    _check_two_channels(len(picked := tuple(c for c in radar.channels or () if c not in faulty)))
    return replace(_on_channels("", radar, radar.width or 0, picked), channels=picked)


def _check_two_channels(count: int) -> None:
    if count < 2:
        raise InputError(
            "angles need at least two channels, but only one is in use. Record with more receivers "
            "or transmitters."
        )


def _choose(sources: Sources, part: str, same: Callable[[Any, Any], bool] = operator.eq) -> Any:
    ranked = [(options_in_words(), sources.flags), *sources.stored.items(), *sources.weak.items()]
    known = [(name, value) for name, radar in ranked if (value := getattr(radar, part)) is not None]
    if not known:
        return None
    (winner, value), flagged = known[0], getattr(sources.flags, part) is not None
    for name, other in known[1:]:
        if same(value, other):
            continue
        both = f"{_text(value)} from {winner}", f"{_text(other)} from {name}"
        if not flagged and getattr(sources.stored.get(name), part, None) is not None:
            raise InputError(
                f"Two sources disagree on the {part}: {both[0]} and {both[1]}. Give "
                f"{option(part)} to override both."
            )
        logger.warning("Using %s %s, not %s.", part, *both)
    if winner and not flagged and part in ("positions", "conjugate"):
        logger.info("Using %s %s from %s.", part, _text(value), winner)
    return value


def _on_channels(name: str, radar: Radar, width: int, picked: tuple[int, ...]) -> Radar:
    """The source with its positions and gains in the order of `picked`."""
    described = radar.positions if radar.gains is None else radar.gains
    if described is None:
        return radar
    size, what = len(described), "positions" if radar.gains is None else "gains"
    # A file of another width may have been cut down to the chosen channels, or the other way.
    cut = size == len(picked) and size in (width, radar.width) and radar.width != width
    if radar.channels is not None and not cut:
        channels = radar.channels
    elif size not in (width, len(picked)):
        raise InputError(f"{name}: expected {size} channels, got {len(picked)}, for its {what}")
    else:
        # A geometry is first of all that of the picked channels, and bare gains the file's.
        whole = size == width and (radar.positions is None or size != len(picked))
        channels = tuple(range(width)) if whole else picked
        if radar.gains is not None and picked != tuple(range(radar.width or width)):
            logger.warning(
                "%s does not say which of this file's channels its gains are for. Assuming %s.",
                *(name, _text(channels)),
            )
    if missing := [channel for channel in picked if channel not in channels]:
        raise InputError(
            f"{name}: expected {what} for the channels in use, {_text(picked)}, got those of "
            f"channels {_text(channels)}, without {_text(missing)}"
        )
    order, calibration = [channels.index(channel) for channel in picked], radar.calibration
    positions, spacing = radar.positions and tuple(radar.positions[i] for i in order), radar.spacing
    if positions and np.ndim(positions) == 2 and len({z for _, z in positions}) == 1:
        # One row of a planar array is a linear one.
        positions = tuple(x for x, _ in positions)
        spacing = spacing[0] if isinstance(spacing, tuple) else spacing
    return replace(
        radar,
        positions=positions,
        spacing=spacing,
        channels=channels,
        calibration=calibration and calibration.take(order),
    )


def _on_lattice(sources: Sources, positions: Positions) -> Sources:
    """A stored spacing is the unit of the positions stored with it, and is void without them."""

    def kept(radar: Radar) -> Radar:
        same = same_positions(sorted(radar.positions or positions), sorted(positions))
        return radar if same else replace(radar, spacing=None)

    stored, weak = (
        {n: kept(r) for n, r in rank.items()} for rank in (sources.stored, sources.weak)
    )
    return replace(sources, stored=stored, weak=weak)


def _calibration(sources: Sources, radar: Radar) -> Calibration | None:
    """Gains hold for the geometry that they were found with, so they follow a change of it."""
    for name, source in sources.stored.items():
        if (calibration := source.calibration) is None:
            continue
        bad = np.flatnonzero(~np.isfinite(calibration.gains) | (calibration.gains == 0))
        if bad.size:
            raise InputError(
                f"{name}: expected finite gains other than 0, got {calibration.gains[bad[0]]}"
            )
        described = len(radar.tx_positions or ()) * (radar.width == len(radar.channels or ()))
        rows = max(radar.transmitters or 1, described)
        if (
            rows > 1
            and calibration.transmitters not in (None, rows)
            and len(source.channels or ()) == radar.width
        ):
            raise InputError(
                f"{name}: expected a row for each of {rows} transmitters, got "
                f"{calibration.transmitters}. Is it receivers by transmitters?"
            )
        if source.positions is None:
            return calibration
        if (angle := calibration.angle_deg) is not None:
            direction = angle, calibration.elevation_deg
            turn = source.echo(*direction) / radar.echo(*direction)
            return replace(calibration, gains=calibration.gains * turn / turn[0])
        # A mirror turns every angle's sign, and leaves the gains as they are.
        mirrored = np.multiply(source.positions, [-1, 1] if np.ndim(source.positions) == 2 else -1)
        if not any(same_positions(p, radar.array.positions) for p in (source.positions, mirrored)):
            raise InputError(
                f"{name} was measured with the positions {_text(source.positions)}, but the "
                f"positions in use are {_text(radar.positions)}."
            )
        return calibration
    return None


def _transmitters(sources: Sources, shape: Radar, radar: Radar) -> int:
    """1 may be asked for whatever the file holds, for transmitters that send at once."""
    width, asked, held = radar.width or 0, sources.flags.transmitters, shape.transmitters
    if held and asked not in (None, 1, held):
        raise InputError(f"{option('transmitters')}: expected the file's {held}, or 1, got {asked}")
    stored = {"the file's shape": Radar(transmitters=held)} | sources.stored
    number = _choose(replace(sources, stored=stored), "transmitters")
    name = option("transmitters") if asked else "transmitters"
    if number is not None and width % check_integer(name, number, 1):
        raise InputError(f"{name}: expected a number that divides {width} channels, got {number}")

    # The channels of each transmitter whose position was given must all be of one turn.
    groups = len(radar.tx_positions or ())
    described = np.array(sources.flags.channels or ())
    fitting = [n for n in range(1, width + 1) if width % n == 0]
    if groups > 1 and asked != 1:
        turns = {n: described.reshape(groups, -1) * n // width for n in fitting}
        fitting = [
            n for n, t in turns.items() if (t == t[:, :1]).all() and len(set(t.flat)) == groups
        ]
        if not fitting or number not in (None, *fitting):
            raise InputError(
                f"{option('tx_positions')}: each of its {groups} transmitters must send a chirp "
                f"of its own, but that does not fit the channels {_text(described.tolist())} of "
                f"{width} with {number or 'any number of'} TDM transmitters. If they all send at "
                f"once, give {option('transmitters', 1)}."
            )
    if number is None:
        by_capture = [width // radar.capture.receivers] if radar.capture else []
        receivers = len(described) // groups if groups == 1 else 0
        by_receivers = [width // receivers] if receivers and width % receivers == 0 else []
        number = next(n for n in (*by_capture, *by_receivers, *fitting) if n in fitting)
        if number != groups or len(described) != width:
            logger.warning(
                "The number of time-multiplexed (TDM) transmitters is not given. Assuming %d. %s "
                "sets it.",
                *(number, option("transmitters")),
            )
    return int(number)


def same_positions(a: Any, b: Any) -> bool:
    """A shift changes only the amplitudes' phases."""
    return np.shape(a) == np.shape(b) and not np.ptp(np.subtract(a, b), axis=0).any()


def _close(a: Any, b: Any) -> bool:
    return np.allclose(a, b, rtol=1e-4, atol=0)


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join(f"{v:g}" if isinstance(v, float) else str(v) for v in value)
    return f"{value:g}" if isinstance(value, float) else str(value)
