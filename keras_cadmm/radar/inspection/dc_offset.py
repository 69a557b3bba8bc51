"""The DC offset of a software radio's receivers, which passes for a source that never changes."""

import logging
from pathlib import Path

import numpy as np

from keras_cadmm.inference.covariance import covariance_of

_SNAPSHOTS_A_CHANNEL = 16  # with fewer, the mean of noise would often pass the next limit
# A joint fit finds a source from this SNR over the whole array, times the root of M / T.
_FOUND_FROM = 1.5
_SOURCE_OVER_NOISE = 3  # noise alone spreads the eigenvalues by less, at so many snapshots
_LOADING = 1e-6  # of the mean power, so that data without noise can be inverted

logger = logging.getLogger(__name__)


def say_if_offset(path: Path, y: np.ndarray, is_in_time: bool) -> None:
    """Warn if the mean of the snapshots `[T, M]` is strong enough to pass for a source.

    Unless they are known to be samples `in time`, they may be a radar's cells, whose targets stand
    still. Then the mean is suspect only beside a source from another direction that does change.
    """
    is_finite = np.isfinite(y).all(-1)
    y = y if is_finite.all() else y[is_finite]
    times, channels = y.shape
    if times < _SNAPSHOTS_A_CHANNEL * channels:
        return
    mean, whole = y.mean(0, dtype=complex), covariance_of(y[None])[0]
    power = whole.diagonal().real.mean()
    if not mean.any():
        return
    changing = whole - np.outer(mean, mean.conj()) + _LOADING * power * np.eye(channels)
    # What a source leaves in the mean by chance lies along that source, and so counts little here.
    snr = np.vdot(mean, np.linalg.solve(changing, mean)).real
    if snr < _FOUND_FROM * np.sqrt(channels / times):
        return
    if not is_in_time:
        others = np.linalg.svd(mean.conj()[None])[2][1:]  # the patterns at right angles to the mean
        strongest = np.linalg.eigvalsh(others @ changing @ others.conj().T)[-1]
        if strongest < _SOURCE_OVER_NOISE * np.linalg.eigvalsh(changing)[0]:
            return
    logger.warning(
        "%.2g%% of the power in %s is constant in time. If that is the receivers' DC offset, it "
        "adds a false source or hides a true one. Subtract each channel's mean, and tune the "
        "receivers so that the signal is not at 0 Hz.",
        *(min(100 * np.vdot(mean, mean).real / channels / power, 99), path),
    )
