"""The FFT beamformer, IAA and smoothed MUSIC, on snapshots `[B, M]`, over N bins."""

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fftn, ifftn

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.array import Array, GridSize, LinearArray
from keras_cadmm.geometry.grid import flat_bins, shape_of

_IAA_LOADING = 1e-6  # keeps the covariance invertible without noise, or with repeated positions


def correlate(y: np.ndarray, array: Array, size: GridSize) -> np.ndarray:
    """A^H y, by FFT."""
    return _transform(y, np.array(array.positions), size)


def beamformer(y: np.ndarray, array: Array, size: GridSize) -> np.ndarray:
    """A^H y / M, so that a lone target shows with its amplitude."""
    return correlate(y, array, size) / array.size


def iaa(y: np.ndarray, array: Array, size: GridSize, iterations: int = 15) -> np.ndarray:
    """The iterative adaptive approach: x_n = a^H R^-1 y / a^H R^-1 a, with R = A |x|^2 A^H.

    R depends only on the distances between positions, so both products with A are FFTs.
    """
    y, shape = y.astype(complex), shape_of(size)
    lags, grid = array.lattice[:, None] - array.lattice, tuple(range(1, 1 + len(shape)))
    x = beamformer(y, array, size)
    for _ in range(iterations):
        power = np.abs(x) ** 2
        by_lag = ifftn(power, axes=grid, norm="forward").reshape(len(y), -1)
        covariance = by_lag[:, flat_bins(lags, shape)] * (-1.0) ** lags.sum(-1)
        loading = _IAA_LOADING * power.sum(grid) + 1e-100
        inverse = np.linalg.inv(covariance + loading[:, None, None] * np.eye(array.size))
        gain = _transform(inverse.reshape(len(y), -1), lags.reshape(-1, array.axes), size).real
        x = correlate((inverse @ y[..., None])[..., 0], array, size) / gain
    return x


def iaa_on(y: np.ndarray, responses: np.ndarray, iterations: int) -> np.ndarray:
    """The same for any responses `[N, M]`. One that is all zeros gives 0."""
    y, size = y.astype(complex), y.shape[-1]
    x = y @ responses.conj().T / size
    for _ in range(iterations):
        power = np.abs(x) ** 2
        loading = _IAA_LOADING * power.sum(-1) + 1e-100
        covariance = responses.T * power[:, None] @ responses.conj()
        whitened = responses.conj() @ np.linalg.inv(
            covariance + loading[:, None, None] * np.eye(size)
        )
        x = (whitened @ y[..., None])[..., 0] / ((whitened * responses).sum(-1).real + 1e-300)
    return x


def check_uniform(array: LinearArray) -> None:
    """Refuse an array that has holes. Order, repeats and a stride are fine."""
    needed = (array.span - 1) // array.stride + 1
    if array.distinct != needed or needed < 3:
        raise InputError(
            "music: spatial smoothing needs a uniform array of at least 3 positions, got "
            f"{array.distinct} positions on a span of {needed}"
        )


def music(
    y: np.ndarray, array: LinearArray, size: int, sources: np.ndarray | int, subarray: int
) -> np.ndarray:
    """The pseudo-spectrum of forward-backward smoothed MUSIC, as an amplitude that peaks at 1."""
    check_uniform(array)
    members = np.unique(array.positions)[:, None] == array.positions
    windows = sliding_window_view(y @ (members.T / members.sum(-1)), subarray, -1)
    covariance = windows.swapaxes(1, 2) @ windows.conj()
    vectors = np.linalg.eigh(covariance + covariance[:, ::-1, ::-1].conj())[1]
    noise_rank = np.maximum(subarray - np.reshape(sources, (-1, 1, 1)), 1)
    noise = vectors * (np.arange(subarray) < noise_rank)
    projector = noise @ noise.conj().swapaxes(1, 2)
    lags = array.stride * np.subtract.outer(np.arange(subarray), np.arange(subarray))
    distance = np.maximum(_transform(projector.reshape(len(y), -1), lags.ravel(), size).real, 1e-12)
    return np.sqrt(distance.min(-1, keepdims=True) / distance)


def _transform(values: np.ndarray, positions: np.ndarray, size: GridSize) -> np.ndarray:
    """sum_m values[m] exp(-j 2 pi f_n positions[m]) for each bin n."""
    shape, lattice = shape_of(size), positions.reshape(len(positions), -1)
    signs = ((-1.0) ** lattice.sum(-1)).astype(values.real.dtype)
    entries = (np.arange(len(lattice)), flat_bins(lattice, shape))
    placed = values @ scipy.sparse.csr_array((signs, entries), (len(lattice), np.prod(shape)))
    return fftn(placed.reshape(*placed.shape[:-1], *shape), axes=range(-len(shape), 0))
