"""The FFT as a few real matrix products, with no transposition and no twiddle step between them.

The grid's size is split into factors R1 R2 ... RS, first along x and then along z, so a bin's index
is the digits (n1, ..., nS). The batch is the last axis. Stage s replaces the digit ns by the
frequency's digit ks, with a matrix of its own for each value of the earlier digits, which holds the
twiddle factors. The axis c of (real, imaginary) moves along with the stages:

    (c, n1, n2, n3, batch) -> (k1, c, n2, n3, batch) -> (k1, k2, c, n3, batch)
                           -> (k1, k2, c, k3, batch)

A snapshot so costs N (R1 + ... + RS) complex products, and each R is small.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.export.real_graph import Value, constant

_LARGEST_RADIX = 16
_LARGEST_PRIME = 1024  # a prime factor p cannot be split, and takes 48 p^2 bytes or more


class _Stage(NamedTuple):
    """One digit's matrices, `[values of this axis' earlier digits, 2 R, 2 R]`.

    The data are reshaped to `[*shape, 2 R, rest]` for them.
    """

    forward: Value
    inverse: Value
    shape: tuple[int, ...]


class RealFFT:
    """Transforms of real `[2, N * batch]`, on a grid of one or two axes with N bins in all.

    Attributes:
        bins: For each row `[2, R]` of the transform's own layout `[N / R, 2, R, batch]`, the flat
            index of its bin in the usual order of an FFT. It is `[N / R, R]`.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        matrices, leading, frequencies = [], [], []
        for axis, length in enumerate(shape):
            done = np.zeros(1, int)  # the frequency that each value of the digits so far stands for
            for radix in _radices(length):
                following = done[:, None] + len(done) * np.arange(radix)
                turns = following[..., None] * np.arange(radix) / following.size
                matrices.append(np.exp(-2j * np.pi * turns))
                leading.append((*shape[:axis], len(done)))
                done = following.ravel()
            frequencies.append(done)
        self._radix = matrices[-1].shape[-1]
        self.bins = np.ravel_multi_index(np.ix_(*frequencies), shape).reshape(-1, self._radix)

        self._stages = []
        for matrix, lead in zip(matrices, leading, strict=True):
            radix, forward = matrix.shape[-1], _real(matrix)
            if matrix is matrices[-1]:
                # It takes the products with the gains' real and imaginary parts, one after another.
                inverse = np.concatenate([forward, _real(-1j * matrix)], 1)
            else:
                forward = forward.reshape(-1, 2, radix, 2 * radix).swapaxes(1, 2)
                inverse = forward = forward.reshape(-1, 2 * radix, 2 * radix)
            stage = _Stage(constant(forward), constant(inverse.mT / radix), lead)
            self._stages.append(stage)

    def forward(self, x: Value) -> Value:
        """From `[2, N * batch]` to the transform's own layout, as `[N / R, 1, 2 R, batch]`."""
        for stage in self._stages:
            x = stage.forward @ x.reshape(*stage.shape, stage.forward.example.shape[-1], -1)
        return x.reshape(len(self.bins), 1, 2 * self._radix, -1)

    def inverse(self, x: Value, gains: np.ndarray) -> Value:
        """The way back, after a product with complex `gains`, which are in an FFT's usual order."""
        own = np.tile(gains.ravel()[self.bins], 2)
        x = x * np.stack([own.real, own.imag], 1)[..., None]
        for stage in reversed(self._stages):
            x = stage.inverse @ x.reshape(*stage.shape, stage.inverse.example.shape[-1], -1)
        return x.reshape(2, -1)


def _real(matrix: np.ndarray) -> np.ndarray:
    """The real `[..., 2 R, 2 R]` that acts on real parts followed by imaginary ones."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _radices(length: int) -> list[int]:
    """As few factors as are small enough, of about equal size, and the largest first."""
    primes, rest = [], length
    for prime in range(2, length + 1):
        while rest % prime == 0:
            primes.append(prime)
            rest //= prime
    if max(primes) > _LARGEST_PRIME:
        raise InputError(
            f"model: its grid of {length} bins has the prime factor {max(primes)}, for which the "
            f"file would be huge. Choose a grid whose prime factors are at most {_LARGEST_PRIME}."
        )
    for count in range(1, len(primes) + 1):
        radices = [1] * count
        for prime in reversed(primes):
            radices[radices.index(min(radices))] *= prime
        if all(radix <= _LARGEST_RADIX or radix in primes for radix in radices):
            break
    return sorted(radices, reverse=True)
