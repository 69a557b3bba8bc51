"""Adam as a recipe asks for it, with the same step on any number of devices."""

from typing import Any

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.training.recipes import Job
from keras_cadmm.weights import KINDS


class Adam(keras.optimizers.Adam):
    def __init__(self, job: Job, **kwargs: Any) -> None:
        recipe, replicas = job.recipe, tf.distribute.get_strategy().num_replicas_in_sync
        rate, own = recipe.learning_rate, {"epsilon": 1e-8}  # PyTorch's, as in the paper
        if recipe.cosine_decay:
            warm_up, own = recipe.steps // 40 + 1, {"beta_2": 0.99}
            rate = keras.optimizers.schedules.CosineDecay(
                rate / 10, recipe.steps - warm_up + 1, warmup_target=rate, warmup_steps=warm_up
            )
        clip = recipe.clip_norm and recipe.clip_norm / replicas
        super().__init__(rate, global_clipnorm=clip, **own | kwargs)
        has_eigenvalues = KINDS[job.kind].structure == "Circulant"
        self._scalar_rate = recipe.scalar_rate
        self._imaginary_rate = recipe.imaginary_rate if has_eigenvalues else 1.0

    def apply(self, grads: Any, trainable_variables: Any = None) -> Any:
        """Keras clips each replica's gradient before it adds them, so each gets an equal share."""
        replica = tf.distribute.get_replica_context()
        if replica.num_replicas_in_sync > 1:
            grads = replica.all_reduce("MEAN", list(grads))
        return super().apply(grads, trainable_variables)

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        is_complex = len(variable.shape) > 1 and variable.shape[-1] == 2  # stored as pairs
        if not len(variable.shape):
            learning_rate = learning_rate * self._scalar_rate
        elif is_complex and self._imaginary_rate != 1:
            learning_rate = learning_rate * tf.constant([1, self._imaginary_rate])
        super().update_step(gradient, variable, learning_rate)
