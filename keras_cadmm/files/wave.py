"""Multi-channel WAV files, and the snapshots of one narrow band of them.

The samples are mapped and not loaded, also those of 24 bits, which SciPy's reader cannot map.
"""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from keras_cadmm.errors import InputError, check_positive, option
from keras_cadmm.files.containers import release_pages

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): "<i4",
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
# What recorders write as the length while they do not know it. SoX and arecord use the last two.
_OPEN_ENDED = (0, 0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000)
# The cycles in a window. Fewer widen the band, which spreads a source; more give fewer snapshots.
_CYCLES, _FEWEST_CYCLES = 64, 4
_VALUES_AT_ONCE = 2**19

logger = logging.getLogger(__name__)


class Wave:
    """`len` is the number of samples of each of the `channels`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as stream:
            form, start, size = _chunks(path, stream)
        code, self.channels, self.rate_hz, _, step, bits = struct.unpack_from("<HHIIHH", form)
        if code == _EXTENSIBLE and len(form) >= 26:
            code = int.from_bytes(form[24:26], "little")
        self._width = step // max(self.channels, 1)
        if (
            (code, self._width) not in _TYPES
            or step != self._width * self.channels
            or not self.rate_hz
        ):
            raise InputError(
                f"{path}: expected a WAV file of 8 to 32-bit integers or of floats, got format "
                f"{code} with {self.channels} channels of {bits} bits, at {self.rate_hz} Hz"
            )
        held = path.stat().st_size - start
        if size > held or (size == 0 and held):
            cause = "does not state its length" if size in _OPEN_ENDED else "is cut short"
            logger.warning(
                "%s %s. Reading the %d samples that it holds.", path, cause, held // step
            )
            size = held
        # A 24-bit sample is read with the byte before it, which is then shifted out.
        self._samples: np.ndarray = np.ndarray(
            (size // step, self.channels),
            _TYPES[code, self._width],
            np.memmap(path, np.uint8, "r"),
            start - (self._width == 3),
            (step, self._width),
        )

    def __len__(self) -> int:
        return len(self._samples)

    def read(self, start: int, stop: int) -> np.ndarray:
        """`[samples, channels]` float32, in the file's own numbers, around zero."""
        values = self._samples[start:stop]
        with np.errstate(over="ignore", invalid="ignore"):
            values = (values >> 8 if self._width == 3 else values).astype(np.float32)
        release_pages(self._samples)
        return values - 128 if self._width == 1 else values


class Pairs:
    """Snapshots from a file whose channels are I, Q, I, Q, as software radios write them."""

    def __init__(self, wave: Wave) -> None:
        self._wave, self.width = wave, wave.channels // 2

    def __len__(self) -> int:
        return len(self._wave)

    def blocks(self) -> Iterator[np.ndarray]:
        size = max(_VALUES_AT_ONCE // self.width, 1)
        return (self._wave.read(at, at + size).view("F") for at in range(0, len(self), size))


class Band:
    """One bin of a short-time Fourier transform, with Hann windows that overlap by half.

    Attributes:
        step_s: The time between two snapshots.
        spread: The variance of the frequency over its square, in what `blocks` has given so far.
            It is 0 for a tone.
    """

    def __init__(self, wave: Wave, frequency_hz: float) -> None:
        name, highest = option("frequency_hz"), 0.48 * wave.rate_hz
        if check_positive(name, frequency_hz) > highest:
            raise InputError(
                f"{name}: expected at most {highest:g}, a little under half of the file's sample "
                f"rate, got {frequency_hz:g}"
            )
        period = wave.rate_hz / frequency_hz
        if len(wave) < 4 * _FEWEST_CYCLES * period:
            raise InputError(
                f"{wave.path}: expected at least {4 * _FEWEST_CYCLES} cycles of {frequency_hz:g} "
                f"Hz, got {len(wave)} samples at {wave.rate_hz} Hz"
            )
        self._wave, self.width = wave, wave.channels
        self._hop = hop = int(min(_CYCLES * period, len(wave) / 4) / 2)
        turn, carrier = (
            np.pi * np.arange(2 * hop) / hop,
            np.exp(-2j * np.pi * np.arange(2 * hop) / period),
        )
        # The window's derivative weighs each frequency with its distance from the centre.
        windows = np.array([1 - np.cos(turn), np.sin(turn) * period / hop / 2]) * carrier / hop
        self._windows = np.concatenate([windows.real, windows.imag]).astype(np.float32)
        self.step_s, self.spread, self._moments = hop / wave.rate_hz, 0.0, np.zeros(3)
        logger.info(
            "Using a band of %.3g Hz around %g Hz. That gives %d snapshots, one every %.3g ms.",
            *(0.75 / self.step_s, frequency_hz, len(self), 1000 * self.step_s),
        )

    def __len__(self) -> int:
        return len(self._wave) // self._hop - 1

    def blocks(self) -> Iterator[np.ndarray]:
        hop, size = self._hop, max(_VALUES_AT_ONCE // (self._hop * self.width), 1)
        for first in range(0, len(self), size):
            halves = self._wave.read(first * hop, (min(first + size, len(self)) + 1) * hop).reshape(
                -1, hop, self.width
            )
            with np.errstate(over="ignore", invalid="ignore"):
                sums = self._windows[:, :hop] @ halves[:-1] + self._windows[:, hop:] @ halves[1:]
                y, slope = np.nan_to_num(
                    (both := sums[:, :2] + 1j * sums[:, 2:]).astype(complex), posinf=0, neginf=0
                ).swapaxes(0, 1)
            self._moments += [
                np.vdot(y, y).real,
                np.vdot(y, slope).imag,
                np.vdot(slope, slope).real,
            ]
            _, mean, square = self._moments / (self._moments[0] or 1)
            self.spread = max(square - mean**2, 0)
            yield both[:, 0]


def open_wave(path: Path, width: int | None, frequency_hz: float | None) -> Band | Pairs:
    """`width` is the number of channels in the geometry, if that is known."""
    wave = Wave(path)
    if frequency_hz is not None:
        return Band(wave, frequency_hz)
    if wave.channels != 2 * (width or 0) or not len(wave):
        raise InputError(
            f"{path}: expected complex snapshots, got a WAV file of {wave.channels} real channels "
            f"and {len(wave)} samples. Pick a narrow band with {option('frequency_hz')}. If its "
            "channels are pairs of I and Q, give the geometry of half as many."
        )
    logger.warning("Reading the channels of %s as pairs: I, Q, I, Q, ...", path.name)
    return Pairs(wave)


def _chunks(path: Path, stream: BinaryIO) -> tuple[bytes, int, int]:
    """The format chunk, and where the data start and how many bytes they claim."""
    form, long_size, place = b"", None, 12
    while stream.seek(place) and len(header := stream.read(8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"data" and len(form) >= 16:
            return form, place + 8, size if long_size is None else long_size
        if name == b"fmt ":
            form = stream.read(min(size, 40))
        elif name == b"ds64":  # the lengths of a file of over 4 GB
            long_size = int.from_bytes(stream.read(16)[8:], "little")
        place += 8 + size + size % 2
    raise InputError(f"{path} is not a complete WAV file: its format or its data are missing.")
