"""Two other packages' ways from a frame of 2 transmitters and 4 receivers to its points.

Each is a function that gives rows of (range bin, Doppler bin, angle in degrees). Both get Hann
windows, one point for each peak, and an angle transform on the detected cells alone. Both get our
correction for the transmitters' turns: xwr has none, and openradar 1.0.1's raises an error.
"""

from collections.abc import Callable

import numpy as np

from keras_cadmm.radar import correct_doppler

Finder = Callable[[np.ndarray], np.ndarray]

_ANGLE_BINS = 256


def xwr(threshold_db: float) -> Finder:
    from xwr.rsp.numpy import CACFAR, AWR1642Boost

    radar = AWR1642Boost(window={"range": True, "doppler": True})
    cfar = CACFAR(snr_thresh=10 ** (threshold_db / 10), discard_range=(2, 2))

    def find(frame: np.ndarray) -> np.ndarray:
        cube = radar.doppler_range(frame.reshape(1, len(frame), 2, 4, -1))
        found = cfar(np.abs(cube))
        bins, rows = _peaks(found.mask[0], found.signal[0])
        return _points(bins, rows - len(frame) // 2, cube[0, rows, :, :, bins], len(frame))

    return find


def openradar(threshold_db: float) -> Finder:
    from mmwave import dsp

    window = dsp.utils.Window.HANNING

    def find(frame: np.ndarray) -> np.ndarray:
        chirps = len(frame)
        ranges = dsp.range_processing(frame.reshape(2 * chirps, 4, -1), window)
        level, cube = dsp.doppler_processing(ranges, 2, window_type_2d=window)
        # Its map is the sum of the 8 channels' log2 magnitudes.
        floor = dsp.ca_(level, guard_len=2, noise_len=8, l_bound=8 * threshold_db / 6.02)[0]
        bins, rows = _peaks(level > floor, level)
        signed = (rows + chirps // 2) % chirps - chirps // 2
        return _points(bins, signed, cube[bins, :, rows], chirps)

    return find


def _peaks(mask: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (bins, rows), steps = np.nonzero(mask), np.array([[-1], [0], [1]])
    around = level[((bins + steps) % len(level))[:, None], (rows + steps) % level.shape[1]]
    is_peak = level[bins, rows] >= around.max((0, 1), initial=-np.inf)
    return bins[is_peak], rows[is_peak]


def _points(
    bins: np.ndarray, doppler: np.ndarray, snapshots: np.ndarray, chirps: int
) -> np.ndarray:
    aligned = correct_doppler(snapshots.reshape(-1, 8), doppler, chirps, 2)
    peak = np.abs(np.fft.fft(aligned, _ANGLE_BINS)).argmax(-1)
    return np.array([bins, doppler, np.degrees(np.arcsin(2 * np.fft.fftfreq(_ANGLE_BINS)[peak]))]).T
