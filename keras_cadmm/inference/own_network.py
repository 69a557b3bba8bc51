"""A user's own Keras model as the network of an estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import check_grid_size
from keras_cadmm.networks.ops import as_complex, as_pairs


@dataclass(frozen=True, eq=False)
class OwnNetwork:
    """A Keras model from snapshots to spectra, with a copy of its weights.

    It stands where `FrozenWeights` do, for a model that computes something else than those.

    Attributes:
        kind: The name of the model's class, or of its own layers'.
        values: The copy of its weights.
    """

    model: keras.Model
    kind: str
    array: Array
    grid_size: Any
    values: list[np.ndarray]

    normalize = False  # it may scale its input, but nothing can rely on that

    @classmethod
    def of(cls, model: keras.Model, kind: str, array: Array, shape: tuple[int, ...]) -> OwnNetwork:
        """For a model whose spectra have this shape."""
        size = check_grid_size(array, shape[0] if array.axes == 1 else shape)
        return cls(model, kind, array, size, model.get_weights())

    def __call__(self, y: tf.Tensor) -> tf.Tensor:
        """complex64 spectra of complex64 rows `[B, M]`."""
        with keras.StatelessScope(list(zip(self.model.weights, self.values, strict=True))):
            return spectra_of(self.model, y, self.array.axes)

    def __str__(self) -> str:
        return f"your own model ({self.kind})"

    def moved_to(self, array: Array) -> OwnNetwork | None:
        """The same network at another spacing, or None if the positions are not its own."""
        return replace(self, array=array) if array.positions == self.array.positions else None


def declared_input(model: keras.Model) -> keras.KerasTensor | None:
    """The `keras.Input` of a functional or sequential model."""
    inputs = getattr(model, "inputs", None)
    if inputs and len(inputs) > 1:
        raise InputError(f"expected one input, the snapshots, got {len(inputs)}")
    return inputs[0] if inputs else None


def spectra_of(model: keras.Model, y: tf.Tensor, axes: int) -> tf.Tensor:
    """The model's output as complex64. Each side may be complex, or (real, imaginary) pairs.

    A real output without such a last axis is taken for magnitudes.
    """
    declared = declared_input(model)
    if declared is not None and not tf.as_dtype(declared.dtype).is_complex:
        if tuple(declared.shape[2:]) != (2,):
            raise InputError(
                f"expected a complex input [batch, M], or a real one [batch, M, 2], got "
                f'{declared.dtype} {declared.shape}. keras.Input needs dtype="complex64"'
            )
        y = as_pairs(y)
    output, *others = keras.tree.flatten(model(y))
    if others:
        raise InputError(f"expected one output, the spectra, got {1 + len(others)}")
    if output.dtype.is_floating and output.shape.rank == axes + 2 and output.shape[-1] == 2:
        output = as_complex(tf.cast(output, tf.float32))
    if output.shape.rank != axes + 1:
        wanted = "[batch, N]" if axes == 1 else "[batch, Nx, Nz]"
        raise InputError(f"expected spectra {wanted} as the output, got {output.shape}")
    return tf.cast(output, tf.complex64)
