"""Training on several devices: batches that they can share, and their loop over the steps."""

from collections.abc import Callable
from typing import Any

from keras_cadmm._tensorflow import keras, tf


def padded(rows: tf.Tensor, replicas: int) -> tf.Tensor:
    """With rows of zeros added, so that each replica gets as many. Keras fails otherwise."""
    missing = -tf.shape(rows)[0] % replicas
    return tf.concat([rows, tf.zeros([missing, *rows.shape[1:]], rows.dtype)], 0)


def in_equal_shares(batches: tf.data.Dataset, replicas: int, per_vector: bool) -> tf.data.Dataset:
    """A row of zeros has no loss, but thins a mean over the rows, which the weights make up for."""

    def share(y: tf.Tensor, truth: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        longer = padded(y, replicas)
        weight = tf.shape(longer)[0] / tf.shape(y)[0] if per_vector else 1.0
        weights = tf.fill(tf.shape(longer)[:1], tf.cast(weight, tf.float32))
        return longer, padded(truth, replicas), weights

    return (
        batches if replicas == 1 else batches.map(tf.autograph.experimental.do_not_convert(share))
    )


def train_function(model: keras.Model, last_step: int) -> Callable[[Any], dict[str, tf.Tensor]]:
    """A function that takes the model's `steps_per_execution` steps, but none beyond the last.

    Keras' own loop for that fails under `MirroredStrategy`, with a placeholder that is never fed.
    """

    @tf.function(autograph=False)
    def take_steps(batches: Any) -> dict[str, tf.Tensor]:
        def step(taken: tf.Tensor) -> list[tf.Tensor]:
            model.distribute_strategy.run(model.train_step, (next(batches),))
            return [taken + 1]

        left = last_step - tf.cast(model.optimizer.iterations, tf.int32)
        count = tf.minimum(model.steps_per_execution, left)
        tf.while_loop(lambda taken: taken < count, step, [0], parallel_iterations=1)
        return dict(model.get_metrics_result())

    return take_steps
