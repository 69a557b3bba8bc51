"""One ADMM layer for four linear solves, one LISTA layer for three matrix structures.

`parameterization` says what the weights of a layer are. The function it can express is the same.

- "paper": W, rho and beta themselves.
- "tuned": log rho, log beta, and rho (W + rho I)^-1 where that has W's structure, all in units that
  suit one learning rate. This trains far faster.
- "frozen": the finished operator, with inverses and eigenvalues computed. For inference.

Every weight is real, because Adam is wrong on complex ones.
"""

import functools
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_choice, check_positive
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import check_grid_size, gram_eigenvalues, grid, shape_of
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.networks import structures
from keras_cadmm.networks.constraints import AtLeast
from keras_cadmm.networks.ops import as_complex, matvec, over_grid, scaled, soft_threshold
from keras_cadmm.weights import ADMM_KINDS, KINDS, check_kind

PARAMETERIZATIONS = ("paper", "tuned", "frozen")
_SMALLEST_RHO = 1e-3

Shape = tuple[int | None, ...]

logger = logging.getLogger(__name__)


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
        """The layer's present threshold, a scalar."""
        return self._positive(self._beta)

    def build(self, input_shape: Shape | None = None) -> None:
        self._beta = self._add_positive("beta", self.initial_beta, floor=0.0)

    def get_config(self) -> dict[str, Any]:
        own = {"beta": self.initial_beta, "parameterization": self.parameterization}
        return super().get_config() | own

    def _raise_threshold(self, margin: float) -> None:
        beta = self.beta + margin
        self._beta.assign(tf.math.log(beta) if self.parameterization == "tuned" else beta)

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
    """The output layer of the ADMM networks: `x = S_beta(u)`, on complex `[..., N]`.

    S_beta shrinks each magnitude by beta, down to 0, and keeps each phase.

    Args:
        beta: The initial threshold, in the unit of u.
        parameterization: As in `UnfoldedNetwork`.
    """

    def call(self, u: tf.Tensor) -> tf.Tensor:
        return soft_threshold(u, self.beta)

    def compute_output_spec(self, u: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(u.shape, u.dtype)


class _UnfoldedLayer(_ThresholdingLayer):
    """One iteration for an array on a grid, which returns the next state, complex `[..., N]`.

    It takes `[state, y]`, or as the first layer the snapshots `y` `[..., M]` alone. A^H y
    `[..., N]` may stand for `y` beside a state.
    """

    def __init__(
        self, kind: str, positions: Array | Sequence[Any], grid_size: Any = None, **kwargs: Any
    ) -> None:
        if isinstance(positions, Mapping):  # from `get_config`
            positions = make_array(**positions)
        super().__init__(**kwargs)
        self.array = positions if isinstance(positions, Array) else make_array(positions)
        self.kind = check_kind("kind", kind, self.array)
        self.grid_size = check_grid_size(self.array, grid_size)
        self.structure = getattr(structures, KINDS[self.kind].structure)(self.grid_size)

    def project(self, y: tf.Tensor) -> tf.Tensor:
        """`A^H y`, complex `[..., N]`.

        Args:
            y: Snapshots, complex `[..., M]`.
        """
        if keras.backend.is_keras_tensor(y):
            return Projection(self.array.positions, self.grid_size)(y)
        return _projected(self.array, self.grid_size, y)

    def zero_state(self, y: tf.Tensor) -> tf.Tensor:
        """The state before the first layer: complex zeros `[..., N]`.

        Args:
            y: Snapshots, complex `[..., M]`.
        """
        rows = over_grid(tf.zeros_like(y[..., :1]), self.array.axes)
        return rows + tf.zeros(shape_of(self.grid_size), y.dtype)

    def compute_output_spec(self, inputs: Any) -> keras.KerasTensor:
        state, data, _ = self._checked(inputs)
        shape = (*data.shape[:-1], *shape_of(self.grid_size)) if state is None else state.shape
        return keras.KerasTensor(shape, data.dtype)

    def get_config(self) -> dict[str, Any]:
        array = {"positions": list(self.array.positions), "spacing": self.array.spacing}
        own = {"kind": self.kind, "positions": array, "grid_size": self.grid_size}
        return super().get_config() | own

    def _checked(self, inputs: Any) -> tuple[Any, Any, bool]:
        """The state or None, the data, and whether those are snapshots."""
        parts = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
        shape, size = shape_of(self.grid_size), self.array.size
        on_grid = [tuple(part.shape[-len(shape) :]) == shape for part in parts]
        fits = [tuple(part.shape[-1:]) == (size,) for part in parts]
        if all(tf.as_dtype(part.dtype).is_complex for part in parts):
            if fits == [True]:
                return None, parts[0], True
            if len(parts) == 2 and on_grid[0] and (fits[1] or on_grid[1]):
                if fits[1] and on_grid[1] and len(parts[1].shape) == len(parts[0].shape):
                    return parts[0], parts[1], self._is_snapshots_if_in_doubt()
                is_shorter = len(parts[1].shape) < len(parts[0].shape)
                return parts[0], parts[1], is_shorter or not on_grid[1]
        got = " and ".join(f"{tf.as_dtype(p.dtype).name} {tuple(p.shape)}" for p in parts)
        raise InputError(
            f"{self.name}: expected complex snapshots [..., {size}], alone or after a state "
            f'[..., {", ".join(map(str, shape))}], got {got}. keras.Input needs dtype="complex64".'
        )

    def _is_snapshots_if_in_doubt(self) -> bool:
        is_admm = KINDS[self.kind].is_admm
        logger.warning(
            "%s: with as many bins as channels, the second input is taken for %s.",
            *(self.name, "project(y)" if is_admm else "the snapshots"),
        )
        return not is_admm


@keras.saving.register_keras_serializable("keras_cadmm")
class Projection(keras.layers.Layer):
    """`project`, inside a functional model."""

    def __init__(self, positions: Sequence[Any], grid_size: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.array = make_array(positions)
        self.grid_size = check_grid_size(self.array, grid_size)

    def call(self, y: tf.Tensor) -> tf.Tensor:
        return _projected(self.array, self.grid_size, y)

    def compute_output_spec(self, y: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor((*y.shape[:-1], *shape_of(self.grid_size)), y.dtype)

    def get_config(self) -> dict[str, Any]:
        own = {"positions": list(self.array.positions), "grid_size": self.grid_size}
        return super().get_config() | own


def _projected(array: Array, grid_size: Any, y: tf.Tensor) -> tf.Tensor:
    y, structure = tf.convert_to_tensor(y), structures.Circulant(grid_size)
    if not y.dtype.is_complex or y.shape[-1:] != [array.size]:
        raise InputError(f"y: expected complex [..., {array.size}], got {y.dtype.name} {y.shape}")
    return structure.ifft(structure.project(array, y))


@keras.saving.register_keras_serializable("keras_cadmm")
class ADMMLayer(_UnfoldedLayer):
    """One learned iteration of ADMM.

    It computes `u' = (W + rho I)^-1 (y_F + rho (2 S_beta(u) - u)) + u - S_beta(u)`. Here u is the
    state, S_beta the soft threshold, A the matrix of steering vectors, and `y_F = A^H y`. W starts
    as A^H A, so an untrained layer is one iteration of plain ADMM.

    The input is `[u, y]`, with the state complex `[..., N]` and the snapshots complex `[..., M]`.
    y_F may take the place of y there. The first layer takes `y` alone. The output is the next
    state.

    Args:
        kind: The structure of W: "cadmm" (circulant), "chadmm" (Hermitian circulant), "admm"
            (dense) or "thadmm" (Hermitian Toeplitz).
        positions: The array, or its integer positions `[M]`.
        grid_size: The number of bins N, or (Nx, Nz) on a planar array. By default the array's own.
        rho: The initial value of the penalty.
        **kwargs: `beta` and `parameterization`, as in `UnfoldedNetwork`, and the arguments of any
            Keras layer.
    """

    reweights = False

    def __init__(
        self,
        kind: str,
        positions: Array | Sequence[Any],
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
        """The layer's present penalty, a scalar."""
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

    def call(self, inputs: Any) -> Any:
        u, data, is_snapshots = self._checked(inputs)
        if is_snapshots:
            return self.step(self.zero_state(data) if u is None else u, self.prepare(data))
        return self.step(u, self.structure.transformed(data))

    def prepare(self, y: tf.Tensor) -> tf.Tensor:
        """y_F in the structure's own form, which a network's layers share."""
        return self.structure.project(self.array, y)

    def step(self, u: tf.Tensor, y_f: tf.Tensor) -> tf.Tensor:
        z = soft_threshold(u, self.beta)
        return self.structure.solve(self.operator(), scaled(y_f, 1 / self.rho), z + z - u) + u - z

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rho": self.initial_rho}


@keras.saving.register_keras_serializable("keras_cadmm")
class LISTALayer(_UnfoldedLayer):
    """One learned iteration of ISTA.

    It computes `x' = S_beta(W1 x + W2 y)`. Here x is the spectrum, S_beta the soft threshold, and A
    the matrix of steering vectors. W1 starts as `I - mu A^H A` and W2 as `mu A^H`, so an untrained
    layer is one iteration of plain ISTA.

    The input is `[x, y]`, with the spectrum complex `[..., N]` and the snapshots complex
    `[..., M]`. The first layer takes `y` alone. The output is the next spectrum.

    Args:
        kind: The structure of W1: "lista" (dense), "tlista" (Toeplitz) or "thlista" (Hermitian
            Toeplitz).
        positions: The array, or its integer positions `[M]`.
        grid_size: The number of bins, N. By default the array's own.
        **kwargs: `beta` and `parameterization`, as in `UnfoldedNetwork`, and the arguments of any
            Keras layer.
    """

    compiles = True

    def __init__(
        self, kind: str, positions: Array | Sequence[Any], grid_size: Any = None, **kwargs: Any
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

    def call(self, inputs: Any) -> tf.Tensor:
        x, y, is_snapshots = self._checked(inputs)
        if not is_snapshots:
            y = matvec(tf.constant(_unprojection(self.array, self.grid_size), y.dtype), y)
        return self.step(self.zero_state(y) if x is None else x, y)

    def prepare(self, y: tf.Tensor) -> tf.Tensor:
        return y

    def step(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        step = self.structure.apply(self.operator(), x) + matvec(self.input_matrix(), y)
        return soft_threshold(step, self.beta)


@functools.lru_cache(maxsize=8)
def _unprojection(array: Array, grid_size: int) -> np.ndarray:
    """`[M, N]`, which gives snapshots back from A^H y. All layers of a network share it."""
    return np.linalg.pinv(array.steering(grid(grid_size)).conj(), 1e-6)
