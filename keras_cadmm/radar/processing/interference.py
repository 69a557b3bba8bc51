"""Finding and repairing the samples that another radar, or a glitch, has hit.

Echoes fill few cells of the range-Doppler map, and hits fill few samples. So the strong cells,
transformed back, say what each sample should be, and a sample that is far from that was hit.
All of this works on the windowed frame, in which an echo is confined to its cells.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.complex_math import power_of
from keras_cadmm.radar.processing.cube import STILL_SHAPE, Cube
from keras_cadmm.radar.processing.kernel.frames import Planes, chirp_energies
from keras_cadmm.radar.processing.windows import hann

LEAST_HARM = 0.02  # hits that add less than this share to the noise are left alone
_PROBED_BINS = 8  # one in each eighth of the ranges, since a hit may fill only a part of the band
_FEWEST_LOOPS = 8  # at which still echoes can be taken out, and hits remain
_NEEDLESS_SEARCH_RATE = 1e-3  # of sound frames
_FALSE_HIT_RATE = 1e-6  # of sound samples
_ECHO_OVER_FLOOR = 7  # hits are alike in all receivers, so their floor varies as one channel's does
_BAND_BINS = 17  # a floor is smooth over so many range bins, and an echo is not
_RUN_SAMPLES = 9  # a long, weak burst stands out only in the mean of so many
# The threshold for echoes falls by at most this factor in a round. If it fell at once, the error
# of a repair would be taken for an echo.
_FALL_A_ROUND = 8
_MOST_ROUNDS = 20  # at that rate, far more than the range of float32 needs
_SETTLED = 0.95  # the share of the last round's floor that ends the rounds
_EDGE_POWER = 0.02  # the echoes' own error, in squared weights of the window
_SAMPLED_CELLS = 2048  # from which a quantile of the noise is within 5%


class Probe(NamedTuple):
    """What the range bins without movers show: the greatest noise over the least, and hits."""

    noise_spread: float
    is_hit: bool


class Repair(NamedTuple):
    """A copy of a frame with its hits repaired, and those hits `[channels, chirps, samples]`.

    Attributes:
        kept_share: The share of the map's thermal noise that comes from the other samples.
    """

    frame: np.ndarray
    hits: np.ndarray
    kept_share: float


def probe(cube: Cube, is_real: bool) -> Probe:
    """Take a quick look at each chirp. A hit is spread over the ranges, so a few bins show it."""
    chirps, samples = cube.power.shape
    bins = samples // 2 if is_real else samples
    segments = max(min(_PROBED_BINS, bins // 2), 1)
    length, removes_still = bins // segments, chirps >= _FEWEST_LOOPS
    energies = chirp_energies(cube.planes, cube.counted, segments, length, removes_still)
    if energies is None:
        energies = _chirp_energies(cube.planes, cube.counted, segments, length, removes_still)
    usable_chirps, scale = _unwindowing(chirps)
    levels = np.log(energies[:, usable_chirps] * scale + np.float32(1e-20))
    means, highest = (levels.sum(1) / len(scale)).tolist(), levels.max(1).tolist()
    # With few loops, the hits themselves raise their channel's mean.
    most_usual = sorted(means)[len(means) // 4] + math.log(2)
    excess = max(top - min(mean, most_usual) for top, mean in zip(highest, means, strict=True))
    return Probe(math.exp(max(means) - min(means)), excess > _probe_margin(segments, levels.size))


def repaired(frame: np.ndarray, channels: Sequence[int]) -> Repair | None:
    """Repair the hits in these channels. Returns None if there are none that do harm."""
    chirps, _, samples = frame.shape
    is_complex = frame.dtype.kind == "c"
    window = np.outer(hann(chirps), hann(samples))
    window /= window.max()
    given = frame.swapaxes(0, 1)[list(channels)].astype(np.complex64) * window
    mended = given
    floor = np.zeros((len(given), 1, samples), np.float32)
    leak = floor[:, 0, 0]
    for _ in range(_MOST_ROUNDS):
        spectrum = scipy.fft.fft2(mended)
        power = power_of(spectrum)
        last_floor, floor = floor, np.maximum(_floor(power), floor / _FALL_A_ROUND)
        if floor.sum() > _SETTLED * last_floor.sum() > 0:
            break
        spectrum *= (power / floor).mean(0) > _ECHO_OVER_FLOOR
        echoes = scipy.fft.ifft2(spectrum, overwrite_x=True)
        # Until the hits are repaired, some of the map's floor is in those echoes too.
        leak = np.minimum(floor.mean((1, 2)), np.maximum(power.mean((1, 2)), leak / _FALL_A_ROUND))
        hits, harm = _hits(power_of(given - echoes), window, is_complex, leak)
        if harm < LEAST_HARM:
            return None
        mended = np.where(hits, echoes, given)
    channel, chirp, sample = np.nonzero(hits)
    values = mended[channel, chirp, sample] / window[chirp, sample]
    frame = frame.astype(np.complex64 if is_complex else np.float32)
    frame[chirp, np.take(channels, channel), sample] = values if is_complex else values.real
    return Repair(frame, hits, 1 - np.average(hits.mean(0), weights=np.square(window)))


def _chirp_energies(
    planes: Planes, channels: int, segments: int, length: int, removes_still: bool
) -> np.ndarray:
    """`[channels, chirps]`, windowed and last first, in the quietest bin of each segment.

    Each of the segments is `length` range bins long.
    """
    centre = len(planes.power) // 2
    still = slice(centre - 1, centre + 2) if removes_still else slice(0)
    load = np.delete(planes.power, still, 0).sum(0)[: segments * length].reshape(segments, length)
    bins = load.argmin(1) + length * np.arange(segments)
    values = planes.values[:channels, planes.places[:, bins].T]
    if removes_still:
        values[..., still] -= STILL_SHAPE * values[..., centre, None]
    return (1 / (load.min(1) + 1e-30)) @ power_of(scipy.fft.fft(values))


def _hits(
    residual: np.ndarray, window: np.ndarray, is_complex: bool, leak: np.ndarray
) -> tuple[np.ndarray, float]:
    """The hits among the powers `[M, chirps, samples]` that the echoes leave.

    With them comes their harm: the share that they add to the noise. `residual` is overwritten.
    """
    shape = 1.0 if is_complex else 0.5  # of the gamma distribution of a noise sample's power
    weight = np.square(window) + np.float32(_EDGE_POWER)
    residual /= weight
    # The lower quartile of the window's middle is noise, even if most chirps were hit.
    noise = np.maximum(_noise(residual[:, window > 0.5], shape, 0.25), leak / weight.sum())
    residual /= noise[:, None, None]
    limit = gamma_quantile(shape, _FALSE_HIT_RATE) / shape
    capped = np.minimum(residual, limit)
    runs = scipy.ndimage.uniform_filter1d(capped, _RUN_SAMPLES, mode="constant")
    run_limit = gamma_quantile(shape * _RUN_SAMPLES, _FALSE_HIT_RATE) / shape / _RUN_SAMPLES
    hits = ((residual > limit) | (runs > run_limit)) & (window > 0)
    return hits, float(np.sum(residual * weight, where=hits) / weight.sum() / len(residual))


def _floor(power: np.ndarray) -> np.ndarray:
    """`[M, 1, samples]`: the floor of each channel's map. Hits may fill only a part of the band."""
    noise = _noise(power, 1, 0.5)[:, None, None]
    band = np.median((power / noise).mean(0), 0)
    return noise * np.maximum(scipy.ndimage.median_filter(band, _BAND_BINS, mode="wrap"), 1)


def _noise(power: np.ndarray, shape: float, quantile: float) -> np.ndarray:
    """Each channel's mean power, from this quantile of a gamma distribution of this shape."""
    flat = power.reshape(len(power), -1)
    some = flat[:, :: flat.shape[1] // _SAMPLED_CELLS | 1]
    place = int(quantile * some.shape[1])
    level = np.partition(some, place, 1)[:, place]
    rounding = max(1e-10 * flat.max(), 1e-30)  # of float32, below which there is no noise
    return np.maximum(level * shape / gamma_quantile(shape, 1 - quantile), rounding)


@functools.lru_cache(maxsize=16)
def _probe_margin(bins: int, tests: int) -> float:
    """How far the logarithm of a sum of so many bins of noise may lie over its mean."""
    return math.log(gamma_quantile(bins, _NEEDLESS_SEARCH_RATE / tests)) - scipy.special.psi(bins)


@functools.lru_cache(maxsize=16)
def _unwindowing(chirps: int) -> tuple[slice, np.ndarray]:
    """The chirps that the window leaves enough of, and the factors that undo it."""
    window = hann(chirps) / hann(chirps).max()
    kept = np.flatnonzero(window > 0.01)
    return slice(kept[0], kept[-1] + 1), window[kept] ** -2
