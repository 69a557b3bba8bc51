"""A network's tables for abreast.c, which runs many snapshots side by side."""

import ctypes
from ctypes import c_int32, c_void_p

import numpy as np

from keras_cadmm.geometry.grid import placement, shape_of
from keras_cadmm.inference.kernel.binding import address
from keras_cadmm.weights import FrozenWeights


class _Network(ctypes.Structure):
    """`abreast_network` of abreast.h."""

    _fields_ = (
        *((name, c_int32) for name in ("channels", "bins", "layers", "passes")),
        *((name, c_void_p) for name in ("radices", "parts", "twiddles", "slots", "factors")),
        *((name, c_void_p) for name in ("resolvents", "rho", "beta", "neighbour_weights", "steps")),
    )


class Network:
    """The tables of a circulant network, whose grid must have powers of two from 4 as lengths."""

    def __init__(self, weights: FrozenWeights) -> None:
        self.grid = shape_of(weights.grid_size)
        radices, parts, twiddles, slot_of_bin = _transform(self.grid)
        bins, factors = placement(weights.array.lattice, self.grid)
        relaxation = 1 if weights.steps is None else weights.steps[:, :1]
        resolvents = np.empty((weights.depth, len(slot_of_bin)), np.complex64)
        resolvents[:, slot_of_bin] = weights.operators.reshape(resolvents.shape) * relaxation
        resolvents /= len(slot_of_bin)
        self._arrays = {
            "radices": np.array(radices, np.int32),
            "parts": np.array(parts, np.int32),
            "twiddles": twiddles.astype(np.complex64),
            "slots": slot_of_bin[bins].astype(np.int32),
            "factors": factors.astype(np.float32),
            "resolvents": resolvents,
        }
        others = {name: value for name, value in weights.arrays().items() if name != "operators"}
        self._arrays |= {name: np.array(v, np.float32, order="C") for name, v in others.items()}
        sizes = weights.array.size, len(slot_of_bin), weights.depth, len(radices)
        self._network = _Network(*sizes, **{name: address(a) for name, a in self._arrays.items()})
        self.address = ctypes.addressof(self._network)


def _transform(grid: tuple[int, ...]) -> tuple[list[int], list[int], np.ndarray, np.ndarray]:
    """The passes' radices, parts and twiddles, and the slot of each bin of the flattened grid."""
    radices, parts, twiddles = list[int](), list[int](), []
    part = int(np.prod(grid))
    slots = np.zeros(part, int)
    for run, bins in zip(grid, np.indices(grid).reshape(len(grid), -1), strict=True):
        fours, two = divmod(run.bit_length() - 1, 2)
        behind = part // run  # bins of the later axes
        for radix in [2] * two + [4] * fours:
            part //= radix
            turns = np.outer(np.arange(part) // behind, np.arange(1, radix)) / run
            radices.append(radix)
            parts.append(part)
            twiddles.append(np.exp(-2j * np.pi * turns.ravel()))
            slots += bins % radix * part
            bins, run = bins // radix, run // radix
    return radices, parts, np.concatenate(twiddles), slots
