"""A circulant operator as a few real matrix products, with no transposition between them.

The operator is an FFT, a gain for each frequency, and an inverse FFT. The grid's size is split into
factors R1 R2 ... RS, first along x and then along z, so a bin's index is the digits (n1, ..., nS).
The batch is the last axis. Stage s of the FFT replaces the digit ns by the frequency's digit ks,
with a matrix of its own for each value of the earlier digits, which holds the twiddle factors. The
axis c of (real, imaginary) moves along with the stages:

    (c, n1, n2, n3, batch) -> (k1, c, n2, n3, batch) -> (k1, k2, c, n3, batch)

The FFT stops there, in blocks of the last digit. Its last stage, the gains and the first stage of
the way back are together one Toeplitz matrix for each block. The file holds only the diagonals of
these matrices, and the runtimes spread them out when they load it.

A snapshot so costs N (2 R1 + 2 R2 + ... + RS) complex products, and each R is small.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.export.real_graph import Value, constant

_LARGEST_RADIX = 16
_LARGEST_PRIME = 1024  # a prime factor p cannot be split, and takes 16 p^2 bytes or more


class _Stage(NamedTuple):
    """One digit's matrices, `[values of this axis' earlier digits, 2 R, 2 R]`.

    The data are reshaped to `shape` for them, which ends in `[2 R, rest]`.
    """

    forward: Value
    inverse: Value
    shape: tuple[int, ...]


class RealFFT:
    """Transforms of real `[2, N * batch]`, on a grid of one or two axes with N bins in all.

    Between `forward` and `inverse`, the data are blocks `[N / R, 2 R, batch]`.

    Attributes:
        bins: `[N / R, R]`, the frequencies that each block holds, as flat indices in the usual
            order of an FFT.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        digits, frequencies = [], []
        for axis, length in enumerate(shape):
            done = np.zeros(1, int)  # the frequency that each value of the digits so far stands for
            for radix in _radices(length):
                following = done[:, None] + len(done) * np.arange(radix)
                turns = following[..., None] * np.arange(radix) / following.size
                data_shape = (*shape[:axis], len(done), 2 * radix, -1)
                digits.append((np.exp(-2j * np.pi * turns), data_shape))
                done = following.ravel()
            frequencies.append(done)
        *earlier, (last, _) = digits
        self._stages = [_stage(matrix, data_shape) for matrix, data_shape in earlier]

        radix = last.shape[-1]
        self.bins = np.ravel_multi_index(np.ix_(*frequencies), shape).reshape(-1, radix)
        last = np.tile(last, (len(self.bins) // len(last), 1, 1))
        self._last_inverse = last.conj().mT / radix
        self._entries = constant(_toeplitz_entries(*self.bins.shape), np.int32)

    def forward(self, x: Value) -> Value:
        """From `[2, N * batch]` to the blocks."""
        for stage in self._stages:
            x = stage.forward @ x.reshape(*stage.shape)
        blocks, radix = self.bins.shape
        return x.reshape(blocks, 2 * radix, -1)

    def from_frequencies(self, x: Value) -> Value:
        """The blocks of a vector whose whole FFT is `x`, which has the order of `bins`."""
        return constant(_real(self._last_inverse)) @ x

    def inverse(self, x: Value, gains: np.ndarray) -> Value:
        """The way back, after a product with complex `gains`, which are in an FFT's usual order."""
        x = self._gain_matrices(gains) @ x
        for stage in reversed(self._stages):
            x = stage.inverse @ x.reshape(*stage.shape)
        return x.reshape(2, -1)

    def _gain_matrices(self, gains: np.ndarray) -> Value:
        own = gains.ravel()[self.bins]
        first_column = np.einsum("bnk,bk->bn", self._last_inverse, own)
        first_row = np.einsum("bnk,bk->bn", self._last_inverse.conj(), own)
        diagonals = np.concatenate([first_row[:, :0:-1], first_column], 1)
        parts = np.stack([diagonals.real, diagonals.imag, -diagonals.imag], 1)
        return constant(parts.ravel())[self._entries]


def _stage(matrix: np.ndarray, shape: tuple[int, ...]) -> _Stage:
    """For complex matrices. It takes (c, n) to (k, c)."""
    radix = matrix.shape[-1]
    by_part = _real(matrix).reshape(-1, 2, radix, 2 * radix)
    forward = by_part.swapaxes(1, 2).reshape(-1, 2 * radix, 2 * radix)
    return _Stage(constant(forward), constant(forward.mT / radix), shape)


def _toeplitz_entries(blocks: int, radix: int) -> np.ndarray:
    """Where each entry of the real matrices `[blocks, 2 R, 2 R]` is among the diagonals.

    Those are `[blocks, 3, 2 R - 1]`, flattened: the real parts, the imaginary parts, and the
    negatives of these.
    """
    places = np.arange(blocks * 3 * (2 * radix - 1)).reshape(blocks, 3, -1)
    diagonal = np.arange(radix)[:, None] - np.arange(radix) + radix - 1
    real, imag, minus_imag = places[..., diagonal].swapaxes(0, 1)
    return np.block([[real, minus_imag], [imag, real]])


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
