"""The chirp's settings, and the shape of a capture."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.geometry.array import SPEED_OF_LIGHT


@dataclass(frozen=True)
class Chirp:
    """What turns bins into metres and metres a second.

    Attributes:
        carrier_hz: The frequency in the middle of the sampled sweep.
        chirp_period_s: From the start of one chirp to the next, whichever transmitter sends it.
    """

    carrier_hz: float
    slope_hz_per_s: float
    sample_rate_hz: float
    chirp_period_s: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_positive(name, value)

    @property
    def sweep_hz_a_sample(self) -> float:
        return self.slope_hz_per_s / self.sample_rate_hz

    def range_m(self, range_bin: Any, samples: int) -> Any:
        beat_hz = range_bin * self.sample_rate_hz / samples
        return beat_hz * SPEED_OF_LIGHT / (2 * self.slope_hz_per_s)

    def speed_m_per_s(self, doppler_bin: np.ndarray, chirps: int, transmitters: int) -> np.ndarray:
        """Positive away from the radar. `chirps` counts those of one transmitter."""
        doppler_hz = doppler_bin / (chirps * transmitters * self.chirp_period_s)
        return doppler_hz * SPEED_OF_LIGHT / (2 * self.carrier_hz)


@dataclass(frozen=True)
class Capture:
    """The shape of a DCA1000 capture of complex 16-bit samples.

    Attributes:
        chirps: Of each transmitter in a frame: TI's "chirp loops".
        lanes: 2 for the xWR16xx, xWR18xx and IWR6843; 4 for the xWR12xx and xWR14xx.
        q_first: The device was set to send Q before I.
    """

    samples: int
    chirps: int
    receivers: int = 4
    transmitters: int = 1
    lanes: int = 2
    q_first: bool = False

    def __post_init__(self) -> None:
        for name in ("samples", "chirps", "transmitters"):
            check_integer(name, getattr(self, name), 1)
        check_integer("receivers", self.receivers, 1, 4)
        if self.lanes not in (2, 4):
            raise InputError(f"lanes: expected 2 or 4, got {self.lanes!r}")
        if self.lanes == 2 and self.samples % 2:
            raise InputError(f"samples: expected an even number on two lanes, got {self.samples}")
        if not isinstance(self.q_first, bool):
            raise InputError(f"q_first: expected true or false, got {self.q_first!r}")
