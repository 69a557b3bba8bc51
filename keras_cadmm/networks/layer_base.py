"""What all layers share: their weights' form, their precision, and the inputs that they take.

`parameterization` says what the weights of a layer are. The function it can express is the same.

- "paper": W, rho and beta themselves.
- "tuned": log rho, log beta, and rho (W + rho I)^-1 where that has W's structure, all in units that
  suit one learning rate. This trains far faster.
- "frozen": the finished operator, with inverses and eigenvalues computed. For inference.

Every weight is real, because Adam is wrong on complex ones.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_choice, check_positive
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import check_grid_size, shape_of
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.networks import structures
from keras_cadmm.networks.constraints import AtLeast
from keras_cadmm.networks.ops import complex_dtype, over_grid, soft_threshold
from keras_cadmm.weights import KINDS, check_kind

PARAMETERIZATIONS = ("paper", "tuned", "frozen")

Shape = tuple[int | None, ...]
# A layer's share of `FrozenWeights`, by the names of its fields.
FrozenValues = dict[str, Any]

logger = logging.getLogger(__name__)


def full_precision(dtype: Any) -> str:
    """The dtype of a layer that is asked for this dtype or policy: float64, or else float32.

    TensorFlow has no complex numbers of half precision.
    """
    is_double = keras.dtype_policies.get(dtype).compute_dtype == "float64"
    return "float64" if is_double else "float32"


def spectrum_in(state: Any) -> Any:
    """A state is one tensor on the grid, or a list that has this tensor first."""
    return keras.tree.flatten(state)[0]


class ThresholdingLayer(keras.layers.Layer):
    """A layer with a learned threshold beta."""

    def __init__(self, beta: float = 0.1, parameterization: str = "paper", **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": full_precision(kwargs.get("dtype"))})
        self.initial_beta = check_positive("beta", beta)
        self.parameterization = check_choice(
            "parameterization", parameterization, PARAMETERIZATIONS
        )

    @property
    def beta(self) -> tf.Tensor:
        """The layer's present threshold, a scalar."""
        return self._positive(self._beta)

    def build(self, input_shape: Any = None) -> None:
        self._beta = self._add_positive("beta", self.initial_beta, floor=0.0)

    def threshold(self, u: tf.Tensor) -> tf.Tensor:
        """The soft threshold S_beta: it shrinks each magnitude by beta, down to 0.

        A subclass may replace it.

        Args:
            u: Complex `[..., N]`.
        """
        return soft_threshold(u, self.beta)

    def frozen_values(self) -> FrozenValues:
        """The layer's numbers for inference."""
        return {"beta": self.beta}

    def assign_frozen(self, values: FrozenValues) -> None:
        """Give a "frozen" layer the `frozen_values` of another."""
        self._beta.assign(values["beta"])

    def get_config(self) -> dict[str, Any]:
        own = {"beta": self.initial_beta, "parameterization": self.parameterization}
        return super().get_config() | own

    def _set_beta(self, beta: tf.Tensor) -> None:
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


class UnfoldedLayer(ThresholdingLayer):
    """One iteration for an array on a grid, which returns the next state, complex `[..., N]`.

    It takes `[state, y]`, or as the first layer the snapshots `y` `[..., M]` alone. A^H y
    `[..., N]` may stand for `y` beside a state.

    Attributes:
        kinds: The kinds of network that the class is a layer of.
    """

    kinds: ClassVar[Sequence[str]]

    def __init__(
        self, kind: str, positions: Array | Sequence[Any], grid_size: Any = None, **kwargs: Any
    ) -> None:
        if isinstance(positions, Mapping):  # from `get_config`
            positions = make_array(**positions)
        super().__init__(**kwargs)
        self.array = positions if isinstance(positions, Array) else make_array(positions)
        self.kind = check_kind("kind", check_choice("kind", kind, self.kinds), self.array)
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

    def zero_state(self, y: tf.Tensor) -> Any:
        """The state before the first layer: complex zeros `[..., N]`.

        A subclass that carries more from layer to layer returns a list, with these zeros first.

        Args:
            y: Snapshots, complex `[..., M]`.
        """
        rows = over_grid(tf.zeros_like(y[..., :1]), self.array.axes)
        return rows + tf.zeros(shape_of(self.grid_size), y.dtype)

    def unpack(self, inputs: Any) -> tuple[Any, tf.Tensor]:
        """The state, and the data in the form that the layer's equation takes.

        Args:
            inputs: The argument of `call`.
        """
        state, data = self._state_and_data(inputs)
        prepared = getattr(data, "_prepared", None)
        if prepared is None:
            is_snapshots = self._is_snapshots(state, data)
            prepared = self._from_snapshots(data) if is_snapshots else self._from_projection(data)
        return self.zero_state(data) if state is None else state, prepared

    def shared(self, y: tf.Tensor) -> tf.Tensor:
        """The snapshots, for all layers of a network. They carry what `unpack` makes of them.

        So that is computed once. Keras passes a mask along with its tensor in the same way.
        """
        carrier = tf.identity(y)
        carrier._prepared = self._from_snapshots(y)
        return carrier

    def output_layer(self, **options: Any) -> ThresholdingLayer | None:
        """What turns the state into the spectrum if this is the last layer, or None if it is that.

        `options` are the arguments of that layer.
        """
        return None

    def compute_output_spec(self, inputs: Any) -> Any:
        state, data = self._state_and_data(inputs)
        if state is None:
            one_row = self.zero_state(tf.zeros([1, self.array.size], complex_dtype(self.dtype)))
            return keras.tree.map_structure(
                lambda x: keras.KerasTensor((*data.shape[:-1], *x.shape[1:]), x.dtype), one_row
            )
        return keras.tree.map_structure(lambda x: keras.KerasTensor(x.shape, x.dtype), state)

    def compute_output_shape(self, input_shape: Any) -> Any:
        has_state = isinstance(input_shape[0], list | tuple)
        return input_shape[0] if has_state else (*input_shape[:-1], *shape_of(self.grid_size))

    def get_config(self) -> dict[str, Any]:
        array = {"positions": list(self.array.positions), "spacing": self.array.spacing}
        own = {"kind": self.kind, "positions": array, "grid_size": self.grid_size}
        return super().get_config() | own

    def _from_snapshots(self, y: tf.Tensor) -> tf.Tensor:
        """The data of `unpack`, from the snapshots."""
        raise NotImplementedError

    def _from_projection(self, projection: tf.Tensor) -> tf.Tensor:
        """The same, from A^H y."""
        raise NotImplementedError

    def _state_and_data(self, inputs: Any) -> tuple[Any, Any]:
        """The inputs, checked. The state is None for a first layer."""
        parts = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
        tensors = [spectrum_in(part) for part in parts]
        if all(tf.as_dtype(tensor.dtype).is_complex for tensor in tensors):
            data = tensors[-1]
            if len(parts) == 1 and self._has_channels(data):
                return None, data
            is_data = self._has_channels(data) or self._is_on_grid(data)
            if len(parts) == 2 and self._is_on_grid(tensors[0]) and is_data:
                return parts[0], data
        got = " and ".join(f"{tf.as_dtype(x.dtype).name} {tuple(x.shape)}" for x in tensors)
        bins = ", ".join(map(str, shape_of(self.grid_size)))
        raise InputError(
            f"{self.name}: expected complex snapshots [..., {self.array.size}], alone or after a "
            f'state [..., {bins}], got {got}. keras.Input needs dtype="complex64".'
        )

    def _is_snapshots(self, state: Any, data: Any) -> bool:
        """Whether the data are the snapshots, and not A^H y."""
        if state is None or not self._is_on_grid(data):
            return True
        if len(data.shape) < len(spectrum_in(state).shape):
            return True
        if not self._has_channels(data):
            return False
        is_admm = KINDS[self.kind].is_admm
        logger.warning(
            "%s: with as many bins as channels, the second input is taken for %s.",
            *(self.name, "project(y)" if is_admm else "the snapshots"),
        )
        return not is_admm

    def _has_channels(self, x: Any) -> bool:
        return tuple(x.shape[-1:]) == (self.array.size,)

    def _is_on_grid(self, x: Any) -> bool:
        return tuple(x.shape[-self.array.axes :]) == shape_of(self.grid_size)


@keras.saving.register_keras_serializable("keras_cadmm")
class Projection(keras.layers.Layer):
    """`project`, inside a functional model."""

    def __init__(self, positions: Sequence[Any], grid_size: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._array = make_array(positions)
        self.grid_size = check_grid_size(self._array, grid_size)

    def call(self, y: tf.Tensor) -> tf.Tensor:
        return _projected(self._array, self.grid_size, y)

    def compute_output_spec(self, y: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor((*y.shape[:-1], *shape_of(self.grid_size)), y.dtype)

    def get_config(self) -> dict[str, Any]:
        own = {"positions": list(self._array.positions), "grid_size": self.grid_size}
        return super().get_config() | own


def _projected(array: Array, grid_size: Any, y: tf.Tensor) -> tf.Tensor:
    y, structure = tf.convert_to_tensor(y), structures.Circulant(grid_size)
    if not y.dtype.is_complex or y.shape[-1:] != [array.size]:
        raise InputError(f"y: expected complex [..., {array.size}], got {y.dtype.name} {y.shape}")
    return structure.ifft(structure.project(array, y))
