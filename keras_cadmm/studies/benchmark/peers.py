"""Two other packages' ways from a frame of 2 transmitters and 4 receivers to points or a heat map.

A finder gives rows of (range bin, Doppler bin, angle in degrees), with one point for each peak and
an angle transform on the detected cells alone. A heat map is `[range, HEAT_MAP_FREQUENCIES]`.
All get Hann windows, and our correction for the transmitters' turns: xwr has none, and
openradar 1.0.1's raises an error.
"""

import importlib.util
import logging
from collections.abc import Callable

import numpy as np

from keras_cadmm.radar import correct_doppler

Finder = Callable[[np.ndarray], np.ndarray]

_ANGLE_BINS = 256
HEAT_MAP_FREQUENCIES = np.arange(-64, 64) / 128

logger = logging.getLogger(__name__)


def is_installed(name: str) -> bool:
    if not (found := importlib.util.find_spec({"openradar": "mmwave"}.get(name, name)) is not None):
        logger.info('%s is left out. It comes with pip install ".[benchmark]".', name)
    return found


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


def heat_maps() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    makers = {"xwr": ("FFT", _xwr_heat_map), "openradar": ("Capon", _openradar_heat_map)}
    return {f"{n}, {method}": make() for n, (method, make) in makers.items() if is_installed(n)}


def _xwr_heat_map() -> Callable[[np.ndarray], np.ndarray]:
    from xwr.rsp.numpy import AWR1642Boost

    size = {"azimuth": len(HEAT_MAP_FREQUENCIES)}
    radar = AWR1642Boost(window={"range": True, "doppler": True}, size=size)

    def heat_map(frame: np.ndarray) -> np.ndarray:
        cube = radar.doppler_range(frame.reshape(1, chirps := len(frame), 2, 4, -1))
        cube[0, :, 1] *= np.exp(-1j * np.pi * (np.arange(chirps) / chirps - 0.5))[:, None, None]
        return np.square(np.abs(radar.elevation_azimuth(cube)[0, :, 0])).sum(0).T

    return heat_map


def _openradar_heat_map() -> Callable[[np.ndarray], np.ndarray]:
    from mmwave import dsp

    window = dsp.utils.Window.HANNING
    steering = np.exp(2j * np.pi * np.outer(HEAT_MAP_FREQUENCIES, np.arange(8)))

    def heat_map(frame: np.ndarray) -> np.ndarray:
        ranges = dsp.range_processing(frame.reshape(2 * len(frame), 4, -1), window)
        cube = dsp.doppler_processing(ranges, 2, window_type_2d=window)[1]
        cube[:, 4:] *= np.exp(-1j * np.pi * np.fft.fftfreq(len(frame)))
        return np.array([dsp.aoa_capon(cells, steering, magnitude=True)[0] for cells in cube])

    return heat_map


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
