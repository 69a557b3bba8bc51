"""The seven unfolded networks of the paper, and RADMM-Net, as one Keras model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import check_grid_size, shape_of
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.networks.layer_base import (
    Shape,
    UnfoldedLayer,
    full_precision,
    spectrum_in,
)
from keras_cadmm.networks.layers import ADMMLayer, LISTALayer
from keras_cadmm.networks.ops import at_unit_power, complex_dtype, over_grid, scaled, unit_power
from keras_cadmm.networks.reweighted import ReweightedLayer
from keras_cadmm.weights import KINDS, MAX_LAYERS, FrozenWeights, check_kind

_LAYER_OF_KIND: dict[str, type[UnfoldedLayer]] = {
    kind: layer for layer in (ADMMLayer, LISTALayer, ReweightedLayer) for kind in layer.kinds
}


@keras.saving.register_keras_serializable("keras_cadmm")
class UnfoldedNetwork(keras.Model):
    """A Keras model from snapshots `[..., M]` to sparse spectra `[..., N]`, both complex.

    It seeks the sparse x in `y = A x + noise`, where the columns of A are the steering vectors of N
    directions. Untrained, it is `depth` iterations of ADMM or ISTA.

    Args:
        kind: "cadmm", "chadmm", "admm", "thadmm", "lista", "tlista", "thlista" or "radmm".
        array: A `LinearArray` or a `PlanarArray`.
        grid_size: The number of bins N, odd or even. On a planar array it is (Nx, Nz), which is
            then the shape of a spectrum. By default the array's own.
        depth: The number of layers.
        rho: The initial value of the ADMM networks' penalty.
        beta: The initial value of the thresholds.
        parameterization: What the trainable weights are. "paper" learns W, rho and beta themselves.
            "tuned" learns log rho, log beta and `rho (W + rho I)^-1`, which trains far faster.
            "frozen" holds the finished operators, for inference.
        normalize: Scale each snapshot to unit power, and scale its spectrum back.
        layer: A subclass of `ADMMLayer` or `LISTALayer`, to use in place of the kind's own layer.
            If it replaces `threshold`, the output layer applies that function too.
        **kwargs: The arguments of any Keras model. Under a policy of mixed precision, the network
            stays in float32.
    """

    def __init__(
        self,
        kind: str,
        array: Array,
        grid_size: GridSize | None = None,
        depth: int = 30,
        *,
        rho: float = 1.0,
        beta: float = 0.1,
        parameterization: str = "paper",
        normalize: bool = False,
        layer: type[UnfoldedLayer] | None = None,
        **kwargs: Any,
    ) -> None:
        dtype = full_precision(kwargs.get("dtype"))
        super().__init__(**kwargs | {"autocast": False, "dtype": dtype})
        self.kind = kind = check_kind("kind", kind, check_array(array))
        self.array = array
        self.grid_size = check_grid_size(array, grid_size)
        self.depth = check_integer("layers", depth, 1, MAX_LAYERS)
        self.initial_rho, self.initial_beta = rho, beta
        self.parameterization = parameterization
        self.normalize = normalize
        self._layer_class = _checked_layer(layer, kind)

        options = dict(
            beta=beta, parameterization=parameterization, dtype=dtype, trainable=self.trainable
        )
        penalty = {"rho": rho} if KINDS[kind].is_admm else {}
        self.stages = [
            self._layer_class(kind, array, self.grid_size, name=f"layer_{n}", **penalty, **options)
            for n in range(1, depth + 1)
        ]
        self.output_threshold = self.stages[-1].output_layer(name="output", **options)
        self.supports_jit = self.stages[0].supports_jit
        self._build_layers()
        # A call of `build` would forbid a subclass to add weights. It may also have its own.
        self.built = type(self).build is UnfoldedNetwork.build

    def call(self, y: tf.Tensor) -> tf.Tensor:
        y = self._checked(y)
        return at_unit_power(self.unfold, y, self.array.axes) if self.normalize else self.unfold(y)

    def unfold(self, y: tf.Tensor) -> tf.Tensor:
        """The layers alone, without any scaling."""
        *_, spectrum = self._through_the_layers(y)
        return spectrum

    def layer_outputs(self, y: tf.Tensor) -> list[tf.Tensor]:
        """Each layer's output, complex `[..., N]` in the unit of `y`, as for a loss on all layers.

        The ADMM networks give each state u, and the LISTAs each x. The last entry is the spectrum.

        Args:
            y: Snapshots, complex `[..., M]`. With a `keras.Input`, the outputs make a new model.
        """
        if keras.backend.is_keras_tensor(y):
            names = [f"{self.name}_{layer.name}" for layer in self._unfolded_layers()]
            outputs = zip(names, LayerOutputs(self)(y), strict=True)
            return [keras.layers.Identity(name=name)(x) for name, x in outputs]  # to name each loss
        y = self._checked(y)
        if not self.normalize:
            return list(self._through_the_layers(y))
        y, rms = unit_power(y)
        return [scaled(x, over_grid(rms, self.array.axes)) for x in self._through_the_layers(y)]

    def _through_the_layers(self, y: tf.Tensor) -> Iterator[tf.Tensor]:
        # Each name scope, as each layer has one, is one box of the graph in TensorBoard.
        with tf.name_scope("prepare"):
            y = self.stages[0].shared(y)
            state = self.stages[0].zero_state(y)
        for stage in self.stages:
            state = stage([state, y])
            yield spectrum_in(state)
        if self.output_threshold is not None:
            yield self.output_threshold(state)

    def _checked(self, y: tf.Tensor) -> tf.Tensor:
        y = tf.convert_to_tensor(y)
        if not y.dtype.is_complex or y.shape[-1] != self.array.size:
            raise InputError(
                f"y: expected complex [..., {self.array.size}], got {y.dtype.name} {y.shape}"
            )
        return tf.cast(y, self.input_dtype)

    def _build_layers(self) -> None:
        snapshots = (None, self.array.size)
        state = self.compute_output_shape(snapshots)
        for stage in self.stages:
            stage.build([state, snapshots])
        if self.output_threshold is not None:
            self.output_threshold.build(state)
        if self._layer_class is not _LAYER_OF_KIND[self.kind]:
            self.unfold(self._zero_snapshot())  # which builds the layers that those have inside

    def _zero_snapshot(self) -> tf.Tensor:
        return tf.zeros([1, self.array.size], self.input_dtype)

    def build(self, input_shape: Shape) -> None:
        """The constructor has built the layers."""

    def get_build_config(self) -> dict[str, Any]:
        return {"input_shape": (None, self.array.size)}

    def build_from_config(self, config: dict[str, Any]) -> None:
        """A subclass makes its weights at its first call, which Keras would make on real input."""
        if type(self) is not UnfoldedNetwork:
            self(self._zero_snapshot())

    def compute_output_spec(self, y: keras.KerasTensor) -> Any:
        if type(self).call is not UnfoldedNetwork.call:  # which may return anything
            return keras.tree.map_structure(
                lambda x: keras.KerasTensor((*y.shape[:-1], *x.shape[1:]), x.dtype),
                self.call(tf.zeros([1, y.shape[-1]], y.dtype)),
            )
        return keras.KerasTensor(self.compute_output_shape(y.shape), self.input_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], *shape_of(self.grid_size))

    @property
    def is_plain(self) -> bool:
        """Whether it is made of this package's classes alone."""
        return type(self) is UnfoldedNetwork and self._layer_class is _LAYER_OF_KIND[self.kind]

    @property
    def input_dtype(self) -> str:
        """Keras would otherwise export a signature for real snapshots."""
        return complex_dtype(self.dtype)

    def export(
        self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any
    ) -> Any:
        if format in ("onnx", "litert"):
            raise InputError(
                f"format: Keras' own {format} file would have complex operations, which its "
                "runtime rejects. Save the network as FILE.keras, and run: "
                f"keras-cadmm export FILE.keras --format {format}"
            )
        # Keras wants a call first, and takes the input's shape from `build`.
        self(self._zero_snapshot())
        if type(self).build is UnfoldedNetwork.build:
            self.build((None, self.array.size))
        return super().export(filepath, format, *args, **kwargs)

    def count_paper_parameters(self) -> int:
        """The number of parameters as the paper counts them.

        A complex number is one parameter, and the output threshold is left out.
        """
        weights = [weight for stage in self.stages for weight in stage.weights]
        return sum(int(np.prod(weight.shape[:-1])) for weight in weights)

    def count_paper_operations(self) -> int:
        """The complex operations for one snapshot as the paper counts them: N log2 N for an FFT."""
        inputs = self.grid_size * self.array.size if self.output_threshold is None else 0
        kind = KINDS[self.kind]
        entries = np.prod(kind.operator_shape(self.grid_size))
        each = 1 if kind.operator == "matrix" else 2 * np.log2(entries)
        return round(self.depth * (entries * each + inputs))

    def freeze(self) -> FrozenWeights:
        """The numbers that inference needs, with every inverse and eigenvalue computed.

        They are those of the plain network, and say nothing of what a subclass adds to it.
        """
        by_name = defaultdict(list)
        for layer in self._unfolded_layers():
            for name, value in layer.frozen_values().items():
                by_name[name].append(np.array(value, "F" if value.dtype.is_complex else "f"))
        arrays = {name: np.stack(values) for name, values in by_name.items()}
        return FrozenWeights(self.kind, self.array, self.grid_size, self.normalize, **arrays)

    def _unfolded_layers(self) -> list[Any]:
        """`layers`, without those that a subclass adds."""
        return [*self.stages, *([] if self.output_threshold is None else [self.output_threshold])]

    @classmethod
    def from_frozen(cls, weights: FrozenWeights) -> UnfoldedNetwork:
        """The network that runs frozen weights."""
        network = cls(
            weights.kind,
            weights.array,
            weights.grid_size,
            weights.depth,
            parameterization="frozen",
            normalize=weights.normalize,
        )
        for index, layer in enumerate(network.layers):
            # The output layer has a row only in those arrays that are one longer than the others.
            arrays = weights.arrays().items()
            layer.assign_frozen({name: rows[index] for name, rows in arrays if index < len(rows)})
        return network

    def get_config(self) -> dict[str, Any]:
        config = {
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "trainable": self.trainable,
            "kind": self.kind,
            "array": {"positions": list(self.array.positions), "spacing": self.array.spacing},
            "grid_size": self.grid_size,
            "depth": self.depth,
            "rho": self.initial_rho,
            "beta": self.initial_beta,
            "parameterization": self.parameterization,
            "normalize": self.normalize,
        }
        if self._layer_class is not _LAYER_OF_KIND[self.kind]:
            config["layer"] = {
                "registered_name": keras.saving.get_registered_name(self._layer_class)
            }
        is_trainable = {layer.name: layer.trainable for layer in self.layers}
        if set(is_trainable.values()) != {self.trainable}:
            config["trainable_layers"] = is_trainable
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> UnfoldedNetwork:
        arguments: dict[str, Any] = config | {"array": make_array(**config["array"])}
        is_trainable = arguments.pop("trainable_layers", {})
        if "layer" in config:
            arguments["layer"] = _registered(config["layer"]["registered_name"])
        network = cls(**arguments)
        for layer in network.layers:
            layer.trainable = is_trainable.get(layer.name, network.trainable)
        return network


@keras.saving.register_keras_serializable("keras_cadmm")
class LayerOutputs(keras.Model):
    """`layer_outputs`, inside a functional model.

    Were it a mere layer, a compiled network's loss of 0 would hide the outer model's in the logs.
    """

    def __init__(self, network: UnfoldedNetwork | dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if isinstance(network, dict):  # from `get_config`
            network = keras.saving.deserialize_keras_object(network)
        self.network: Any = network

    def build(self, input_shape: Shape) -> None:
        """The network is built already."""

    def call(self, y: tf.Tensor) -> list[tf.Tensor]:
        return list(self.network.layer_outputs(y))

    def compute_output_spec(self, y: keras.KerasTensor) -> list[keras.KerasTensor]:
        shape, dtype = self.network.compute_output_shape(y.shape), self.network.input_dtype
        return [keras.KerasTensor(shape, dtype) for _ in self.network._unfolded_layers()]

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "network": keras.saving.serialize_keras_object(self.network)}


def _checked_layer(layer: Any, kind: str) -> type[UnfoldedLayer]:
    usual = _LAYER_OF_KIND[kind]
    if layer is None:
        return usual
    if not (isinstance(layer, type) and issubclass(layer, usual)):
        raise InputError(
            f"layer: expected a subclass of {usual.__name__} for {kind}, and not an instance, "
            f"got {layer!r}"
        )
    return layer


def _registered(name: str) -> type:
    layer = keras.saving.get_registered_object(name)
    if layer is None:
        raise InputError(
            f"The network has layers of the unknown class {name}. Import the file that defines "
            "it, with @keras.saving.register_keras_serializable() above the class."
        )
    return layer
