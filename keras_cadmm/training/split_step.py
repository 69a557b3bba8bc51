"""XLA for the networks that invert a complex matrix, which XLA cannot do.

Plain TensorFlow computes the operators from the weights. A compiled frozen network takes them
from there to the loss and back, and the chain rule joins the two parts.
"""

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.networks.ops import as_pairs


class SplitStep:
    """Keras's `train_step` and `predict_step`, for a compiled ADMM network on one device."""

    def __init__(self, network: UnfoldedNetwork) -> None:
        self._network = network
        self._frozen = UnfoldedNetwork.from_frozen(network.freeze())
        self._compiled_spectra = tf.function(self._spectra, jit_compile=True)
        self._compiled_gradients = tf.function(self._loss_and_gradients, jit_compile=True)

    def train(self, batch: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
        network, (y, truth) = self._network, batch
        with tf.GradientTape() as tape:
            values = self._frozen_values()
        loss, upstream = self._compiled_gradients(values, y, truth)
        gradients = tape.gradient(values, network.trainable_weights, upstream)
        network.optimizer.apply(gradients, network.trainable_weights)
        (mean_loss,) = network.metrics
        mean_loss.update_state(loss, sample_weight=tf.shape(y)[0])
        return {"loss": mean_loss.result()}

    def predict(self, batch: tf.Tensor | tuple[tf.Tensor]) -> tf.Tensor:
        y, _, _ = keras.utils.unpack_x_y_sample_weight(batch)
        return self._compiled_spectra(self._frozen_values(), y)

    def _frozen_values(self) -> list[tf.Tensor]:
        """In the order of the frozen network's weights."""
        stages = self._network.stages
        values = [
            v for stage in stages for v in (as_pairs(stage.operator()), stage.rho, stage.beta)
        ]
        return [*values, self._network.layers[-1].beta]

    def _spectra(self, values: list[tf.Tensor], y: tf.Tensor) -> tf.Tensor:
        with keras.StatelessScope(list(zip(self._frozen.weights, values, strict=True))):
            return self._frozen(y)

    def _loss_and_gradients(
        self, values: list[tf.Tensor], y: tf.Tensor, truth: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            tape.watch(values)
            loss = self._network.loss(truth, self._spectra(values, y))
        return loss, tape.gradient(loss, values)
