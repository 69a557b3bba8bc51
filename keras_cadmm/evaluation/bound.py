"""The Cramer-Rao bound on the angles of one snapshot."""

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, broadcast
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.planar import frequency_of


def cramer_rao_bound(
    array: Array,
    angle_deg: ArrayLike,
    amplitude: ArrayLike,
    noise_variance: ArrayLike,
    elevation_deg: ArrayLike | None = None,
) -> np.ndarray:
    """The least variance of each angle, in square degrees, with the amplitudes unknown.

    On a planar array the result has a last axis of (azimuth, elevation).

    Args:
        angle_deg: `[..., K]`, the targets of a scene. NaN marks an unused slot, and gives NaN.
        amplitude: `[..., K]` complex.
        noise_variance: `[...]`, of one channel.
        elevation_deg: `[..., K]`, on a planar array.
    """
    noise_variance = as_numbers("noise_variance", noise_variance, "iuf")
    angles, amplitudes = broadcast(
        angle_deg=np.atleast_1d(as_numbers("angle_deg", angle_deg, "iuf")).astype(float),
        amplitude=as_numbers("amplitude", amplitude),
    )
    broadcast(angle_deg=angles, noise_variance=noise_variance[..., None])
    if (noise_variance < 0).any():
        raise InputError(f"noise_variance: expected zero or more, got {noise_variance.min()}")
    frequency = frequency_of(check_array(array), angles, elevation_deg)
    spacing = np.ravel(array.spacing)
    sines = frequency_bound(array, frequency, amplitudes, noise_variance) / np.outer(
        spacing, spacing
    )
    azimuth, elevation = np.broadcast_arrays(
        np.radians(angles), np.radians(0 if elevation_deg is None else elevation_deg)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        # The derivatives of the angles by sin(a) cos(e) and by sin(e).
        across = 1 / (np.cos(azimuth) * np.cos(elevation))
        rows = (
            [across, across * np.sin(azimuth) * np.tan(elevation)],
            [0 * across, 1 / np.cos(elevation)],
        )
        slopes = np.degrees(np.moveaxis(np.array(rows), (0, 1), (-2, -1)))[
            ..., : array.axes, : array.axes
        ]
        return array.from_vectors(np.abs((slopes @ sines * slopes).sum(-1)))


def frequency_bound(
    array: Array, frequency: np.ndarray, amplitude: np.ndarray, noise_variance: ArrayLike
) -> np.ndarray:
    """The least covariance of each target's frequency, `[..., K, axes, axes]`.

    For y = A c + noise, with D the derivative of A c by each frequency and P the projection off A's
    columns, the frequencies' covariance is at least sigma^2 / 2 Re(D^H P D)^-1.
    """
    used, slots = np.isfinite(array.vectors(frequency)[..., 0]), amplitude.shape[-1]
    a = (array.steering(np.nan_to_num(frequency)) * used[..., None]).swapaxes(-1, -2)
    # The amplitudes' sizes are taken out here and put back below, to keep the inverse well scaled.
    turned = 2j * np.pi * a * np.exp(1j * np.angle(np.nan_to_num(amplitude)))[..., None, :]
    offsets = array.lattice - array.lattice.mean(0)
    d = np.concatenate([along[:, None] * turned for along in offsets.T], -1)
    d -= a @ (np.linalg.pinv(a) @ d)
    information = (d.conj().swapaxes(-1, -2) @ d).real + 1e-12 * np.eye(d.shape[-1])
    spread = np.linalg.inv(information).reshape(*d.shape[:-2], *[array.axes, slots] * 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.asarray(noise_variance)[..., None] / 2 / np.abs(amplitude) ** 2
        return np.einsum("...akbk->...kab", spread) * np.where(used, scale, np.nan)[..., None, None]
