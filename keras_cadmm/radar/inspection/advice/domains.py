"""Signs that a cube holds spectra, and no ADC samples.

In ADC samples an echo is spread evenly over the frame, and two FFTs gather it in one cell. A cube
that has had one of them, or both, is gathered sooner, and the rest of them spread it again.
"""

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.description.options import CENTRED, RANGE, RANGE_DOPPLER
from keras_cadmm.radar.processing.complex_math import power_of
from keras_cadmm.radar.processing.windows import hann

_FEWEST_SAMPLES = 16  # a shorter chirp has no cells apart from an echo's own
_FEWEST_CHIRPS = 8  # with fewer, nothing tells a still echo's range bin from a spike
_EDGE_SAMPLES = 2  # at either end of a chirp, where an ADC may still be settling
_STANDS_OUT = 30  # times the median of its row and of its column, for a cell to be a target's
_BESIDE_OVER_NOISE = 4  # a target's neighbour holds at least so much; a spike's holds noise
_STILL_OVER_FASTEST = 10  # in power, for the row of the still echoes
_FLAT_TOP = 0.6  # of a burst's power is left two samples on, and less of a target's
_IN_PHASE = 0.7  # of that neighbour's power is the cell's own pattern, times a real factor


def likely_domain(frame: np.ndarray) -> str | None:
    """The domain that a frame `[chirps, channels, samples]` is in, or None for ADC samples."""
    chirps, _, samples = frame.shape
    if frame.dtype.kind != "c" or samples < _FEWEST_SAMPLES or chirps < _FEWEST_CHIRPS:
        return None
    frame = frame.astype(complex)
    by_speed = scipy.fft.fft(frame * hann(chirps)[:, None, None], axis=0)
    as_samples = _contrast(scipy.fft.fft(by_speed * hann(samples), axis=2))
    as_ranges, as_map = _contrast(by_speed), _contrast(frame)
    if as_map > max(as_samples, as_ranges) and _has_a_target(frame):
        by_row = power_of(frame).sum((1, 2))
        return CENTRED if by_row[chirps // 2] > by_row[0] else RANGE_DOPPLER
    return RANGE if as_ranges > as_samples and _has_a_target(by_speed) else None


def has_still_row(cube: np.ndarray) -> bool:
    """Whether still echoes show that this range-Doppler cube begins, or is centred, at speed 0."""
    by_row = power_of(cube).sum((1, 2))
    weaker, stronger = sorted(by_row[[0, len(cube) // 2]])
    return bool(stronger == by_row.max() > _STILL_OVER_FASTEST * weaker)


def _contrast(cube: np.ndarray) -> float:
    """The power of the map's strongest cell over that of its median one."""
    power = power_of(cube).sum(1)
    return float(power.max() / (np.median(power) + 1e-20 * power.max() + 1e-300))


def _has_a_target(cube: np.ndarray) -> bool:
    """Whether the strongest peak away from the chirp's ends is a peak of a range-Doppler map.

    Such a peak is narrow along both axes, and its window repeats it in a neighbour along each.
    Neither a spike nor a burst of interference is like that.
    """
    power = power_of(cube).sum(1)
    is_peak = (power >= np.roll(power, 1, 1)) & (power >= np.roll(power, -1, 1))
    inner = (power * is_peak)[:, _EDGE_SAMPLES:-_EDGE_SAMPLES]
    row, column = np.add(np.unravel_index(inner.argmax(), inner.shape), (0, _EDGE_SAMPLES))
    noise, top = np.median(power), power[row, column]
    if top <= _STANDS_OUT * max(np.median(power[:, column]), np.quantile(power[row], 0.25)):
        return False
    sides = np.array([-1, 1])
    if power[row, column + 2 * sides].max() > _FLAT_TOP * top:
        return False
    for rows, columns in ((row + sides) % len(power), column), (row, column + sides):
        beside = cube[rows, :, columns]
        strongest = beside[power_of(beside).sum(1).argmax()]
        own = power_of(strongest).sum()
        in_phase = np.vdot(cube[row, :, column], strongest).real ** 2 / top
        if own <= _BESIDE_OVER_NOISE * noise or in_phase < _IN_PHASE * own:
            return False
    return True
