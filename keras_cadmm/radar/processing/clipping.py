"""Whether the ADC was overdriven. Its limit is not known, so it is told by the values there."""

import math

import numpy as np

_LOOKED_AT_LOOPS = 4  # of each frame, which is enough since a clipped echo is in every chirp
_HARMONICS = 0.05  # of the strongest echo's power; a tone clipped to half its height has that
_PILE_UP = 3  # times as many samples at the limit as at any value below it, and as many more
_VALUES_BELOW = 8  # that the limit is compared with
_NEAR_LIMIT = 0.1  # those lie within this share of it, unlike the few values of a made-up tone


def clipped_share(frame: np.ndarray) -> float:
    """The share of the frame's real and imaginary parts that are at the ADC's limits."""
    some = _parts(frame[:: math.ceil(len(frame) / _LOOKED_AT_LOOPS)])
    high, low = some.max(), some.min()
    if max(np.count_nonzero(some == high), np.count_nonzero(some == low)) < 2 * _PILE_UP:
        return 0.0
    parts, amplitude = _parts(frame), high / 2 - low / 2
    return (_piled_up(parts, amplitude) + _piled_up(-1 * parts, amplitude)) / parts.size


def are_no_harmonics(power: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Which of a frame's echoes are too strong to have been made by its clipping, if it has any."""
    share = _HARMONICS if len(power) and clipped_share(frame) else 0
    return power >= share * power.max(initial=0)


def _parts(samples: np.ndarray) -> np.ndarray:
    """The real and imaginary parts, as one flat array."""
    flat = np.ascontiguousarray(samples).ravel()
    return flat.view(flat.real.dtype)


def _piled_up(parts: np.ndarray, amplitude: float) -> int:
    """The number of parts at the highest value, if far more are there than just below it."""
    counts = np.unique(parts[parts > parts.max() - _NEAR_LIMIT * amplitude], return_counts=True)[1]
    if len(counts) <= _VALUES_BELOW:
        return 0
    usual = counts[-1 - _VALUES_BELOW : -1].max()
    return int(counts[-1]) if counts[-1] >= _PILE_UP * (usual + 1) else 0
