"""The Cramer-Rao bound on the angles of one snapshot."""

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.geometry.array import LinearArray


def cramer_rao_bound(
    array: LinearArray, angle_deg: ArrayLike, amplitude: ArrayLike, noise_variance: ArrayLike
) -> np.ndarray:
    """The least variance of each angle, in square degrees, with the amplitudes unknown.

    For y = A c + noise, with D the derivative of A c by each frequency and P the projection off A's
    columns, the frequencies' covariance is at least sigma^2 / 2 Re(D^H P D)^-1.

    Args:
        angle_deg: `[..., K]`, the targets of a scene. NaN marks an unused slot, and gives NaN.
        amplitude: `[..., K]` complex.
        noise_variance: `[...]`, of one channel.
    """
    angles, amplitudes = np.broadcast_arrays(np.atleast_1d(angle_deg).astype(float), amplitude)
    used = np.isfinite(angles)
    a = array.steering(array.frequency(np.where(used, angles, 0))) * used[..., None]
    a = a.swapaxes(-1, -2)
    offsets = np.array(array.positions) - np.mean(array.positions)
    # The amplitudes' sizes are taken out here and put back below, to keep the inverse well scaled.
    d = (
        2j
        * np.pi
        * offsets[:, None]
        * a
        * np.exp(1j * np.angle(np.nan_to_num(amplitudes)))[..., None, :]
    )
    d -= a @ (np.linalg.pinv(a) @ d)
    information = (d.conj().swapaxes(-1, -2) @ d).real + 1e-12 * np.eye(angles.shape[-1])
    spread = np.diagonal(np.linalg.inv(information), axis1=-2, axis2=-1)
    slope = np.abs(amplitudes) * array.spacing * np.cos(np.radians(angles)) * np.pi / 180
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(spread) * np.asarray(noise_variance)[..., None] / 2 / slope**2
