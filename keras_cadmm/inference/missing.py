"""Snapshots that lack some channels, where the kernel cannot leave those out by itself.

The rows are then sorted by the channels that they have, and each group gets its own estimator.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.targets import Targets, empty_targets


def checked_mask(missing: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The mask as a boolean array of the snapshots' shape."""
    try:
        mask = np.asarray(missing)
    except ValueError:
        raise InputError("missing: expected an array, got rows of unequal lengths") from None
    if mask.dtype != bool:
        raise InputError(
            f"missing: expected True for each missing sample and False for the others, got "
            f"{mask.dtype}. For the numbers of channels, give np.isin(range({shape[-1]}), numbers)."
        )
    try:
        return np.broadcast_to(mask, shape)
    except ValueError:
        raise InputError(
            f"missing: expected a shape that broadcasts to the snapshots' {shape}, got {mask.shape}"
        ) from None


def mask_of_blocks(mask: np.ndarray) -> np.ndarray:
    """From `[..., T, M]` to `[..., M]`, for a joint estimate."""
    if (mask != mask[..., :1, :]).any():
        raise InputError(
            "missing: with joint=True, expected the same channels to be missing in all snapshots "
            "of a block. Give missing.any(-2, keepdims=True) to leave out each that ever is."
        )
    return mask[..., 0, :]


def groups(mask: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each pattern in `[B, M]`: the channels that it has, and the numbers of its rows."""
    patterns, which, sizes = np.unique(mask, axis=0, return_inverse=True, return_counts=True)
    rows = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    for pattern, own in zip(patterns, rows, strict=False):
        yield tuple(np.flatnonzero(~pattern).tolist()), own


def finds_the_same_angles(array: AnyArray, channels: tuple[int, ...]) -> bool:
    """Whether these channels make an array that still has every axis of the whole one."""
    if len(channels) < 2:
        return False
    try:
        return array.take(channels).axes == array.axes
    except InputError:  # they share one position, or lie on one line that is not level
        return False


def invalid_targets(rows: int, slots: int, axes: int) -> Targets:
    """The result for rows that are not valid."""
    out = empty_targets(rows, slots, axes)
    for values in vars(out).values():
        values[...] = {"f": np.nan, "c": complex(np.nan, np.nan)}.get(values.dtype.kind, 0)
    return out


def put(out: Targets, rows: np.ndarray, found: Targets) -> None:
    """Write the results of some rows, which may have fewer slots, into those of all rows."""
    for name, values in vars(found).items():
        if values.ndim == 1:
            getattr(out, name)[rows] = values
        else:
            getattr(out, name)[rows, : values.shape[1]] = values
