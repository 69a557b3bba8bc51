"""The seven unfolded networks of the paper, and RADMM-Net, as one Keras model."""

from __future__ import annotations

from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_integer
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import check_grid_size, shape_of
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.networks.layers import ADMMLayer, LISTALayer, Shape, SoftThreshold
from keras_cadmm.networks.ops import at_unit_power
from keras_cadmm.networks.reweighted import ReweightedLayer, ReweightedThreshold
from keras_cadmm.weights import KINDS, MAX_LAYERS, FrozenWeights, check_kind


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
        **kwargs: The arguments of any Keras model.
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
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs | {"autocast": False})
        self.kind = kind = check_kind("kind", kind, check_array(array))
        self.array = array
        self.grid_size = check_grid_size(array, grid_size)
        self.depth = check_integer("layers", depth, 1, MAX_LAYERS)
        self.initial_rho, self.initial_beta = rho, beta
        self.parameterization = parameterization
        self.normalize = normalize

        shared = {"beta": beta, "parameterization": parameterization, "dtype": self.dtype_policy}
        is_admm = KINDS[kind].is_admm
        layer, own = (ADMMLayer, {"rho": rho}) if is_admm else (LISTALayer, {})
        output: type[SoftThreshold] = SoftThreshold
        if KINDS[kind].reweights:
            layer, output = ReweightedLayer, ReweightedThreshold
        self.stages = [
            layer(self.kind, array, self.grid_size, name=f"layer_{index + 1}", **own, **shared)
            for index in range(depth)
        ]
        self.output_threshold = output(name="output", **shared) if is_admm else None
        self.supports_jit = self.stages[0].compiles
        self.build((None, array.size))

    def build(self, input_shape: Shape) -> None:
        for layer in self.layers:
            if not layer.built:
                layer.build(None)

    def call(self, y: tf.Tensor) -> tf.Tensor:
        if not y.dtype.is_complex or y.shape[-1] != self.array.size:
            raise InputError(
                f"y: expected complex [..., {self.array.size}], got {y.dtype.name} {y.shape}"
            )
        y = tf.cast(y, self.input_dtype)
        return at_unit_power(self.unfold, y, self.array.axes) if self.normalize else self.unfold(y)

    def unfold(self, y: tf.Tensor) -> tf.Tensor:
        """The layers alone, without any scaling."""
        # Each name scope is one box of the graph in TensorBoard.
        with tf.name_scope("prepare"):
            data = self.stages[0].prepare(y)
            state = self.stages[0].zero_state(y)
        if KINDS[self.kind].reweights and self.output_threshold is not None:
            last, magnitude = state, tf.math.real(state)
            for stage in self.stages:
                state, last, magnitude = stage([state, data, last, magnitude])
            return self.output_threshold([state, magnitude])
        for stage in self.stages:
            with tf.name_scope(stage.name):
                state = stage.step(state, data)
        return state if self.output_threshold is None else self.output_threshold(state)

    def compute_output_spec(self, y: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor((*y.shape[:-1], *shape_of(self.grid_size)), y.dtype)

    @property
    def input_dtype(self) -> str:
        """Keras would otherwise export a signature for real snapshots."""
        return "complex128" if self.compute_dtype == "float64" else "complex64"

    def export(self, *args: Any, **kwargs: Any) -> Any:
        self(tf.zeros([1, self.array.size], self.input_dtype))  # Keras wants a call first
        return super().export(*args, **kwargs)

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
        """The numbers that inference needs, with every inverse and eigenvalue computed."""
        stages = self.stages
        operators = np.array([stage.operator() for stage in stages], np.complex64)
        beta = np.array([layer.beta for layer in self.layers], np.float32)
        if self.output_threshold is None:
            extra = {"input_matrices": np.array([s.input_matrix() for s in stages], np.complex64)}
        else:
            extra = {"rho": np.array([stage.rho for stage in stages], np.float32)}
        if KINDS[self.kind].reweights:
            extra["neighbour_weights"] = np.array([x.neighbour_weights for x in self.layers], "f")
            extra["steps"] = np.array([stage.steps for stage in stages], "f")
        return FrozenWeights(
            self.kind, self.array, self.grid_size, self.normalize, operators, beta, **extra
        )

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
        second = weights.input_matrices if weights.rho is None else weights.rho
        assert second is not None
        for index, stage in enumerate(network.stages):
            values = [weights.operators[index], second[index], weights.beta[index]]
            for weight, v in zip(stage.weights, values, strict=False):
                weight.assign(np.stack([v.real, v.imag], -1) if v.ndim else v)
        if network.output_threshold is not None:
            network.output_threshold.weights[0].assign(weights.beta[-1])
        if weights.neighbour_weights is not None and weights.steps is not None:
            for index, layer in enumerate(network.layers):
                layer.assign_frozen(
                    weights.neighbour_weights[index], *weights.steps[index : index + 1]
                )
        return network

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "kind": self.kind,
            "array": {"positions": list(self.array.positions), "spacing": self.array.spacing},
            "grid_size": self.grid_size,
            "depth": self.depth,
            "rho": self.initial_rho,
            "beta": self.initial_beta,
            "parameterization": self.parameterization,
            "normalize": self.normalize,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> UnfoldedNetwork:
        others = {key: value for key, value in config.items() if key != "array"}
        return cls(array=make_array(**config["array"]), **others)
