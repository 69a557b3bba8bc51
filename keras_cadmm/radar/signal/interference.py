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

from keras_cadmm.radar.processing.kernel.frames import Planes, chirp_energies
from keras_cadmm.radar.signal.cube import STILL_SHAPE, Cube
from keras_cadmm.radar.signal.thresholding import gamma_quantile
from keras_cadmm.radar.signal.transforms import hann

_PROBED_BINS = 8
_FEWEST_LOOPS = 8  # at which still echoes can be taken out, and hits remain
_NEEDLESS_SEARCH_RATE = 1e-3  # of sound frames
_FALSE_HIT_RATE = 1e-6  # of sound samples
_ECHO_OVER_FLOOR = 7  # hits are alike in all receivers, so their floor varies as one channel's does
_BAND_BINS = 17  # a floor is smooth over so many range bins, and an echo is not
_RUN_SAMPLES = 9  # a long, weak burst stands out only in the mean of so many
# If the threshold for echoes fell at once, the error of a repair would be taken for one.
_FALL_A_ROUND, _MOST_ROUNDS, _SETTLED = 8, 20, 0.95
_EDGE_POWER = 0.02  # the echoes' own error, in squared weights of the window
LEAST_HARM = 0.02  # hits that add less than this share to the noise are left alone
_SAMPLED_CELLS = 2048


class Probe(NamedTuple):
    """What the range bins without movers show: the greatest noise over the least, and hits."""

    noise_spread: float
    is_hit: bool


def probe(cube: Cube, is_real: bool) -> Probe:
    """A quick look at each chirp. A hit is spread over the ranges, so a few bins show it."""
    chirps, samples = len(cube.power), cube.power.shape[1] // (1 + is_real)
    count = max(min(_PROBED_BINS, samples // 2), 1)
    arguments = cube.planes, cube.counted, (count, samples // count), chirps >= _FEWEST_LOOPS
    if (energy := chirp_energies(*arguments)) is None:
        energy = _chirp_energies(*arguments)
    used, scale = _unwindowing(chirps)
    levels = np.log(energy[:, used] * scale + np.float32(1e-20))
    noise, highest = (levels.sum(1) / len(scale)).tolist(), levels.max(1).tolist()
    # With few loops, the hits themselves raise their channel's mean.
    usual = sorted(noise)[len(noise) // 4] + math.log(2)
    excess = max(top - min(own, usual) for top, own in zip(highest, noise, strict=True))
    spread = math.exp(max(noise) - min(noise))
    return Probe(spread, excess > _probe_margin(count, levels.size))


def _chirp_energies(
    planes: Planes, channels: int, segments: tuple[int, int], removes_still: bool
) -> np.ndarray:
    """`[channels, chirps]`, windowed and last first, in the quietest bin of each such segment."""
    (count, length), centre = segments, len(planes.power) // 2
    still = slice(centre - 1, centre + 2) if removes_still else slice(0)
    load = np.delete(planes.power, still, 0).sum(0)[: count * length].reshape(segments)
    bins = load.argmin(1) + length * np.arange(count)
    values = planes.values[:channels, planes.bins[bins, None] + planes.rows]
    if removes_still:
        values[..., still] -= STILL_SHAPE * values[..., centre, None]
    return (1 / (load.min(1) + 1e-30)) @ _power(scipy.fft.fft(values))


def repaired(frame: np.ndarray, channels: Sequence[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """A copy with these channels' hits repaired, and those hits. None if there are none."""
    chirps, _, samples = frame.shape
    window = np.outer(hann(chirps), hann(samples))
    window /= window.max()
    given = frame.swapaxes(0, 1)[list(channels)].astype(np.complex64) * window
    shape = 1.0 if frame.dtype.kind == "c" else 0.5  # of a noise sample's gamma distribution
    mended, level = given, np.zeros((len(given), 1, samples), np.float32)
    leak = level[:, 0, 0]
    for _ in range(_MOST_ROUNDS):
        spectrum = scipy.fft.fft2(mended)
        power = _power(spectrum)
        last, level = level, np.maximum(_floor(power), level / _FALL_A_ROUND)
        if level.sum() > _SETTLED * last.sum() > 0:
            break
        spectrum *= (power / level).mean(0) > _ECHO_OVER_FLOOR
        echoes = scipy.fft.ifft2(spectrum, overwrite_x=True)
        leak = np.minimum(level.mean((1, 2)), np.maximum(power.mean((1, 2)), leak / _FALL_A_ROUND))
        hits, harm = _hits(_power(given - echoes), window, shape, leak)
        if harm < LEAST_HARM:
            return None
        mended = np.where(hits, echoes, given)
    channel, chirp, sample = np.nonzero(hits)
    values = mended[channel, chirp, sample] / window[chirp, sample]
    frame = frame.astype(np.complex64 if shape == 1 else np.float32)
    frame[chirp, np.take(channels, channel), sample] = values if shape == 1 else values.real
    return frame, hits


def _hits(
    left: np.ndarray, window: np.ndarray, shape: float, leak: np.ndarray
) -> tuple[np.ndarray, float]:
    """The hits among the powers `[M, chirps, samples]` that the echoes leave, and their harm.

    Until the hits are repaired, some of the map's floor, `leak`, is in the echoes too.
    """
    weight = np.square(window) + np.float32(_EDGE_POWER)
    left /= weight
    left /= np.maximum(_noise(left[:, window > 0.5], shape, 0.25), leak / weight.sum())[
        :, None, None
    ]
    limit = gamma_quantile(shape, _FALSE_HIT_RATE) / shape
    runs = scipy.ndimage.uniform_filter1d(np.minimum(left, limit), _RUN_SAMPLES, mode="constant")
    run_limit = gamma_quantile(shape * _RUN_SAMPLES, _FALSE_HIT_RATE) / shape / _RUN_SAMPLES
    hits = ((left > limit) | (runs > run_limit)) & (window > 0)
    return hits, float(np.sum(left * weight, where=hits) / weight.sum() / len(left))


def _floor(power: np.ndarray) -> np.ndarray:
    """`[M, 1, samples]`, of each channel's map. Hits may fill only a part of the band."""
    noise = _noise(power, 1, 0.5)[:, None, None]
    band = np.median((power / noise).mean(0), 0)
    return noise * np.maximum(scipy.ndimage.median_filter(band, _BAND_BINS, mode="wrap"), 1)


def _noise(power: np.ndarray, shape: float, share: float) -> np.ndarray:
    """Each channel's mean power, by this quantile. Below float32's rounding there is none."""
    flat = power.reshape(len(power), -1)
    some = flat[:, :: flat.shape[1] // _SAMPLED_CELLS | 1]
    found = np.partition(some, place := int(share * some.shape[1]), 1)[:, place]
    least = max(1e-10 * flat.max(), 1e-30)
    return np.maximum(found * shape / gamma_quantile(shape, 1 - share), least)


def _power(values: np.ndarray) -> np.ndarray:
    return np.square(values.real) + np.square(values.imag)


@functools.lru_cache(maxsize=16)
def _probe_margin(bins: int, tests: int) -> float:
    """Over the mean logarithm of a sum of so many bins."""
    return math.log(gamma_quantile(bins, _NEEDLESS_SEARCH_RATE / tests)) - scipy.special.psi(bins)


@functools.lru_cache(maxsize=16)
def _unwindowing(chirps: int) -> tuple[slice, np.ndarray]:
    """The chirps that the window leaves enough of, and the factors that undo it."""
    window = hann(chirps) / hann(chirps).max()
    kept = np.flatnonzero(window > 0.01)
    return slice(kept[0], kept[-1] + 1), window[kept] ** -2
