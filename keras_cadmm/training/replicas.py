"""What makes several devices take the same step as one."""

from typing import Any

from keras_cadmm._tensorflow import keras, tf


class Adam(keras.optimizers.Adam):
    """Clips the whole batch's gradient. Keras would clip each replica's, and then add them up."""

    def __init__(self, *args: Any, clip_norm: float | None, **kwargs: Any) -> None:
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        super().__init__(*args, global_clipnorm=clip_norm and clip_norm / replicas, **kwargs)

    def apply(self, grads: Any, trainable_variables: Any = None) -> Any:
        replica = tf.distribute.get_replica_context()
        if replica.num_replicas_in_sync > 1:
            grads = replica.all_reduce("MEAN", list(grads))
        return super().apply(grads, trainable_variables)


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
