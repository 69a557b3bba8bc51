"""The grid of spatial frequencies. Along each axis, bin n of N is f = -1/2 + n / N."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.geometry.array import MAX_GRID_SIZE, Array, GridSize
from keras_cadmm.geometry.planar import MAX_PLANAR_BINS

_FEW_ELEMENTS = 8  # of more, no layout that was tried has sidelobes that high


def grid(size: int) -> np.ndarray:
    """The spatial frequency of each of `size` bins."""
    return np.arange(size) / size - 0.5


def shape_of(size: GridSize) -> tuple[int, ...]:
    """A spectrum's axes: (N,) or (Nx, Nz)."""
    return size if isinstance(size, tuple) else (size,)


def check_grid_size(array: Array, size: Any) -> Any:
    """The array's default grid, or `size` if a grid of that size keeps all its positions apart."""
    if size is None:
        return array.grid_size
    if array.axes == 1:
        return check_integer("grid size", size, array.spans[0], MAX_GRID_SIZE)
    if np.shape(size) != (2,):
        raise InputError(f"grid size: expected the bins along x and along z, got {size!r}")
    shape = tuple(
        check_integer("grid size", n, span) for n, span in zip(size, array.spans, strict=True)
    )
    if math.prod(shape) > MAX_PLANAR_BINS:
        raise InputError(f"grid size: expected at most {MAX_PLANAR_BINS} bins in all, got {shape}")
    return shape


@functools.lru_cache(maxsize=64)
def grid_for_fit(array: Array) -> Any:
    """The grid of a fit that no trained network starts: the array's own, or a finer one.

    A few scattered elements on a plane have sidelobes nearly as high as their beam. Their grid is
    doubled until a wave between four bins loses only half of what the highest sidelobe lacks.
    """
    if array.axes == 1 or array.distinct > _FEW_ELEMENTS:
        return array.grid_size
    shape, margin = np.array(array.grid_size), 1 - _highest_sidelobe(array)
    while shape.prod() < MAX_PLANAR_BINS:
        phases = np.pi / shape
        if phases @ np.abs(array.covariance) @ phases < margin / 2:
            break
        shape[np.argmax(phases**2 * array.covariance.diagonal())] *= 2
    return tuple(shape.tolist())


def grid_for_scans(array: Array) -> Any:
    """The grid on which a fit without a network looks for peaks.

    It refines each of them, so half the bins do, unless scattered elements give high sidelobes.
    """
    shape = list(shape_of(grid_for_fit(array)))
    longest, is_scattered = (
        int(np.argmax(shape)),
        array.distinct <= _FEW_ELEMENTS and array.sparseness > 1,
    )
    # Two bins a beamwidth must remain, and as many as the kernel needs.
    if not is_scattered and shape[longest] // 2 >= max(2 * array.spans[longest], 32 // array.axes):
        shape[longest] //= 2
    return shape[0] if array.axes == 1 else tuple(shape)


def _highest_sidelobe(array: Array) -> float:
    """In power, over the beam's."""
    aperture = np.zeros([min(8 * n, max(n, 512)) for n in array.grid_size])
    np.add.at(aperture, tuple(array.reduced.T), 1 / array.size)
    power = np.abs(np.fft.fft2(aperture)) ** 2
    is_peak = np.all([power >= np.roll(power, step, (0, 1)) for step in offsets_within(1, 2)], 0)
    away = (np.argwhere(is_peak) / power.shape + 0.5) % 1 - 0.5
    is_beam = (away @ array.metric * away).sum(-1) < 0.25
    return float(power[is_peak][~is_beam].max(initial=0))


def flat_bins(bins: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Indices into a flattened spectrum, of bins `[..., axes]` that may lie beyond its edges."""
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(bins, -1, 0)), shape, mode="wrap"))


def offsets_within(reach: int, axes: int) -> np.ndarray:
    """`[P, axes]`: the steps to every bin of a box around one, the nearest first."""
    steps = itertools.product(range(-reach, reach + 1), repeat=axes)
    return np.array(sorted(steps, key=lambda step: np.square(step).sum()))


def placement(lattice: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Where each channel lands in the flattened FFT of A^H y, and its factor there."""
    return flat_bins(-lattice, shape), math.prod(shape) * (-1.0) ** lattice.sum(-1)


def gram_eigenvalues(array: Array, grid_size: GridSize) -> np.ndarray:
    """The eigenvalues of A^H A in FFT order: N times the number of elements at each position."""
    shape = shape_of(grid_size)
    bins, factors = placement(array.lattice, shape)
    return np.bincount(bins, np.abs(factors), math.prod(shape)).reshape(shape)
