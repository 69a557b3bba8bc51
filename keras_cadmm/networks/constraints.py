"""Constraints that Keras applies after each optimizer step."""

from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_integer


@keras.saving.register_keras_serializable("keras_cadmm")
class HermitianProjection(keras.constraints.Constraint):
    """A Keras constraint that keeps a circulant matrix Hermitian.

    It acts on the matrix's first column c, and makes `c[n] = conj(c[N - n])`. The weight holds
    (real, imaginary) pairs. It is either the whole column `[N, 2]`, or its first half
    `[N // 2 + 1, 2]`. In the half, only the entries 0 and N/2 are constrained, since they mirror
    themselves.

    Args:
        size: N, the size of the matrix. With (Nx, Nz), the weight is the whole column of a block
            circulant matrix, `[Nx, Nz, 2]`.
    """

    def __init__(self, size: Any) -> None:
        if np.iterable(size):
            self.size: Any = tuple(check_integer("size", length, 1) for length in size)
        else:
            self.size = check_integer("size", size, 1)

    def __call__(self, w: tf.Tensor) -> tf.Tensor:
        w = tf.convert_to_tensor(w)
        if isinstance(self.size, tuple):
            if tuple(w.shape) != (*self.size, 2):
                raise InputError(f"w: expected shape {(*self.size, 2)}, got {w.shape}")
            mirrored = tf.roll(tf.reverse(w, [0, 1]), [1, 1], [0, 1])
            return (w + mirrored * tf.constant([1, -1], w.dtype)) / 2
        if list(w.shape) not in ([self.size, 2], [self.size // 2 + 1, 2]):
            raise InputError(
                f"w: expected shape ({self.size}, 2) or ({self.size // 2 + 1}, 2), got {w.shape}"
            )
        mirror = -np.arange(w.shape[0]) % self.size
        stored = mirror < w.shape[0]
        mirrored = tf.gather(w, mirror * stored) * tf.constant([1, -1], w.dtype)
        return tf.where(stored[:, None], (w + mirrored) / 2, w)

    def get_config(self) -> dict[str, Any]:
        return {"size": self.size}


class AtLeast(keras.constraints.Constraint):
    """Keeps a weight from falling below `floor`."""

    def __init__(self, floor: float) -> None:
        self.floor = floor

    def __call__(self, w: tf.Tensor) -> tf.Tensor:
        return tf.maximum(w, self.floor)

    def get_config(self) -> dict[str, Any]:
        return {"floor": self.floor}
