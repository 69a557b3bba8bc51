"""The differences between the channels' beat frequencies, which unequal paths cause."""

import numpy as np

from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.windows import peak_offset

_SMALLEST_OFFSET_BINS = 0.03  # root mean square; it would leave about 0.02% of an echo
_DEVIATIONS = 3  # of the offsets' own error, which they must pass
_DEVIATION_OVER_MEDIAN = 1.5  # of normal errors: their standard deviation over their median size


def measure_beat_offsets(cells: Echoes) -> np.ndarray | None:
    """How many range bins each channel's peak lies beyond their mean, if they clearly differ."""
    profiles = cells.profiles.astype(float)
    peak = profiles[:, 1:-1].argmax(1)[:, None] + 1
    sizes = (np.take_along_axis(profiles, peak + step, 1) for step in (-1, 0, 1))
    places = (peak + peak_offset(*sizes))[:, 0]
    places -= np.median(places, -1, keepdims=True)
    offsets = np.median(places, 0)

    scatter_of_cells = _DEVIATION_OVER_MEDIAN * np.median(np.abs(places - offsets))
    scatter_of_noise = np.median(10 ** (-cells.snr_db / 20))
    # Still cells repeat from frame to frame, so only different ones average out.
    distinct = len(set(zip(cells.range_bin.tolist(), cells.doppler_bin.tolist(), strict=True)))
    error = max(scatter_of_cells, scatter_of_noise) / np.sqrt(distinct)
    if offsets.std() < max(_SMALLEST_OFFSET_BINS, _DEVIATIONS * error):
        return None
    return offsets - offsets.mean()
