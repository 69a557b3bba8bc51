"""The usual range-angle heat maps, of the same cells as the network's image.

Each takes the snapshots `[C, M]` and their cells. A single target's highest pixel is its power.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.windows import hann_response, noise_bandwidth
from keras_cadmm.radar.products.pixels import Pixels

_VALUES_AT_ONCE = 2**22  # which bounds the memory
_CAPON_LOADING = 1e-4  # of a range bin's power, beside its noise
_SUBARRAY_SHARE = 7 / 8  # of a uniform line; eight channels give two subarrays and lose one
_HALF_SCALLOPING = float(1 / hann_response(np.array(0.5)))  # half of the loss between two bins


def fft(y: np.ndarray, echoes: Echoes, array: Array, pixels: Pixels, samples: int) -> np.ndarray:
    """The beamformer without a window, which is its sharpest."""
    image = np.zeros(pixels.shape, np.float32)
    for rows, stack in _stacks(y, echoes, pixels):
        image[rows] = _beam_power(stack, array.lattice, array, pixels).sum(1) / array.size
    return image * np.float32(noise_bandwidth(samples) * _HALF_SCALLOPING)


def capon(y: np.ndarray, echoes: Echoes, array: Array, pixels: Pixels, samples: int) -> np.ndarray:
    """1 / (a^H R^-1 a), with the covariance R over each range bin's chirps.

    R is taken over the bin's Doppler cells, which is the same but allows the correction for the
    transmitters' turns. Each row has the beamformer's height, as Capon's own is unreliable.
    """
    image = np.zeros(pixels.shape, np.float32)
    noise = np.zeros(samples)
    noise[echoes.range_bin] = echoes.noise
    axes = tuple(range(1, image.ndim))
    for rows, stack in _stacks(y, echoes, pixels):
        height = _beam_power(stack, array.lattice, array, pixels).sum(1).max(axes, keepdims=True)
        total = energy(stack.astype(complex)).sum(1) + 1e-300
        loading = _CAPON_LOADING + noise[pixels.bins[rows]] / total
        looks, lattice = _decorrelated(stack / np.sqrt(total)[:, None, None], array)
        _, sizes, vectors = np.linalg.svd(looks, full_matrices=False)
        share = np.square(sizes) / (np.square(sizes) + loading[:, None])
        inside = _beam_power(vectors * np.sqrt(share)[..., None], lattice, array, pixels).sum(1)
        spectrum = pixels.is_shown / np.maximum(len(lattice) - inside, 1e-5 * len(lattice))
        image[rows] = spectrum / spectrum.max(axes, keepdims=True) * height / array.size
    return image * np.float32(noise_bandwidth(samples) * _HALF_SCALLOPING)


HEAT_MAPS = {"fft": fft, "capon": capon}


def _stacks(
    y: np.ndarray, echoes: Echoes, pixels: Pixels
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows of the image, and their snapshots `[rows, cells, M]`, at their gathered power."""
    row = echoes.range_bin - pixels.bins[0]
    inside = (row >= 0) & (row < len(pixels.bins))
    rows, first, place = np.unique(row[inside], return_index=True, return_inverse=True)
    slot = np.arange(len(place)) - first[place]
    stack = np.zeros((len(rows), slot.max(initial=0) + 1, y.shape[1]), np.complex64)
    stack[place, slot] = (unit(y) * np.sqrt(echoes.power * echoes.gathered)[:, None])[inside]
    size = max(_VALUES_AT_ONCE // (stack.shape[1] * pixels.is_shown.size), 1)
    return ((rows[i : i + size], stack[i : i + size]) for i in range(0, len(rows), size))


def _decorrelated(stack: np.ndarray, array: Array) -> tuple[np.ndarray, np.ndarray]:
    """More snapshots of the same waves with other phases between them, and their positions.

    What stands still is coherent over the chirps, and Capon cancels coherent waves. A uniform line
    gives shifted subarrays, and any symmetric array gives its mirror image.
    """
    lattice, place = np.unique(array.lattice, axis=0, return_inverse=True)
    members = place.ravel() == np.arange(len(lattice))[:, None]
    stack = stack @ (members.T / members.sum(1))
    if array.axes == 1 and len(lattice) > 3 and len(np.unique(np.diff(lattice[:, 0]))) == 1:
        lattice = lattice[: round(_SUBARRAY_SHARE * len(lattice))]
        windows = sliding_window_view(stack, len(lattice), -1)
        stack = windows.reshape(len(stack), -1, len(lattice)) / np.sqrt(windows.shape[2])
    if (lattice + lattice[::-1] == lattice[0] + lattice[-1]).all():
        stack = np.concatenate([stack, stack[..., ::-1].conj()], 1) / np.sqrt(2)
    return stack, lattice


def _beam_power(y: np.ndarray, lattice: np.ndarray, array: Array, pixels: Pixels) -> np.ndarray:
    """|a^H y|^2 in each direction: `[..., M]` to `[..., u]` or `[..., u, w]`."""
    spacing, rows = np.ravel(array.spacing), y.reshape(-1, y.shape[-1]).astype(np.complex64)
    along = np.exp(-2j * np.pi * spacing[0] * np.outer(lattice[:, 0], pixels.sines[0])).astype("F")
    if array.axes == 1:
        beams = rows @ along
        if len(pixels.sines) == 2:  # faulty channels have left no elevation
            beams = beams[..., None] * (pixels.sines[1] == 0)
    else:
        heights = np.unique(lattice[:, 1])
        lines = [rows[:, lattice[:, 1] == z] @ along[lattice[:, 1] == z] for z in heights]
        upward = np.exp(-2j * np.pi * spacing[1] * np.outer(heights, pixels.sines[1])).astype("F")
        beams = np.stack(lines, -1).reshape(-1, len(heights)) @ upward
    power = np.square(beams.real) + np.square(beams.imag)
    return power.reshape(*y.shape[:-1], *pixels.is_shown.shape) * pixels.is_shown
