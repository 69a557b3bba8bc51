"""The covariance of snapshots: forming it, and checking one that is given."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers

_VALUES_AT_ONCE = 2**15  # which stay in the cache
_HERMITIAN = 1e-4  # of the largest entry, for a matrix that was written with a few digits


def covariance_of(y: np.ndarray) -> np.ndarray:
    """`[B, M, M]` complex128: the mean of y y^H over the snapshots of each block of `[B, T, M]`."""
    blocks, times, channels = y.shape
    length = min(times, max(_VALUES_AT_ONCE // channels, 256))
    number = max(_VALUES_AT_ONCE // (length * channels), 1)
    sums = np.zeros((blocks, 2 * channels, 2 * channels))
    with np.errstate(over="ignore", invalid="ignore"):
        for first in range(0, blocks, number):
            for start in range(0, times, length):
                # As real numbers, the product is symmetric, which BLAS makes in half the time.
                part = np.ascontiguousarray(
                    y[first : first + number, start : start + length], complex
                ).view(float)
                sums[first : first + number] += part.swapaxes(1, 2) @ part
        out = np.empty((blocks, channels, channels), complex)
        np.add(sums[:, ::2, ::2], sums[:, 1::2, 1::2], out.real)
        np.subtract(sums[:, 1::2, ::2], sums[:, ::2, 1::2], out.imag)
        out.view(float)[...] /= times
    return out


def dominant(values: np.ndarray, is_covariance: bool) -> np.ndarray:
    """`[B, M]`: nearly the first eigenvector, of `[B, M, M]` or of snapshots `[B, T, M]`."""
    with np.errstate(all="ignore"):
        rows = values / np.abs(values).max((1, 2), keepdims=True)
        rows = rows.conj() if is_covariance else rows
        y = rows[np.arange(len(rows)), np.square(np.abs(rows)).sum(-1).argmax(-1)]
        return ((rows.conj() @ y[..., None]).swapaxes(1, 2) @ rows)[:, 0]


def checked_covariance(r: ArrayLike, channels: int) -> np.ndarray:
    r = as_numbers("covariance", r)
    if r.shape[-2:] != (channels, channels):
        raise InputError(
            f"covariance: expected the shape [..., {channels}, {channels}], got {r.shape}"
        )
    return r


def hermitian(r: np.ndarray, first: int) -> np.ndarray:
    """Matrices `[B, M, M]`, numbered from `first`, as complex128."""
    values = np.asarray(r, complex)
    with np.errstate(over="ignore", invalid="ignore"):
        mirrored = values.conj().swapaxes(1, 2)
        skew, size = (np.abs(v).max((1, 2)) for v in (values - mirrored, values))
        if (is_bad := skew > _HERMITIAN * size).any():
            raise InputError(
                "covariance: expected a Hermitian matrix, the mean of y y^H, but matrix "
                f"{first + is_bad.argmax()} differs from its conjugate transpose by "
                f"{100 * (skew / size)[is_bad][0]:.2g}% of its largest entry. Was it made without "
                "the complex conjugate, or are these snapshots?"
            )
        if (is_bad := size > 1.01 * np.einsum("bmm->bm", values).real.max(-1)).any():
            raise not_positive(first + int(is_bad.argmax()))
        if r.dtype.kind != "c" and (r * (1 - np.eye(r.shape[-1])))[np.isfinite(size)].any():
            raise InputError(
                f"covariance: expected complex numbers, got {r.dtype.name}. Real data cannot tell "
                "left from right."
            )
        return np.ascontiguousarray(values + mirrored) * 0.5


def not_positive(number: int) -> InputError:
    return InputError(
        f"covariance: expected the mean of y y^H, but matrix {number} is not positive "
        "semidefinite. Was its diagonal removed, or the noise subtracted?"
    )


def in_blocks(chunks: Iterable[np.ndarray], length: int) -> Iterator[tuple[np.ndarray, int]]:
    """Covariances `[B, M, M]` of each `length` rows of chunks `[rows, M]`, in bounded memory.

    With them comes their number of rows, which is less for a last block that is not full.
    """
    total, held = np.zeros(()), 0
    for rows in chunks:
        channels = rows.shape[1]
        while len(rows):
            if held or len(rows) < length:
                part, rows = np.split(rows, [length - held])
                with np.errstate(invalid="ignore"):
                    total, held = total + len(part) * covariance_of(part[None]), held + len(part)
                if held == length:
                    yield total * (1 / length), length
                    total, held = np.zeros(()), 0
            else:
                blocks = min(len(rows) // length, max(8 * _VALUES_AT_ONCE // channels**2, 1))
                part, rows = np.split(rows, [blocks * length])
                yield covariance_of(part.reshape(blocks, length, channels)), length
    if held:
        yield total * (1 / held), held
