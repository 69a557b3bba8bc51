"""Each channel's complex gain, measured on one reflector."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.description.radar import ideal_echo
from keras_cadmm.errors import InputError, as_numbers, option
from keras_cadmm.geometry.array import Array, check_array

_DEAD_CHANNEL = 1e-3  # of the mean gain
_CLEAN_SHARE = 0.8  # of the energy, below which more than one reflector or much noise is there

logger = logging.getLogger(__name__)


def calibrate(
    snapshots: ArrayLike,
    array: Array,
    angle_deg: float,
    *,
    conjugate: bool = False,
    elevation_deg: float = 0.0,
) -> np.ndarray:
    """The channels' gains, from snapshots of one reflector at a known angle.

    The model is `y = c g a(angle) + noise`, with any amplitude c in each snapshot. Then g a is the
    principal eigenvector of the snapshots' covariance. For a board's frames, use
    `Recording.calibrate`.

    Args:
        snapshots: Complex `[..., M]`.
        array: A `LinearArray` or a `PlanarArray`.
        angle_deg: The reflector's azimuth, in degrees.
        conjugate: True if the data have the opposite sign convention.
        elevation_deg: The reflector's elevation in degrees, on a planar array.

    Returns:
        The gains g, complex `[M]`. Their mean power is 1, and the first has phase 0.
    """
    y, array = as_numbers("snapshots", snapshots), check_array(array)
    if y.dtype.kind != "c" or y.shape[-1:] != (array.size,):
        raise InputError(
            f"snapshots: expected complex [..., {array.size}], got {y.dtype} {y.shape}"
        )
    steering = ideal_echo(array, angle_deg, elevation_deg, conjugate)
    y = y.reshape(-1, array.size).astype(complex)
    y = y[np.isfinite(y).all(-1)]
    if not y.any():
        raise InputError("snapshots: expected a reflector's echo, got only zeros, NaN or Inf")
    values, vectors = np.linalg.eigh(y.T @ y.conj())
    if (share := values[-1] / values.sum()) < _CLEAN_SHARE:
        logger.warning(
            "One reflector explains only %.0f%% of these snapshots, so the gains may be poor.",
            100 * share,
        )
    return normalised(vectors[:, -1] / steering)


def normalised(gains: np.ndarray) -> np.ndarray:
    """At a mean power of 1, with the first at phase 0. A dead channel is refused."""
    gains = gains / np.sqrt(np.mean(np.abs(gains) ** 2))
    if (dead := np.flatnonzero(np.abs(gains) < _DEAD_CHANNEL)).size:
        raise InputError(
            f"snapshots: expected an echo in every channel, got none in {dead.tolist()}. "
            f"Leave those out with {option('channels')}."
        )
    return gains * np.exp(-1j * np.angle(gains[0]))
