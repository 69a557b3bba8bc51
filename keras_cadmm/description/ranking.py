"""Which source wins, where several describe the same part of a radar.

There are three ranks. An option overrides a stored value, with a notice. Two stored values that
disagree are refused. A weak value, such as a shipped model's spacing, counts only where there is
no other. `ranked` gives each source its rank, and `winner` applies the rule to one part.
"""

import logging
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from keras_cadmm.description.calibration import Calibration, are_signs
from keras_cadmm.description.on_board import on_board, receivers_in_use, stated_board
from keras_cadmm.description.partial import PartialRadar, Positions
from keras_cadmm.errors import InputError, option, options_in_words
from keras_cadmm.geometry.array import DEFAULT_SPACING

# What messages call these sources.
SETTINGS = "the settings"
COEFFICIENTS = "the coefficients in the settings"

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Given:
    """Each source as it was read.

    Attributes:
        flags: The options, together with the board that they name.
        data_files, models: What each file of snapshots and each model folder says, by its name.
        calibration_file: The name of the calibration, if it came as a file.
        picked: The channels to use. If it is empty, all are used.
        uses_stored_gains: False if only the geometry is wanted.
    """

    flags: PartialRadar
    settings: PartialRadar
    calibration: PartialRadar | None
    calibration_file: str
    data_files: dict[str, PartialRadar]
    models: dict[str, PartialRadar]
    picked: Sequence[int]
    uses_stored_gains: bool


@dataclass(frozen=True)
class Sources:
    """All that describes one radar, by rank, and by the name that a message calls it.

    Attributes:
        picked: The channels to use. If it is empty, all are used.
    """

    flags: PartialRadar = field(default_factory=PartialRadar)
    stored: dict[str, PartialRadar] = field(default_factory=dict)
    weak: dict[str, PartialRadar] = field(default_factory=dict)
    picked: Sequence[int] = ()

    def first(self, part: str) -> Any:
        """The value of the highest rank, unchecked. It is enough to tell how to read a file."""
        for source in (self.flags, *self.stored.values(), *self.weak.values()):
            value = getattr(source, part)
            if value is not None:
                return value
        return None

    @property
    def array_size(self) -> int | None:
        """The number of channels in the geometry, or None if no source has a geometry."""
        return self.first("array_size")

    @property
    def mimo_transmitters(self) -> int:
        """The number of TX antennas in the geometry. A plain list of channels has one."""
        return self.flags.mimo_transmitters or 1

    def fits(self, width: int) -> bool:
        """Whether the geometry and the picked channels can be those of a file this wide."""
        has_picked_channels = max(self.picked, default=0) < width
        return has_picked_channels and self.array_size in (None, width, len(self.picked))

    @property
    def lines(self) -> int:
        """How many channels each of a frame's holds: one, or with Doppler division one a TX."""
        return len(self.first("doppler_offsets") or ()) or 1

    def fits_frames(self, width: int) -> bool:
        """Whether they can be those of frames with so many channels."""
        return self.fits(width * self.lines)


def ranked(given: Given) -> Sources:
    """Give each source its rank, and drop the parts that another source replaces as a whole."""
    flags, stored, weak = given.flags, dict(given.data_files), {}
    if given.calibration is not None:
        stored[f"the calibration {given.calibration_file}".rstrip()] = given.calibration
    stored[SETTINGS] = replace(given.settings, calibration=None)
    for name, model in given.models.items():
        label = f"the model {name}"
        if model.calibration is not None and given.calibration is None:
            stored[label] = model
        else:
            stored[label], weak[label] = _without_own_gains(name, model, given)

    if flags.arbitrary is not None:  # which overrides every lattice, a board's too
        is_measured = flags.arbitrary.kind == "measured"
        flags = replace(flags, positions=None, channels=None, antennas=None)
        stored = {name: replace(s, positions=None, spacing=None) for name, s in stored.items()}
        if is_measured:
            _say_if_gains_come_twice(given)
            return Sources(flags, stored, weak, given.picked)
    if flags.board is None:
        flags = _with_stated_antennas(Sources(flags, stored, weak), given.settings)

    # Measured gains hold the inverted channels too, so they replace the board's.
    gains = _gains_of_board(flags, given.settings)
    has_measured_gains = any(source.calibration for source in stored.values())
    if given.uses_stored_gains and gains is not None and not has_measured_gains:
        label = COEFFICIENTS if gains is given.settings.gains else "the board"
        channels = tuple(range(len(gains)))
        stored[label] = PartialRadar(
            width=len(gains), channels=channels, calibration=Calibration(gains)
        )
    elif given.uses_stored_gains and given.settings.gains is not None:
        logger.warning("Using the calibration's gains, not the coefficients in the settings.")
    return Sources(flags, stored, weak, given.picked)


def winner(sources: Sources, part: str, same: Callable[[Any, Any], bool] = operator.eq) -> Any:
    """The value of this part, or None if no source has one. A notice names what it overrides."""
    by_rank = [(options_in_words(), sources.flags), *sources.stored.items(), *sources.weak.items()]
    values = [(name, getattr(source, part)) for name, source in by_rank]
    known = [(name, value) for name, value in values if value is not None]
    if not known:
        return None
    origin, value = known[0]
    is_option = getattr(sources.flags, part) is not None
    for name, other in known[1:]:
        if same(value, other):
            continue
        used, unused = f"{as_text(value)} from {origin}", f"{as_text(other)} from {name}"
        is_stored = getattr(sources.stored.get(name), part, None) is not None
        if is_stored and not is_option:
            raise InputError(
                f"Two sources disagree on the {part}: {used} and {unused}. Give "
                f"{option(part)} to override both."
            )
        logger.warning("Using %s %s, not %s.", part, used, unused)
    if origin and not is_option and part in ("positions", "conjugate"):
        logger.debug("Using %s %s from %s.", part, as_text(value), origin)
    return value


def same_positions(a: Any, b: Any) -> bool:
    """Whether two lists of positions differ only by a shift, which changes no angle."""
    return np.shape(a) == np.shape(b) and not np.ptp(np.subtract(a, b), axis=0).any()


def as_text(value: Any) -> str:
    """A value as a flag would give it."""
    if isinstance(value, tuple | list):
        return ",".join(f"{v:g}" if isinstance(v, float) else str(v) for v in value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _without_own_gains(
    name: str, model: PartialRadar, given: Given
) -> tuple[PartialRadar, PartialRadar]:
    """The stored part and the weak part of a model whose gains, if it has any, are replaced."""
    if model.calibration is not None:
        origin = given.calibration_file or option("calibration")
        logger.warning("Using the gains from %s, not those built into %s.", origin, name)
    # A network serves any spacing, so only one that somebody chose describes a radar.
    is_chosen = model.spacing not in (DEFAULT_SPACING, (DEFAULT_SPACING, DEFAULT_SPACING))
    stored = PartialRadar(
        spacing=model.spacing if is_chosen else None,
        conjugate=model.conjugate,
        array_error=model.array_error if given.calibration is None else None,
    )
    weak = PartialRadar(positions=model.positions, spacing=None if is_chosen else model.spacing)
    return stored, weak


def _say_if_gains_come_twice(given: Given) -> None:
    if given.calibration is not None:
        logger.warning(
            "A measured response holds the channels' gains. %s is applied as well, which is "
            "right only if the table was measured with it.",
            option("calibration"),
        )


def _with_stated_antennas(sources: Sources, settings: PartialRadar) -> PartialRadar:
    """The flags with the antennas that the settings state, unless the user gave other ones."""
    board = stated_board(settings)
    if board is None or settings.capture is None:
        return sources.flags
    order = settings.capture.sending_order or ()
    stated = -board.antennas(order, receivers_in_use(board, settings.capture)).sum(0)
    stored = sources.first("positions")
    if sources.flags.array_size is not None or (stored and _contradicts(stored, stated)):
        logger.warning("Using the positions that were given, not the antennas in the settings.")
        return sources.flags
    logger.debug("Using the antennas from the settings: the %s.", board.title)
    return on_board(sources.flags, board, settings, order)


def _contradicts(stored: Positions, stated: np.ndarray) -> bool:
    """Whether stored positions differ from the (x, z) pairs of the settings.

    They may be those of some channels only, or give a level row by its x alone.
    """
    if len(stored) != len(stated):
        return False
    is_row = np.ndim(stored) == 1 and not np.ptp(stated[:, 1])
    return not same_positions(stored, stated[:, 0] if is_row else stated)


def _gains_of_board(flags: PartialRadar, settings: PartialRadar) -> np.ndarray | None:
    """The settings' coefficients, or else the board's signs. A notice says if the two disagree."""
    board, stated, gains = flags.board, stated_board(settings), settings.gains
    if board is None:
        return gains
    order, receivers = flags.sending_order or (), receivers_in_use(board, settings.capture)
    signs = board.signs(order, receivers)
    states_steps = settings.settings is not None and settings.settings.states_steps
    if stated and not board.has_pattern_of(stated, order, receivers):
        logger.warning(
            "The settings state other antennas than those of the %s: the %s. Using %s. To use "
            "the antennas of the settings, leave that option out.",
            board.title,
            stated.title,
            option("board"),
        )
        if gains is not None and are_signs(gains):  # they belong to those other antennas
            gains = None
    elif stated and states_steps and not board.has_steps_of(stated):
        logger.warning(
            "The settings state another step between the antennas than that of the %s. Using %s. "
            "To use the step of the settings, leave that option out.",
            board.title,
            option("board"),
        )
    if gains is None:
        return signs if np.ptp(signs) else None
    if are_signs(gains) and np.ptp((gains * signs).real):
        logger.warning(
            "The settings invert other channels than the %s does. Using the inverted channels of "
            "the settings.",
            board.title,
        )
    return gains
