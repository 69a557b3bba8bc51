"""The lines of a frame: their values, and the cells that claim them."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.radar.processing.complex_math import phasors
from keras_cadmm.radar.processing.cube import MIRROR_BELOW_ECHO, Cube
from keras_cadmm.radar.processing.division.bands import Division
from keras_cadmm.radar.processing.division.line_noise import noise_limits, noise_of_lines
from keras_cadmm.radar.processing.kernel.claims import Claims, claims_of

# These were set on scenes like those of `benchmark --parts frames`, with other seeds.
_REACH_BINS = 2  # noise leaves gaps of one bin in a skirt
_NEIGHBOUR_NATS = 3.0  # so a cell beside an echo wins unless one of its lines is 13 dB too weak
_DOUBT_NATS = 3.0
_FAR_SKIRT = 0.01
_FAINT_SKIRT = 2.0
_MOST_OUTSIDE = 0.5


class Lines:
    """The receivers' cube of a frame, read as the lines of the virtual cells.

    Args:
        receivers: The number of each of the cube's channels, counted from 0.
        false_alarm: The probability that a cell of pure noise gets a claim.
        has_mirrors: The samples are complex, and what may be a mirror image is to be left out.

    Attributes:
        noise, ridge: The `thermal` and the `ridge` of `LineNoise`.
    """

    def __init__(
        self,
        cube: Cube,
        receivers: list[int],
        division: Division,
        false_alarm: float,
        has_mirrors: bool,
    ) -> None:
        self.cube, self.division, self.bands = cube, division, division.bands
        self.receivers = receivers
        self.noise, self.ridge, common_share = noise_of_lines(cube)
        self._has_mirrors, transmitters = has_mirrors, len(self.bands.offsets)
        self._is_silent = np.isin(range(transmitters), division.silent)
        white_limits = noise_limits(transmitters, cube.counted, false_alarm)
        apart = noise_limits(transmitters, 1, false_alarm)
        together = apart[1] * np.arange(transmitters + 1, dtype=np.float32)
        self._ridge_limits = apart + self.bands.ridge_correlation * (together - apart)
        self._noise_limits = white_limits + common_share * (self._ridge_limits - white_limits)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The flat indices of the lines that make a cell pass the threshold, strongest first."""
        power, shifts = self.cube.power, self.bands.whole_shifts[~self._is_silent]
        twice = np.concatenate([power, power])
        total = np.zeros_like(power)
        for shift in shifts.tolist():
            total += twice[shift : shift + len(power)]
        threshold = self.noise * self._noise_limits[len(shifts)]
        passes = total > threshold
        is_wanted = np.zeros(twice.shape, bool)
        for shift in shifts.tolist():
            is_wanted[shift : shift + len(power)] |= passes
        lines = np.flatnonzero(is_wanted[: len(power)] | is_wanted[len(power) :])
        lines = lines[len(shifts) * power.take(lines) > threshold[lines % len(threshold)]]
        return lines[np.argsort(-power.take(lines))].astype(np.int32)

    def claims(self, chosen: np.ndarray) -> Claims:
        """The cells with echoes. `chosen` is each line's transmitter, or -1 if that is open."""
        inputs = {
            "shifts": self.bands.whole_shifts,
            "leak_shifts": self.bands.leak_shifts,
            "is_silent": self._is_silent,
            "power": self.cube.power,
            "cube": self.cube.planes.values,
            "cube_places": self.cube.planes.places,
            "noise": self.noise,
            "ridge": self.ridge,
            "noise_limits": self._noise_limits,
            "ridge_limits": self._ridge_limits,
            "order": self.order,
            "chosen": chosen,
            "allowance": self._mirrors,
        }
        return claims_of(
            inputs,
            receivers=self.cube.counted,
            most_outside=_MOST_OUTSIDE,
            reach=_REACH_BINS,
            neighbour_nats=_NEIGHBOUR_NATS,
            doubt_nats=_DOUBT_NATS,
            leak=self.bands.leak,
            far_skirt=_FAR_SKIRT,
            faint_skirt=_FAINT_SKIRT,
        )

    def rows_with(self, line: np.ndarray) -> np.ndarray:
        """`[L, T]`: the row that has each of these lines of `order`, as each transmitter's."""
        own_rows = self.order[line] // len(self.noise)
        return (own_rows[:, None] - self.bands.whole_shifts) % self.bands.chirps

    def level_of(self, line: np.ndarray) -> np.ndarray:
        """The power in one receiver of these lines of `order`."""
        return self.cube.power.take(self.order[line]).astype(float) / self.cube.counted

    def index_of(self, channels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Where these virtual channels are in the last two axes of `values`."""
        sender, receiver = np.divmod(channels, len(self.receivers))
        return sender, np.argsort(self.receivers)[receiver]

    def values(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """`[C, T, channels of the cube]`: the lines of these cells, whoever else has them too."""
        line_rows, fractions = self.bands.rows_of_lines(rows), self.bands.fractions
        values = self.cube.at(line_rows, bins[:, None])
        if not fractions.any():
            return values
        # A line between two rows is read from another Doppler transform of its range bin.
        columns, column = np.unique(bins, return_inverse=True)
        chirp = np.arange(self.bands.chirps)
        over_chirps = scipy.fft.ifft(self.cube.at(chirp[:, None], columns), axis=0)
        for fraction in np.unique(fractions[fractions != 0]):
            turned = over_chirps * phasors(-fraction * chirp / len(chirp))[:, None, None]
            spectra = scipy.fft.fft(turned, axis=0, overwrite_x=True)
            is_own = fractions == fraction
            values[:, is_own] = spectra[line_rows[:, is_own], column[:, None]]
        return values

    @functools.cached_property
    def _mirrors(self) -> np.ndarray:
        """The most power that each line can have as the mirror image of the opposite one."""
        power = self.cube.power
        if not self._has_mirrors:
            return np.zeros_like(power)
        opposite = np.roll(power[::-1, ::-1], (1 - len(power) % 2, 1), (0, 1))
        return opposite / MIRROR_BELOW_ECHO
