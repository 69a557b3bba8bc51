"""The paper's layers: one of ADMM for four matrix structures, and one of LISTA for three.

The FFT of A^H y is non-zero in only M bins, so the circulant layers use the snapshot in its place.
That saves a transform, and keeps float32 within 2e-5 of float64, where its rounding would leave
2e-4.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import check_positive
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import gram_eigenvalues, grid
from keras_cadmm.networks.layer_base import (
    FrozenValues,
    Shape,
    ThresholdingLayer,
    UnfoldedLayer,
    spectrum_in,
)
from keras_cadmm.networks.ops import as_complex, as_pairs, matvec, scaled
from keras_cadmm.weights import KINDS, PAPER_KINDS

_SMALLEST_RHO = 1e-3
_SMALLEST_BETA = 1e-9  # a beta of 0 counts as this where it must be divided by


@keras.saving.register_keras_serializable("keras_cadmm")
class ADMMLayer(UnfoldedLayer):
    """One learned iteration of ADMM.

    It computes `u' = (W + rho I)^-1 (y_F + rho (2 S_beta(u) - u)) + u - S_beta(u)`. Here u is the
    state, S_beta the soft threshold, A the matrix of steering vectors, and `y_F = A^H y`. W starts
    as A^H A, so an untrained layer is one iteration of plain ADMM.

    The input is `[u, y]`, with the state complex `[..., N]` and the snapshots complex `[..., M]`.
    y_F may take the place of y there. The first layer takes `y` alone. The output is the next
    state.

    A subclass may replace `threshold` or `call`, and add weights in `build`. `UnfoldedNetwork`
    takes it as its `layer`.

    Args:
        kind: The structure of W: "cadmm" (circulant), "chadmm" (Hermitian circulant), "admm"
            (dense) or "thadmm" (Hermitian Toeplitz).
        positions: The array, or its integer positions `[M]`.
        grid_size: The number of bins N, or (Nx, Nz) on a planar array. By default the array's own.
        rho: The initial value of the penalty.
        **kwargs: `beta` and `parameterization`, as in `UnfoldedNetwork`, and the arguments of any
            Keras layer.
    """

    kinds: ClassVar[Sequence[str]] = [kind for kind in PAPER_KINDS if KINDS[kind].is_admm]

    def __init__(
        self,
        kind: str,
        positions: Array | Sequence[Any],
        grid_size: Any = None,
        *,
        rho: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(kind, positions, grid_size, **kwargs)
        self.initial_rho = check_positive("rho", rho)
        tuned = self.parameterization == "tuned"
        self._learns_resolvent = tuned and self.structure.closed_under_inversion
        self._unit = self.structure.unit if tuned else 1.0
        inverts = self.parameterization != "frozen" and not self._learns_resolvent
        self.supports_jit = self.structure.resolvent_compiles or not inverts

    def call(self, inputs: Any) -> Any:
        u, y_f = self.unpack(inputs)
        z = self.threshold(u)
        return self.solve(y_f, 2 * z - u) + u - z

    def solve(self, y_f: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
        """`(W + rho I)^-1 (y_F + rho v)`. For a circulant W: an FFT, a gain, and an inverse FFT.

        Args:
            y_f: y_F as `unpack` gives it. For a circulant W, it has been through the FFT already.
            v: Complex `[..., N]`.
        """
        rho = self.rho
        gain, data = self.operator(), y_f * tf.complex(1 / rho, tf.zeros_like(rho))
        if KINDS[self.kind].is_circulant:
            return self.structure.ifft(gain * (data + self.structure.fft(v)))
        return self.structure.apply(gain, data + v)

    @property
    def rho(self) -> tf.Tensor:
        """The layer's present penalty, a scalar."""
        return self._positive(self._rho)

    def build(self, input_shape: Any = None) -> None:
        if self.parameterization == "frozen":
            self.w = self._add_complex(
                "w", np.zeros(KINDS[self.kind].operator_shape(self.grid_size))
            )
        else:
            eigenvalues = gram_eigenvalues(self.array, self.grid_size)
            if self._learns_resolvent:
                eigenvalues = self.initial_rho / (eigenvalues + self.initial_rho)
            weight = self.structure.weight(eigenvalues) / self._unit
            self.w = self._add_complex("w", weight, self.structure.constraint())
        self._rho = self._add_positive("rho", self.initial_rho, _SMALLEST_RHO)
        super().build()

    def operator(self) -> tf.Tensor:
        """rho (W + rho I)^-1, in the form that the structure applies."""
        if self.parameterization == "frozen":
            return as_complex(self.w)
        matrix = self.structure.operator(as_complex(self.w * self._unit))
        return matrix if self._learns_resolvent else self.structure.resolvent(matrix, self.rho)

    def output_layer(self, **options: Any) -> ThresholdingLayer:
        if type(self).threshold is ADMMLayer.threshold:
            return SoftThreshold(**options)
        return OwnThreshold(self, **options)

    def frozen_values(self) -> FrozenValues:
        return super().frozen_values() | {"operators": self.operator(), "rho": self.rho}

    def assign_frozen(self, values: FrozenValues) -> None:
        super().assign_frozen(values)
        self.w.assign(as_pairs(values["operators"]))
        self._rho.assign(values["rho"])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rho": self.initial_rho}

    def _from_snapshots(self, y: tf.Tensor) -> tf.Tensor:
        return self.structure.project(self.array, y)

    def _from_projection(self, projection: tf.Tensor) -> tf.Tensor:
        return self.structure.transformed(projection)


@keras.saving.register_keras_serializable("keras_cadmm")
class SoftThreshold(ThresholdingLayer):
    """The output layer of the ADMM networks: `x = S_beta(u)`, on complex `[..., N]`.

    S_beta shrinks each magnitude by beta, down to 0, and keeps each phase.

    Args:
        beta: The initial threshold, in the unit of u.
        parameterization: As in `UnfoldedNetwork`.
    """

    def call(self, u: Any) -> tf.Tensor:
        return self.threshold(spectrum_in(u))

    def compute_output_spec(self, u: Any) -> keras.KerasTensor:
        return keras.KerasTensor(spectrum_in(u).shape, spectrum_in(u).dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


class OwnThreshold(SoftThreshold):
    """The output layer after layers with their own `threshold`: that of the last, at another beta.

    The function is stretched along both axes by the ratio of the two betas. That turns a soft
    threshold at the last layer's beta into one at this layer's.
    """

    def __init__(self, last: ADMMLayer, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Held through functions, the last layer does not become a part of this one.
        self._last_threshold: Callable[[tf.Tensor], tf.Tensor] = last.threshold
        self._last_beta: Callable[[], tf.Tensor] = lambda: last.beta

    def threshold(self, u: tf.Tensor) -> tf.Tensor:
        last, own = (tf.maximum(beta, _SMALLEST_BETA) for beta in (self._last_beta(), self.beta))
        return scaled(self._last_threshold(scaled(u, last / own)), own / last)


@keras.saving.register_keras_serializable("keras_cadmm")
class LISTALayer(UnfoldedLayer):
    """One learned iteration of ISTA.

    It computes `x' = S_beta(W1 x + W2 y)`. Here x is the spectrum, S_beta the soft threshold, and A
    the matrix of steering vectors. W1 starts as `I - mu A^H A` and W2 as `mu A^H`, so an untrained
    layer is one iteration of plain ISTA.

    The input is `[x, y]`, with the spectrum complex `[..., N]` and the snapshots complex
    `[..., M]`. The first layer takes `y` alone. The output is the next spectrum.

    A subclass may replace `threshold` or `call`, as one of `ADMMLayer` may.

    Args:
        kind: The structure of W1: "lista" (dense), "tlista" (Toeplitz) or "thlista" (Hermitian
            Toeplitz).
        positions: The array, or its integer positions `[M]`.
        grid_size: The number of bins, N. By default the array's own.
        **kwargs: `beta` and `parameterization`, as in `UnfoldedNetwork`, and the arguments of any
            Keras layer.
    """

    kinds: ClassVar[Sequence[str]] = [kind for kind in PAPER_KINDS if not KINDS[kind].is_admm]

    def __init__(
        self, kind: str, positions: Array | Sequence[Any], grid_size: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(kind, positions, grid_size, **kwargs)
        tuned = self.parameterization == "tuned"
        self._units = (self.structure.unit, 1 / self.grid_size) if tuned else (1.0, 1.0)

    def call(self, inputs: Any) -> Any:
        x, y = self.unpack(inputs)
        step = self.structure.apply(self.operator(), x) + matvec(self.input_matrix(), y)
        return self.threshold(step)

    def build(self, input_shape: Any = None) -> None:
        eigenvalues = gram_eigenvalues(self.array, self.grid_size)
        mu = 1 / eigenvalues.max()
        if self.parameterization == "frozen":
            w1 = np.zeros(KINDS[self.kind].operator_shape(self.grid_size))
        else:
            w1 = self.structure.weight(1 - mu * eigenvalues)
        w2 = mu * self.array.steering(grid(self.grid_size)).conj()
        self.w1 = self._add_complex("w1", w1 / self._units[0])
        self.w2 = self._add_complex("w2", w2 / self._units[1])
        super().build()

    def operator(self) -> tf.Tensor:
        """W1, in the form that the structure applies."""
        weight = as_complex(self.w1 * self._units[0])
        return weight if self.parameterization == "frozen" else self.structure.operator(weight)

    def input_matrix(self) -> tf.Tensor:
        """W2, `[N, M]`."""
        return as_complex(self.w2 * self._units[1])

    def frozen_values(self) -> FrozenValues:
        own = {"operators": self.operator(), "input_matrices": self.input_matrix()}
        return super().frozen_values() | own

    def assign_frozen(self, values: FrozenValues) -> None:
        super().assign_frozen(values)
        self.w1.assign(as_pairs(values["operators"]))
        self.w2.assign(as_pairs(values["input_matrices"]))

    def _from_snapshots(self, y: tf.Tensor) -> tf.Tensor:
        return y

    def _from_projection(self, projection: tf.Tensor) -> tf.Tensor:
        matrix = tf.constant(_unprojection(self.array, self.grid_size), projection.dtype)
        return matvec(matrix, projection)


@functools.lru_cache(maxsize=8)
def _unprojection(array: Array, grid_size: int) -> np.ndarray:
    """`[M, N]`, which gives snapshots back from A^H y. All layers of a network share it."""
    return np.linalg.pinv(array.steering(grid(grid_size)).conj(), 1e-6)
