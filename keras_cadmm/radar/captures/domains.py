"""Cubes that were stored after an FFT, which are turned back into ADC samples.

The inverse FFT gives the samples under the window that was used. The noise shows that window, since
it is equally strong in all samples before it. So it can be divided out again.
"""

import logging
from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.description.options import ADC, CENTRED, RANGE
from keras_cadmm.errors import InputError, option

# The weights of each window's cosines.
_WINDOWS = {
    "Hann": (0.5, 0.5),
    "no": (1.0,),
    "Hamming": (0.54, 0.46),
    "Blackman": (0.42, 0.5, 0.08),
    "Blackman-Harris": (0.35875, 0.48829, 0.14128, 0.01168),
}
_SHORTEST = 4  # on a shorter axis, no window is looked for
_FLOOR = 0.01  # of the top; a window's lower values may be lost in rounding, and do not count
_PADDING = 1e-4  # of the top; under it, the last samples are the zeros of a longer FFT
_HIDDEN_SAMPLES = 3  # at a window's end, which may be under that too
_MOST_HIT = 3  # chirps or samples in a row, which then do not count for the top
_LEAST_WEIGHT = 1e-3  # a sample with a lower weight is not raised in full, since it is mostly lost
_REAL = 1e-3  # samples whose imaginary parts are under this share of the real ones were real

logger = logging.getLogger(__name__)


class _Window(NamedTuple):
    """A window's name and its values. It is shorter than its axis if the FFT was padded."""

    name: str
    values: np.ndarray

    @property
    def inverse(self) -> np.ndarray:
        return (self.values / (np.square(self.values) + _LEAST_WEIGHT**2)).astype(np.float32)


class Restorer:
    """Gives the ADC samples of cubes `[chirps, channels, samples]` that are like this example."""

    def __init__(self, domain: str, example: np.ndarray) -> None:
        assert domain != ADC
        if example.dtype.kind != "c":
            raise InputError(
                f"{option('domain', domain)}: expected a complex cube, got real numbers. "
                "Magnitudes alone give no angles."
            )
        self._domain = domain
        windowed = self._windowed(np.nan_to_num(example, posinf=0, neginf=0))
        self._fast = _window_along_last_axis(windowed)
        self._slow = _Window("no", np.ones(len(windowed)))
        if domain != RANGE:
            self._slow = _window_along_last_axis(windowed.T)
        self._is_real = np.linalg.norm(windowed.imag) < _REAL * np.linalg.norm(windowed.real)
        self._factors = np.outer(self._slow.inverse, self._fast.inverse)[:, None]
        self._say_what_is_assumed(windowed.shape)

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        chirps, _, samples = self._factors.shape
        with np.errstate(invalid="ignore", over="ignore"):
            frame = self._windowed(cube)[:chirps, :, :samples] * self._factors
        return frame.real.copy() if self._is_real else frame

    def _windowed(self, cube: np.ndarray) -> np.ndarray:
        if self._domain == CENTRED:
            cube = np.fft.ifftshift(cube, 0)
        return scipy.fft.ifftn(cube, axes=(2,) if self._domain == RANGE else (0, 2))

    def _say_what_is_assumed(self, shape: tuple[int, ...]) -> None:
        ffts = [("range", self._fast, shape[2]), ("Doppler", self._slow, shape[0])]
        undone = [
            f"the {name} FFT with {window.name} window"
            + f", on {len(window.values)} values padded to {bins}" * (len(window.values) < bins)
            for name, window, bins in ffts[: 1 if self._domain == RANGE else 2]
        ]
        logger.info(
            "Undoing %s, as the cube's noise shows. It is assumed that no bins were cut off. "
            "Clipping cannot be seen in such a cube, and the repair of interference needs the "
            "exact window.",
            " and ".join(undone),
        )


def _window_along_last_axis(windowed: np.ndarray) -> _Window:
    """The usual window that fits the noise best. An empty cube gets the first one."""
    # Along the first axis, an FFT gathers the echoes in a few bins, which the median leaves out.
    taper = np.hanning(len(windowed) + 2)[1:-1, None, None].astype(np.float32)
    sizes = np.abs(scipy.fft.fft(windowed * taper, axis=0))
    envelope = np.median(sizes.reshape(-1, sizes.shape[-1]), 0).astype(float)
    if len(envelope) < _SHORTEST:
        return _Window("no", np.ones(len(envelope)))
    top = scipy.ndimage.minimum_filter1d(envelope, _MOST_HIT + 1).max()
    if not top > 0:
        return _windows(len(envelope))[0]
    envelope /= top
    seen = max(int(np.flatnonzero(envelope > _PADDING)[-1]) + 1, _SHORTEST)
    # The ends of a window without padding are as faint at its start as at its end.
    is_padded = len(envelope) - seen > np.argmax(envelope > _PADDING) + _HIDDEN_SAMPLES
    most = seen + int(np.argmax(envelope > _PADDING)) + 1
    lengths = range(seen, most + 1) if is_padded else [len(envelope)]

    def misfit(window: _Window) -> tuple[float, int]:
        """A periodic window is the symmetric one that is 1 longer. Then the even length wins."""
        weights = np.pad(window.values, (0, len(envelope) - len(window.values)))
        gain = np.median(envelope[weights > 0.5] / weights[weights > 0.5]) + _PADDING
        errors = np.log((envelope / gain + _FLOOR) / (weights + _FLOOR))
        return round(float(np.abs(errors).sum()), 6), len(window.values) % 2

    return min((window for length in lengths for window in _windows(length)), key=misfit)


def _windows(length: int) -> list[_Window]:
    """Each in its symmetric form, which NumPy and MATLAB give, and in its periodic one."""
    windows = []
    for name, weights in _WINDOWS.items():
        for period in (length - 1, length):
            phases = np.outer(np.arange(length) / period - 0.5, np.arange(len(weights)))
            values = np.maximum(np.cos(2 * np.pi * phases) @ weights, 0)
            windows.append(_Window(name if name == "no" else f"a {name}", values))
    return windows
