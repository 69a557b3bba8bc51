"""The snapshots of one narrow band of real samples, such as sound."""

import logging

import numpy as np

from keras_cadmm.errors import InputError, check_positive, option
from keras_cadmm.files.rows import VALUES_AT_ONCE, Rows

SAMPLE_RATE = "sample rate"
_CYCLES = 64  # in a window; fewer widen the band, which spreads a source, and more give few rows
_FEWEST_CYCLES = 4
# A steady tone's power varies by less than this share of its mean down to 0 dB SNR on four
# channels. That of one source of noise varies by its mean, and that of speech by more.
_STEADY_VARIATION = 0.45
_POWER_STRIDE = 7  # samples, for the whole sound's power; all of them would double the time

logger = logging.getLogger(__name__)


class Band(Rows):
    """One bin of a short-time Fourier transform, with Hann windows that overlap by half.

    Attributes:
        step_s: The time between two snapshots.
    """

    def __init__(self, wave: Rows, frequency_hz: float) -> None:
        rate_hz = wave.timing[SAMPLE_RATE]
        name, highest = option("frequency_hz"), 0.48 * rate_hz
        if check_positive(name, frequency_hz) > highest:
            raise InputError(
                f"{name}: expected at most {highest:g}, a little under half of the sample rate of "
                f"{wave.path}, got {frequency_hz:g}"
            )
        period = rate_hz / frequency_hz
        if len(wave) < 4 * _FEWEST_CYCLES * period:
            raise InputError(
                f"{wave.path}: expected at least {4 * _FEWEST_CYCLES} cycles of {frequency_hz:g} "
                f"Hz, got {len(wave)} samples at {rate_hz} Hz"
            )
        self._wave, self.path, self.width = wave, wave.path, wave.width
        self._hop = hop = int(min(_CYCLES * period, len(wave) / 4) / 2)
        turn = np.pi * np.arange(2 * hop) / hop
        carrier = np.exp(-2j * np.pi * np.arange(2 * hop) / period)
        # The window's derivative weighs each frequency with its distance from the centre.
        windows = np.array([1 - np.cos(turn), np.sin(turn) * period / hop / 2]) * carrier / hop
        self._windows = np.concatenate([windows.real, windows.imag]).astype(np.float32)
        self.step_s = hop / rate_hz
        # For each snapshot that was read: its power times the frequency's offset to the powers 0,
        # 1 and 2; and the power that a tone would have if it held all of the sound.
        self._moments, self._whole_power = np.zeros((len(self), 3)), np.zeros(len(self))
        logger.info(
            "Using a band of %.3g Hz around %g Hz. That gives %d snapshots, one every %.3g ms.",
            *(0.75 / self.step_s, frequency_hz, len(self), 1000 * self.step_s),
        )

    def __len__(self) -> int:
        return len(self._wave) // self._hop - 1

    def rows_at_once(self) -> int:
        return max(VALUES_AT_ONCE // (self._hop * self.width), 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        hop = self._hop
        halves = self._wave.read(start * hop, (stop + 1) * hop).reshape(-1, hop, self.width)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = self._windows[:, :hop] @ halves[:-1] + self._windows[:, hop:] @ halves[1:]
            both = sums[:, :2] + 1j * sums[:, 2:]
            whole_power = 2 * halves[:-1, ::_POWER_STRIDE].var(1).sum(-1, dtype=float)
        y, slope = np.nan_to_num(both.astype(complex), posinf=0, neginf=0).swapaxes(0, 1)
        moments = [np.vecdot(y, y).real, np.vecdot(y, slope).imag, np.vecdot(slope, slope).real]
        self._moments[start:stop] = np.transpose(moments)
        self._whole_power[start:stop] = np.nan_to_num(whole_power, posinf=0)
        return both[:, 0]

    def spreads(self, start: int, blocks: int, length: int) -> np.ndarray:
        """The variance of the frequency over its square, in blocks of rows that have been read.

        It is 0 for a tone.
        """
        sums = self._moments[start : start + blocks * length].reshape(blocks, length, 3).sum(1)
        _, mean, square = sums.T / np.where(sums[:, 0] > 0, sums[:, 0], 1)
        return np.maximum(square - mean**2, 0)

    def say_if_sound_is_wide(self) -> None:
        """Warn if the band holds no steady tone, and most of the sound lies outside it."""
        power = self._moments[:, 0]
        is_steady = power.std() <= _STEADY_VARIATION * power.mean()
        if not is_steady and power.sum() < self._whole_power.sum() / 2:
            logger.warning(
                "This band holds only %.2g%% of the sound in %s. One narrow band seldom serves for "
                "speech or other wide-band sound. For that, use the recipe under "
                '"Speech and other wide-band sound" in docs/joint.md.',
                *(100 * power.sum() / self._whole_power.sum(), self.path),
            )
