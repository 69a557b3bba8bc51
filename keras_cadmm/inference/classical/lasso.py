"""ISTA and ADMM for min 1/2 ||y - A x||^2 + tau ||x||_1, on snapshots `[B, M]`."""

from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft

from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.geometry.grid import gram_eigenvalues
from keras_cadmm.inference.classical.beamformers import correlate


class ADMMIterates(NamedTuple):
    """The least-squares iterate and the sparse one, `[B, N]`. They meet at convergence."""

    x: np.ndarray
    z: np.ndarray


def soft_threshold(z: np.ndarray, threshold: float) -> np.ndarray:
    return z * np.maximum(1 - threshold / np.maximum(np.abs(z), 1e-30), 0)


def ista(y: np.ndarray, array: LinearArray, size: int, tau: float, iterations: int) -> np.ndarray:
    """Gradient steps of 1 / ||A||^2, each followed by the soft threshold."""
    eigenvalues = gram_eigenvalues(array, size).astype(y.real.dtype)
    mu = 1 / float(eigenvalues.max())
    drive = mu * correlate(y, array, size)
    x = np.zeros_like(drive)
    for _ in range(iterations):
        x = soft_threshold(ifft((1 - mu * eigenvalues) * fft(x)) + drive, mu * tau)
    return x


def admm(
    y: np.ndarray, array: LinearArray, size: int, tau: float, rho: float, iterations: int
) -> ADMMIterates:
    """The three-variable form, with the linear solve by FFT. Its threshold is tau / rho."""
    pivots = (gram_eigenvalues(array, size) + rho).astype(y.real.dtype)
    drive = correlate(y, array, size)
    x = z = v = np.zeros_like(drive)
    for _ in range(iterations):
        x = ifft(fft(drive + rho * (z - v)) / pivots)
        z = soft_threshold(x + v, tau / rho)
        v = v + x - z
    return ADMMIterates(x, z)
