"""What one source says about a radar."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.makers import Settings
from keras_cadmm.geometry.arbitrary import ArbitraryArray

Positions = tuple[Any, ...]  # integers, or (x, z) pairs of them


@dataclass(frozen=True, kw_only=True, eq=False)
class PartialRadar:
    """The parts that the options, a settings file, a calibration, a model or a data file give.

    A part that the source does not give is None. Those not listed here are as in `Radar`.

    Attributes:
        width: The number of channels in the recording that the source was made for.
        channels: Which of those channels its geometry and its gains belong to, in their order.
        positions: The geometry on a lattice, in units of `spacing` wavelengths.
        spacing: One number, or one for x and one for z.
        arbitrary: The geometry off a lattice, in place of `positions`.
        mimo_transmitters: The number of TX antennas, if the geometry was given as TX and RX.
        carrier_hz: The carrier frequency, which an option may give apart from the chirp.
        unstated: The keys of `capture` that its settings file could not give.
    """

    width: int | None = None
    channels: tuple[int, ...] | None = None
    positions: Positions | None = None
    spacing: float | tuple[float, float] | None = None
    arbitrary: ArbitraryArray | None = None
    mimo_transmitters: int | None = None
    sending_order: tuple[int, ...] | None = None
    transmitters: int | None = None
    doppler_offsets: tuple[float, ...] | None = None
    conjugate: bool | None = None
    carrier_hz: float | None = None
    chirp: Chirp | None = None
    capture: Capture | None = None
    calibration: Calibration | None = None
    array_error: float | None = None
    unstated: frozenset[str] | None = None
    antennas: np.ndarray | None = None
    board: Board | None = None
    settings: Settings | None = None

    @property
    def gains(self) -> np.ndarray | None:
        """The calibration's complex gains, if there is one."""
        return None if self.calibration is None else self.calibration.gains

    @property
    def array_size(self) -> int | None:
        """The number of channels in the geometry, if there is one."""
        if self.arbitrary is not None:
            return self.arbitrary.size
        return None if self.positions is None else len(self.positions)
