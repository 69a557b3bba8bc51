"""One ADMM layer for four linear solves, one LISTA layer for three matrix structures.

`parameterization` says what the weights of a layer are. The function it can express is the same.

- "paper": W, rho and beta themselves.
- "tuned": log rho, log beta, and rho (W + rho I)^-1 where that has W's structure, all in units that
  suit one learning rate. This trains far faster.
- "frozen": the finished operator, with inverses and eigenvalues computed. For inference.

Every weight is real, because Adam is wrong on complex ones.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import check_choice, check_positive
from keras_cadmm.geometry.grid import check_grid_size, gram_eigenvalues, grid
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.networks import structures
from keras_cadmm.networks.constraints import AtLeast
from keras_cadmm.networks.ops import as_complex, matvec, scaled, soft_threshold
from keras_cadmm.weights import ADMM_KINDS, KINDS, check_kind

PARAMETERIZATIONS = ("paper", "tuned", "frozen")
_SMALLEST_RHO = 1e-3

Shape = tuple[int | None, ...]


class _ThresholdingLayer(keras.layers.Layer):
    """A layer with a learned threshold beta."""

    def __init__(self, beta: float = 0.1, parameterization: str = "paper", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.initial_beta = check_positive("beta", beta)
        self.parameterization = check_choice(
            "parameterization", parameterization, PARAMETERIZATIONS
        )

    @property
    def beta(self) -> tf.Tensor:
        return self._positive(self._beta)

    def build(self, input_shape: Shape | None = None) -> None:
        self._beta = self._add_positive("beta", self.initial_beta, floor=0.0)

    def get_config(self) -> dict[str, Any]:
        own = {"beta": self.initial_beta, "parameterization": self.parameterization}
        return super().get_config() | own

    def _add_positive(self, name: str, value: float, floor: float) -> keras.Variable:
        if self.parameterization == "tuned":
            return self._add(f"log_{name}", np.log(value))
        return self._add(name, np.array(value), AtLeast(floor))

    def _positive(self, weight: keras.Variable) -> tf.Tensor:
        value = tf.convert_to_tensor(weight)
        return tf.exp(value) if self.parameterization == "tuned" else value

    def _add_complex(
        self, name: str, value: np.ndarray, constraint: keras.constraints.Constraint | None = None
    ) -> keras.Variable:
        return self._add(name, np.stack([value.real, value.imag], -1), constraint)

    def _add(
        self, name: str, value: np.ndarray, constraint: keras.constraints.Constraint | None = None
    ) -> keras.Variable:
        return self.add_weight(
            name=name,
            shape=value.shape,
            initializer=lambda shape, dtype: tf.constant(value, dtype),
            constraint=constraint,
        )


@keras.saving.register_keras_serializable("keras_cadmm")
class SoftThreshold(_ThresholdingLayer):
    """The ADMM networks' output layer: x = S_beta(u), on complex `[..., N]`."""

    def call(self, u: tf.Tensor) -> tf.Tensor:
        return soft_threshold(u, self.beta)

    def compute_output_spec(self, u: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(u.shape, u.dtype)


class _UnfoldedLayer(_ThresholdingLayer):
    """One iteration for an array on a grid. It takes `[state, data]` and returns the next state."""

    def __init__(
        self, kind: str, positions: Sequence[Any], grid_size: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.array = make_array(positions)
        self.kind = check_kind("kind", kind, self.array)
        self.grid_size = check_grid_size(self.array, grid_size)
        self.structure = getattr(structures, KINDS[kind].structure)(self.grid_size)

    def compute_output_spec(self, inputs: Sequence[keras.KerasTensor]) -> keras.KerasTensor:
        return keras.KerasTensor(inputs[0].shape, inputs[0].dtype)

    def get_config(self) -> dict[str, Any]:
        geometry = {"positions": list(self.array.positions), "grid_size": self.grid_size}
        return super().get_config() | {"kind": self.kind} | geometry


@keras.saving.register_keras_serializable("keras_cadmm")
class ADMMLayer(_UnfoldedLayer):
    """u' = (W + rho I)^-1 (y_F + rho (2 S_beta(u) - u)) + u - S_beta(u).

    Takes `[u, y_F]`, both complex `[..., N]`. `project(y)` gives y_F, which all layers share.
    `kind` is "cadmm", "chadmm", "admm" or "thadmm". W starts as A^H A, which makes the layer one
    iteration of ADMM.
    """

    reweights = False

    def __init__(
        self,
        kind: str,
        positions: Sequence[Any],
        grid_size: Any = None,
        *,
        rho: float = 1.0,
        **kwargs: Any,
    ) -> None:
        kinds = [name for name in ADMM_KINDS if KINDS[name].reweights == self.reweights]
        super().__init__(check_choice("kind", kind, kinds), positions, grid_size, **kwargs)
        self.initial_rho = check_positive("rho", rho)
        tuned = self.parameterization == "tuned"
        self._learns_resolvent = tuned and self.structure.closed_under_inversion
        self._unit = self.structure.unit if tuned else 1.0

    @property
    def rho(self) -> tf.Tensor:
        return self._positive(self._rho)

    @property
    def compiles(self) -> bool:
        """Whether XLA can compile the whole layer."""
        inverts = self.parameterization != "frozen" and not self._learns_resolvent
        return self.structure.resolvent_compiles or not inverts

    def build(self, input_shape: Shape | None = None) -> None:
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

    def project(self, y: tf.Tensor) -> tf.Tensor:
        """y_F = A^H y for snapshots `[..., M]`; in the circulant layers, its FFT."""
        return self.structure.project(self.array, y)

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        u, y_f = inputs
        z = soft_threshold(u, self.beta)
        return self.structure.solve(self.operator(), scaled(y_f, 1 / self.rho), z + z - u) + u - z

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rho": self.initial_rho}


@keras.saving.register_keras_serializable("keras_cadmm")
class LISTALayer(_UnfoldedLayer):
    """x' = S_beta(W1 x + W2 y).

    Takes `[x, y]`, complex `[..., N]` and `[..., M]`. `kind` is "lista", "tlista" or "thlista".
    W1 starts as I - mu A^H A and W2 as mu A^H, which makes the layer one iteration of ISTA.
    """

    compiles = True

    def __init__(
        self, kind: str, positions: Sequence[Any], grid_size: Any = None, **kwargs: Any
    ) -> None:
        kinds = [name for name in KINDS if name not in ADMM_KINDS]
        super().__init__(check_choice("kind", kind, kinds), positions, grid_size, **kwargs)
        tuned = self.parameterization == "tuned"
        self._units = (self.structure.unit, 1 / self.grid_size) if tuned else (1.0, 1.0)

    def build(self, input_shape: Shape | None = None) -> None:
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

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        x, y = inputs
        step = self.structure.apply(self.operator(), x) + matvec(self.input_matrix(), y)
        return soft_threshold(step, self.beta)
