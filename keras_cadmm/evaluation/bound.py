"""The Cramer-Rao bound on the angles, from one snapshot or from several."""

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, broadcast, check_integer, check_positive
from keras_cadmm.geometry.any_array import AnyArray, check_any_array
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.planar import frequency_of

_STEP_DEG = 1e-4  # for the derivatives of a response


def cramer_rao_bound(
    array: AnyArray,
    angle_deg: ArrayLike,
    amplitude: ArrayLike,
    noise_variance: ArrayLike,
    elevation_deg: ArrayLike | None = None,
    *,
    snapshots: int | None = None,
    coherence: float = 0,
) -> np.ndarray:
    """The smallest variance that an unbiased estimate of each angle can have.

    Args:
        array: A `LinearArray`, a `PlanarArray` or an `ArbitraryArray`.
        angle_deg: `[..., K]`, the azimuths of a scene's targets in degrees. NaN marks an unused
            slot, and gives NaN.
        amplitude: Complex `[..., K]`. The estimator is taken not to know them.
        noise_variance: `[...]`, the noise variance of one channel.
        elevation_deg: `[..., K]` in degrees, on an array that finds both angles.
        snapshots: For a joint estimate, their number T. The sources are then Gaussian, and
            `amplitude` is the root of each one's power. This is the stochastic bound.
        coherence: With `snapshots`, the correlation of any two sources, from 0 to 1. The phases of
            the amplitudes are then the phases between the sources.

    Returns:
        `[..., K]`, in square degrees. An array that finds both angles adds a last axis for the
        azimuth and the elevation.
    """
    noise_variance = as_numbers("noise_variance", noise_variance, "iuf")
    angles, amplitudes = broadcast(
        angle_deg=np.atleast_1d(as_numbers("angle_deg", angle_deg, "iuf")).astype(float),
        amplitude=as_numbers("amplitude", amplitude),
    )
    broadcast(angle_deg=angles, noise_variance=noise_variance[..., None])
    if (noise_variance < 0).any():
        raise InputError(f"noise_variance: expected zero or more, got {noise_variance.min()}")
    if check_positive("coherence", coherence, or_zero=True) > (snapshots is not None):
        raise InputError(
            "coherence: expected a number from 0 to 1, which needs `snapshots` too, got "
            f"{coherence}"
        )
    if not check_any_array(array).is_lattice or snapshots is not None:
        if (elevation_deg is not None) != (array.axes == 2):
            raise InputError(
                f"elevation_deg: expected {'some' if array.axes == 2 else 'none'} for this array"
            )
        more = (
            {"elevation_deg": as_numbers("elevation_deg", elevation_deg, "iuf")}
            if array.axes == 2
            else {}
        )
        amplitudes, *both = broadcast(amplitude=amplitudes, angle_deg=angles, **more)
        bound = _from_response(
            array, np.stack(both, -1), amplitudes, noise_variance, snapshots, coherence
        )
        return bound if array.axes == 2 else bound[..., 0]
    array = check_array(array)
    frequency = frequency_of(array, angles, elevation_deg)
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


def _from_response(
    array: AnyArray,
    angles: np.ndarray,
    amplitude: np.ndarray,
    noise_variance: np.ndarray,
    snapshots: int | None,
    coherence: float,
) -> np.ndarray:
    """`[..., K, axes]` for `angles` of that shape: sigma^2 / 2T Re(D^H P D * S^T)^-1.

    For one snapshot, S is c c^H. For Gaussian sources of covariance C, it is
    C A^H R^-1 A C, which is C less what the noise hides of it (Stoica and Nehorai, 1990).
    """

    def response(shift: np.ndarray | float) -> np.ndarray:
        parts = np.moveaxis(np.nan_to_num(angles) + shift, -1, 0)
        return array.response(*parts)

    def adjoint(matrix: np.ndarray) -> np.ndarray:
        return matrix.conj().swapaxes(-1, -2)

    used = np.isfinite(angles).all(-1) & np.isfinite(amplitude) & np.isfinite(response(0)[..., 0])
    steps, slots = _STEP_DEG * np.eye(array.axes), used.shape[-1]
    a, *slopes = (
        np.where(used[..., None], values, 0).swapaxes(-1, -2)
        for values in (
            response(0),
            *((response(s) - response(-s)) / (2 * _STEP_DEG) for s in steps),
        )
    )
    d = np.nan_to_num(np.concatenate(slopes, -1))
    d -= a @ (np.linalg.pinv(a) @ d)
    c = np.where(used, amplitude, 0)[..., None]
    sources, noise = c * adjoint(c), noise_variance[..., None, None]
    if snapshots is not None:
        sources = sources * np.maximum(np.eye(slots), coherence)
        seen = sources @ adjoint(a) @ a
        sources = np.linalg.pinv(seen + noise * np.eye(slots)) @ seen @ sources
    times = 1 if snapshots is None else check_integer("snapshots", snapshots, 1)
    information = (
        2 * times * (adjoint(d) @ d * np.tile(sources.swapaxes(-1, -2), (array.axes,) * 2)).real
    )
    # Scaled to a diagonal of 1, an angle that the array cannot show gets a very large bound.
    sizes = np.sqrt(np.einsum("...kk->...k", information).clip(1e-150))
    scaled = information / sizes[..., None] / sizes[..., None, :] + 1e-12 * np.eye(sizes.shape[-1])
    bound = noise[..., 0] * np.einsum("...kk->...k", np.linalg.inv(scaled)) / np.square(sizes)
    by_target = bound.reshape(*bound.shape[:-1], array.axes, slots).swapaxes(-1, -2)
    return np.where(used[..., None], by_target, np.nan)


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
