"""The differences between the channels' beat frequencies, which unequal paths cause."""

import numpy as np

from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.windows import excess_width, peak_offset

_SMALLEST_OFFSET_BINS = 0.03  # root mean square; it would leave about 0.02% of an echo
_DEVIATIONS = 3  # of the offsets' own error, which they must pass
_DEVIATION_OVER_MEDIAN = 1.5  # of normal errors: their standard deviation over their median size
# Clutter alone moves the peaks by up to 1.6 times as much as it changes their widths, in 99% of
# simulated rooms with 16 channels.
_MOST_OFFSET_OVER_WIDTH = 2


def measure_beat_offsets(cells: Echoes) -> np.ndarray | None:
    """How many range bins each channel's peak lies beyond their mean, if they clearly differ."""
    profiles = cells.profiles.astype(float)
    peak = profiles[:, 1:-1].argmax(1)[:, None] + 1
    left, top, right = (np.take_along_axis(profiles, peak + step, 1)[:, 0] for step in (-1, 0, 1))
    places = peak[:, 0] + peak_offset(left, top, right)
    places -= np.median(places, -1, keepdims=True)
    offsets = np.median(places, 0)

    scatter_of_cells = _DEVIATION_OVER_MEDIAN * np.median(np.abs(places - offsets))
    scatter_of_noise = np.median(10 ** (-cells.snr_db / 20))
    by_chance = _DEVIATIONS * max(scatter_of_cells, scatter_of_noise)
    # An offset only moves a peak. Clutter also makes it wider in some channels than in others.
    by_clutter = _MOST_OFFSET_OVER_WIDTH * np.median(excess_width(left, top, right).std(-1))
    # Still cells repeat from frame to frame, so only different ones average out.
    distinct = len(set(zip(cells.range_bin.tolist(), cells.doppler_bin.tolist(), strict=True)))
    most_error = max(by_chance, by_clutter) / np.sqrt(distinct)
    if offsets.std() < max(_SMALLEST_OFFSET_BINS, most_error):
        return None
    return offsets - offsets.mean()
