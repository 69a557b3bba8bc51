"""Batches that any number of devices can share."""

from keras_cadmm._tensorflow import tf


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
