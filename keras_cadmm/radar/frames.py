"""From a raw FMCW frame `[chirps, channels, samples]` to its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import Targets
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM

DEFAULT_CFAR_FALSE_ALARM = 1e-6
_DYNAMIC_RANGE = 1e-12  # float32 rounding, and the windows' far sidelobes, are below this


@dataclass(frozen=True, eq=False)
class Cells:
    """The detected cells `[C]` of a frame, each with its own targets.

    Attributes:
        doppler_bin: Signed.
        snr_db: The cell's power over that of the cells around it.
        power: The range-Doppler map `[chirps, samples]`, in the order of `doppler_bins`.
    """

    range_bin: np.ndarray
    doppler_bin: np.ndarray
    snr_db: np.ndarray
    targets: Targets
    power: np.ndarray


def doppler_bins(chirps: int) -> np.ndarray:
    """The signed bin of each row of a range-Doppler cube."""
    return np.arange(chirps) - chirps // 2


def range_doppler(frame: np.ndarray) -> np.ndarray:
    """Hann-windowed FFTs along samples and chirps: `[doppler, range, channels]`.

    Zero speed is central. A target in the middle of a cell keeps its amplitude.
    """
    frame = np.asarray(frame)
    if frame.ndim != 3 or frame.dtype.kind != "c" or not frame.size:
        raise InputError(
            f"frame: expected complex [chirps, channels, samples], got {frame.dtype} {frame.shape}"
        )
    chirps, _, samples = frame.shape
    # Turning the chirps' window moves zero speed to the middle without a copy.
    turn = np.exp(2j * np.pi * (chirps // 2) * np.arange(chirps) / chirps)
    window = np.outer(_hann(chirps) * turn, _hann(samples)).astype(np.complex64)
    return scipy.fft.fft2(frame * window[:, None], axes=(0, 2), overwrite_x=True).swapaxes(1, 2)


def cfar(
    power: np.ndarray,
    channels: int,
    false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
    guard: int = 2,
    training: int = 8,
) -> tuple[np.ndarray, np.ndarray]:
    """Which cells of a map, summed over `channels`, are peaks above the noise; and that noise.

    The noise is the geometric mean of `training` range bins, which a strong neighbour hardly
    raises. It is taken `guard` bins nearer and farther, and the greater counts, so that the edge of
    the receiver's band is no target. `false_alarm` is the chance that a cell of noise passes.
    """
    if check_positive("cfar false alarm", false_alarm) >= 1:
        raise InputError(f"cfar false alarm: expected a probability below 1, got {false_alarm}")
    check_integer("guard", guard, 0)
    check_integer("training", training, 1)
    chirps, samples = power.shape
    depth = min(training, (samples - 1) // 2 - guard)
    if depth < 1:
        raise InputError(f"frame: expected at least {2 * guard + 3} range bins, got {samples}")
    level = np.log(power.astype(float) + _DYNAMIC_RANGE * float(power.max()) + 1e-300)
    box = (min(2 * (guard + training) + 1, chirps), depth)
    means = scipy.ndimage.uniform_filter(level, box, mode="wrap")
    nearer = np.roll(means, guard + 1 + (depth - 1) // 2, 1)
    farther = np.roll(means, -(guard + 1 + depth // 2), 1)
    # A sum of M powers of noise has a gamma distribution, whose mean logarithm is digamma(M).
    unit = np.exp(np.maximum(nearer, farther) - scipy.special.psi(channels))
    is_peak = power == scipy.ndimage.maximum_filter(power, 3, mode="wrap")
    threshold = unit * scipy.special.gammainccinv(channels, false_alarm)
    return is_peak & (power > threshold), unit * channels


def correct_doppler(
    snapshots: np.ndarray, doppler_bin: np.ndarray, chirps: int, transmitters: int
) -> np.ndarray:
    """Undo the phase that a moving target gains while the transmitters take turns.

    The channels of `snapshots` `[C, M]` come transmitter by transmitter, in the order of sending.
    """
    channels = snapshots.shape[-1]
    if channels % check_integer("transmitters", transmitters, 1):
        raise InputError(
            f"transmitters: expected a number that divides {channels} channels, got {transmitters}"
        )
    turn = np.arange(channels) // (channels // transmitters)
    return snapshots * np.exp(-2j * np.pi * np.outer(doppler_bin, turn) / (chirps * transmitters))


def detect(
    frame: np.ndarray,
    estimator: Estimator,
    transmitters: int = 1,
    *,
    channels: Sequence[int] | None = None,
    false_alarm: float = DEFAULT_FALSE_ALARM,
    cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
) -> Cells:
    """All the steps for one frame. `channels` are those of the frame that the estimator takes."""
    cube = range_doppler(frame)
    used = slice(None) if channels is None else list(channels)
    power = np.square(np.abs(cube[..., used])).sum(-1)
    if not np.isfinite(power).all():
        raise InputError("frame: expected finite samples, got NaN or Inf")
    found, noise = cfar(power, estimator.array.size, cfar_false_alarm)
    range_bin, row = np.nonzero(found.T)
    doppler_bin = doppler_bins(len(cube))[row]
    snapshots = correct_doppler(cube[row, range_bin], doppler_bin, len(cube), transmitters)
    snr_db = 10 * np.log10(power[row, range_bin] / noise[row, range_bin])
    targets = estimator.estimate(snapshots[:, used], false_alarm)
    # CFAR has shown that each cell holds something, even if its few channels alone cannot.
    empty = targets.count == 0
    strongest = estimator.estimate(snapshots[empty][:, used], count=1)
    for name, values in vars(targets).items():
        values[empty] = getattr(strongest, name)
    return Cells(range_bin, doppler_bin, snr_db, targets, power)


def _hann(length: int) -> np.ndarray:
    window = np.hanning(length + 1)[:-1] if length > 2 else np.ones(length)
    return window / window.sum()
